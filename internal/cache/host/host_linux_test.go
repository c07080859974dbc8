package host

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"

	"huecache/internal/address"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

func TestANodeIsUnhealthyWhileItsLinkIsCut(t *testing.T) {
	testenv.Root(t)
	l := labtest.New(t)
	host := labtest.Must(l.Host("cache"))
	port := labtest.Must(l.Connect(labtest.Must(l.Router("switch")), "p1", host, "eth0", 1500))
	setup := Setup{Interfaces: []string{"eth0"}}
	for _, up := range []bool{true, false, true} {
		if err := port.SetUp(up); err != nil {
			t.Fatal(err)
		}
		testenv.Eventually(t, "health follows the link", func() bool { return (host.Do(setup.Health) == nil) == up })
	}
}

func TestFlushedRulesAndRoutesArePutBack(t *testing.T) {
	l := labtest.New(t)
	host, site := labtest.Must(l.Host("cache")), address.DefaultSite
	port := labtest.Must(l.Connect(host, "eth0", labtest.Must(l.Router("switch")), "p1", 1500))
	setup := &Setup{Interfaces: []string{"eth0"}, Intercepts: true}
	servers := []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}
	if err := host.Do(func() error { return setup.Accept(site, 7, servers) }); err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- host.Do(func() error { return setup.Keep(ctx, slog.Default()) }) }()

	content := site.Addr(address.Content{Hash: 1000})
	for _, harm := range []string{
		"true", "ip -6 rule flush; ip -6 rule add priority 32766 table main; ip -4 rule del priority 26741",
		"ip link set eth0 down; ip -6 route flush table 26741",
	} {
		labtest.Shell(t, host, "%s", harm)
		if err := errors.Join(port.SetUp(true), port.Route(lab.Default6)); err != nil {
			t.Fatal(err)
		}
		testenv.EventuallyNil(t, func() error {
			got := labtest.Shell(t, host, "ip route get %s; ip route get %[1]s iif eth0; ip -4 rule", content)
			source := site.Source(7).String()
			for _, want := range []string{"src " + source, "local " + content.String(), servers[0].String()} {
				if !strings.Contains(got, want) {
					return fmt.Errorf("after %s:\n%s", harm, got)
				}
			}
			return nil
		})
	}
	stop()
	if <-ended != nil {
		t.Error("Keep has failed")
	}
}

func TestAHostWithTwoUplinksAcceptsOnBothAndSurvivesTheLossOfOne(t *testing.T) {
	l := labtest.New(t)
	host, router, site := labtest.Must(l.Host("cache")), labtest.Must(l.Router("switch")), address.DefaultSite
	first := labtest.Must(l.Connect(host, "eth0", router, "p0", 0))
	second := labtest.Must(l.Connect(host, "eth1", router, "p1", 0))
	labtest.Shell(t, host, "ip -6 route add default nexthop via %s dev eth0 nexthop via %s dev eth1",
		first.Peer.LinkLocal, second.Peer.LinkLocal)
	setup := &Setup{Interfaces: []string{"eth0", "eth1"}, Intercepts: true}
	server, content := netip.MustParsePrefix("2001:db8:5::/48"), site.Addr(address.Content{Hash: 1000})
	if err := host.Do(func() error { return setup.Accept(site, 7, []netip.Prefix{server}) }); err != nil {
		t.Fatal(err)
	}
	for _, name := range setup.Interfaces {
		for _, to := range []netip.Addr{content, server.Addr().Next()} {
			if got := labtest.Shell(t, host, "ip route get %s iif %s", to, name); !strings.HasPrefix(got, "local") {
				t.Errorf("on %s: %s", name, got)
			}
		}
	}
	if err := errors.Join(first.SetUp(false), host.Do(setup.restore), host.Do(setup.Health)); err != nil {
		t.Fatal(err)
	}
	got := labtest.Shell(t, host, "ip route get %s", content)
	if !strings.Contains(got, "dev eth1") || !strings.Contains(got, "src "+site.Source(7).String()) {
		t.Errorf("without its first uplink, the host's requests go: %s", got)
	}
}
