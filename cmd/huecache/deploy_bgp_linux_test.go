package main

import (
	"context"
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"huecache/internal/address"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

// bgpExample returns the block in a language from the manual's section on BGP.
func bgpExample(language string) []byte {
	page := string(labtest.Must(os.ReadFile(testenv.Repo("docs", "reference", "bundles.md"))))
	_, section, _ := strings.Cut(page, "\n### By BGP\n")
	return []byte(regexp.MustCompile("(?s)```" + language + "\n(.*?)```").FindStringSubmatch(section)[1])
}

// behindRouter makes the host 2001:db8:n::2 on a link of its own. It has no route that covers the site prefix.
func behindRouter(t *testing.T, l *lab.Lab, router *lab.Host, name string, n int) *lab.Host {
	host := labtest.Must(l.Host(name))
	port := labtest.Must(l.Connect(host, "eth0", router, name, 0))
	succeed(t, port.AddAddress(netip.MustParsePrefix(fmt.Sprintf("2001:db8:%d::2/64", n))))
	succeed(t, port.Peer.AddAddress(netip.MustParsePrefix(fmt.Sprintf("2001:db8:%d::1/64", n))))
	labtest.Shell(t, host, "ip route add 2001:db8::/32 via 2001:db8:%d::1", n)
	letRedirectsIn(t, router, name)
	return host
}

// awaitNextHops waits until a router sends a node's pool to just these of its links.
func awaitNextHops(t *testing.T, router *lab.Host, node address.Node, want ...string) {
	t.Helper()
	pool := address.DefaultSite.Pool(node)
	testenv.EventuallyNil(t, func() error {
		routes := labtest.Shell(t, router, "ip -6 route show %s; sleep 0.1", pool)
		var links []string
		for _, match := range regexp.MustCompile(`dev (\w+)`).FindAllStringSubmatch(routes, -1) {
			links = append(links, match[1])
		}
		slices.Sort(links)
		if !slices.Equal(links, want) {
			return fmt.Errorf("the router sends %s to %q; want %q", pool, links, want)
		}
		return nil
	})
}

// getDirect fetches a path of the origin as a direct client does, from its content address in pool 0.
// It returns the response's Cache-Status.
func (d *deployment) getDirect(t *testing.T, client *lab.Host, path string) string {
	t.Helper()
	var printed strings.Builder
	succeed(t, run(t.Context(), &env{stdout: &printed, stderr: os.Stderr},
		[]string{"name", "--zone", "c.example.net", "http://origin.example" + path}))
	name := regexp.MustCompile(`([0-9a-f]{20})-\w+\.c\.example\.net`).FindStringSubmatch(printed.String())
	addr := address.DefaultSite.Prefix().Addr().As16()
	copy(addr[6:], labtest.Must(hex.DecodeString(name[1])))
	dial := func(ctx context.Context, network, _ string) (net.Conn, error) {
		return client.DialContext(ctx, network, netip.AddrPortFrom(netip.AddrFrom16(addr), 8080).String())
	}
	result := d.get(dial, "http://"+name[0]+":8080", path)
	succeed(t, result.Err)
	return result.CacheStatus
}

// TestRoutingByBIRD runs the manual's example: two nodes under systemd, a router with BIRD, and a direct client.
func TestRoutingByBIRD(t *testing.T) {
	bird := testenv.Program(t, "bird")
	d := newDeployment(t, "2001:db8:8::2 origin.example\n")
	router := labtest.Must(d.Router("router"))
	d.serveOrigin(t, behindRouter(t, d.Lab, router, "origin", 8))
	client := behindRouter(t, d.Lab, router, "client", 9)
	labtest.Shell(t, client, "ip route add default via 2001:db8:9::1")
	tokyo := d.bootMachine(t, "tokyo", behindRouter(t, d.Lab, router, "tokyo", 1))
	osaka := d.bootMachine(t, "osaka", behindRouter(t, d.Lab, router, "osaka", 2))

	config := filepath.Join(d.Dir, "router.conf")
	succeed(t, os.WriteFile(config, bgpExample("bird"), 0o600))
	daemon := exec.Command(bird, "-f", "-c", config, "-s", filepath.Join(d.Dir, "router.ctl"))
	daemon.Stderr = os.Stderr
	succeed(t, router.Start(daemon))
	go daemon.Wait() //nolint:errcheck // the lab kills it

	succeed(t, os.WriteFile(tokyo.home("network.yaml"), bgpExample("yaml"), 0o600))
	for _, m := range []*machine{tokyo, osaka} {
		m.run(t, "dpkg -i huecache_*.deb; systemctl enable bird")
	}
	if output, err := tokyo.try(installAll); err == nil || !strings.Contains(output, "disable --now bird") {
		t.Fatalf("beside Debian's own BIRD service, install printed:\n%s", output)
	}
	for _, m := range []*machine{tokyo, osaka} {
		m.run(t, "systemctl disable --now bird")
	}
	tokyo.run(t, installAll)

	awaitNextHops(t, router, 1, "tokyo")
	awaitNextHops(t, router, 2, "osaka")
	awaitNextHops(t, router, address.AnyNode, "osaka", "tokyo")
	tokyo.await(t, "ip -6 route show fd68:7565:cac4:20::/60 proto bird | grep 'dev eth0'")
	osaka.await(t, "ip -6 route show fd68:7565:cac4:10::/60 proto bird | grep 'dev eth0'")
	awaitSwitches(t, tokyo, 2)
	osaka.run(t, "birdc -s /run/huecache-bird/bird.ctl show protocols | grep Established")
	// The router spreads connections over both switches by their addresses.
	servedBy := map[string]int{}
	serve := func(prefix string) {
		clear(servedBy)
		for i := range 40 {
			status := d.getDirect(t, client, fmt.Sprint(prefix, i))
			caches := strings.Split(status, ", ")
			last, _, _ := strings.Cut(caches[len(caches)-1], ";")
			servedBy[strings.Trim(last, `"`)]++
		}
	}
	serve("/both")
	if servedBy["tokyo"] == 0 || servedBy["osaka"] == 0 {
		t.Errorf("direct requests were served by %v", servedBy)
	}

	t.Log("a drained node withdraws pool 0, and keeps its own")
	tokyo.run(t, `sed -i 's/    id: 2/&\n    drain: true/' network.yaml; `+installAll)
	awaitNextHops(t, router, address.AnyNode, "tokyo")
	awaitNextHops(t, router, 2, "osaka")
	tokyo.await(t, "huecache status --cert certs/admin-main.pem --json | grep -c '\"switch\": \"current\"' | grep 2")
	serve("/drained")
	if servedBy["osaka"] != 0 {
		t.Errorf("direct requests were served by %v", servedBy)
	}
	tokyo.run(t, `sed -i '/drain: true/d' network.yaml; `+installAll)
	awaitNextHops(t, router, address.AnyNode, "osaka", "tokyo")

	t.Log("so does a node whose cache is stopped")
	osaka.run(t, "systemctl stop --no-block huecache-cache")
	awaitNextHops(t, router, address.AnyNode, "tokyo")

	t.Log("a host that is removed withdraws everything")
	osaka.run(t, "dpkg --remove huecache")
	awaitNextHops(t, router, 2)
	tokyo.await(t, `[ -z "$(ip -6 route show fd68:7565:cac4:20::/60)" ]`)
}
