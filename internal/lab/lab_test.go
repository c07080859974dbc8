//go:build linux

package lab_test

import (
	"errors"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"huecache/internal/address"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
)

func TestCacheHostAcceptsWholePrefixesThroughARouter(t *testing.T) {
	l := labtest.New(t)
	client, router, cache := labtest.Must(l.Host("client")), labtest.Must(l.Router("router")),
		labtest.Must(l.Host("cache"))
	left, right := labtest.Must(l.Connect(client, "eth0", router, "left", 0)),
		labtest.Must(l.Connect(cache, "eth0", router, "right", 0))
	six, four := netip.MustParsePrefix("2001:db8::1/128"), netip.MustParsePrefix("192.0.2.1/32")
	site, servers := address.DefaultSite, netip.MustParsePrefix("198.51.100.0/24")
	if err := errors.Join(
		client.AddAddress(six.Addr()), client.AddAddress(four.Addr()),
		left.Route(lab.Default6, lab.Default4), right.Route(lab.Default6, lab.Default4), left.Peer.Route(six, four),
		right.Peer.Route(site.Prefix(), servers),
		cache.Do(func() error { return errors.Join(hostnet.ServeSite(site, "eth0"), hostnet.ServeSite(site, "eth0")) }),
	); err != nil {
		t.Fatal(err)
	}
	listener := labtest.Must(cache.Listen("tcp", ":80"))
	defer listener.Close()
	target := netip.AddrPortFrom(site.Addr(address.Content{Hash: 0xabcdef}), 80).String()
	defer labtest.Must(client.DialContext(t.Context(), "tcp", target)).Close()
	accepted := labtest.Must(listener.Accept())
	defer accepted.Close()
	if got := accepted.LocalAddr().String(); got != target {
		t.Errorf("accepted at %s, want %s", got, target)
	}
	if labtest.Must(left.SentBytes()) == 0 {
		t.Error("the link counted nothing")
	}
}

func TestCloseKillsPrograms(t *testing.T) {
	l := labtest.New(t)
	h := labtest.Must(l.Host("h"))
	var links strings.Builder
	list := exec.Command("cat", "/proc/net/dev")
	list.Stdout = &links
	if err := h.Run(list); err != nil || strings.Count(links.String(), ":") != 1 {
		t.Errorf("a new host should have only its loopback: %v\n%s", err, &links)
	}
	sleep := exec.Command("sleep", "600")
	if err := h.Start(sleep); err != nil {
		t.Fatal(err)
	}
	l.Close()
	if err := sleep.Wait(); err == nil {
		t.Error("the program was not killed")
	}
	if _, err := os.Stat(l.Dir); err == nil {
		t.Error("the directory is still there")
	}
}

func TestOnlyAbandonedDirectoriesAreRemoved(t *testing.T) {
	t.Setenv("TMPDIR", t.TempDir())
	live := labtest.New(t)
	dead := labtest.Must(os.MkdirTemp("", "huecache-lab-*"))
	if err := os.WriteFile(filepath.Join(dead, ".locked"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	labtest.New(t)
	if _, err := os.Stat(dead); err == nil {
		t.Error("a killed run's directory is still there")
	}
	if _, err := os.Stat(live.Dir); err != nil {
		t.Errorf("a running lab lost its directory: %v", err)
	}
}
