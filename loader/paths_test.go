//go:build linux

package loader

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
)

// spread counts where a packet to each of 200 contents in node 2's pool arrives.
func (f *fork) spread() map[string]int {
	counts := map[string]int{}
	for i := range address.Hash(200) {
		to := netip.AddrPortFrom(site.Addr(address.Content{Node: 2, Hash: 1000 + i}), 9)
		c := labtest.Must(f.clients[0].DialContext(f.Context(), "udp", to.String()))
		labtest.Must(c.Write([]byte("x")))
		c.Close()
		select {
		case name := <-f.arrivals:
			counts[name]++
		case <-time.After(10 * time.Second):
			f.Fatalf("a packet is lost after %v", counts)
		}
	}
	return counts
}

func TestFlowsUseEveryNextHopOfARouteAndFollowItsChanges(t *testing.T) {
	f := newFork(t)
	s := f.start()
	for _, step := range []struct {
		change      string
		least, most int // of 200, by the core
	}{
		{"ip route add POOL nexthop CORE nexthop TRANSIT", 55, 145},
		{"ip route replace POOL nexthop CORE weight 9 nexthop TRANSIT", 150, 199},
		{"ip route replace POOL TRANSIT", 0, 0},
		{`ip -6 nexthop add id 1 CORE; ip -6 nexthop add id 2 TRANSIT; ip nexthop add id 3 group 1/2
			ip route replace POOL nhid 3`, 55, 145},
		{"ip route replace POOL nexthop CORE nexthop via fe80::dead dev transit", 200, 200},
		{"ip route replace POOL nexthop CORE nexthop TRANSIT; ip link set transit down", 200, 200},
	} {
		labtest.Shell(t, f.router, "%s", f.names.Replace(step.change))
		s.follower.settle()
		if got := f.spread(); got["core"] < step.least || got["core"] > step.most {
			t.Errorf("after %s: %v", step.change, got)
		}
	}
	if left := packets(s, steer.NoRoute); left > 0 {
		t.Errorf("the kernel has routed %d packets", left)
	}
}

func TestAPacketWithoutATunnelIsAnsweredIfItsLinkIsTooSmall(t *testing.T) {
	for _, mode := range []string{"native", "generic"} {
		f := newFork(t)
		labtest.Shell(t, f.router, "%s", f.names.Replace("ip link set core mtu 1400; ip route add POOL CORE"))
		f.program(f.open(f.router, Config{Interfaces: []string{"lan0", "core"}, Mode: mode}), 1, 1500)
		to := site.Addr(address.Content{Node: 2, Hash: 1000})
		send := func(client *lab.Host, size int) {
			c := labtest.Must(client.DialContext(t.Context(), "udp", netip.AddrPortFrom(to, 9).String()))
			defer c.Close()
			labtest.Must(c.Write(make([]byte, size-48)))
		}
		send(f.clients[0], 1400)
		f.eventually("a packet of the link's size arrives", func() bool { return len(f.arrivals) == 1 })
		send(f.clients[0], 1401)
		f.eventually(fmt.Sprint("the client learns the MTU in ", mode, " mode"), func() bool {
			return strings.Contains(labtest.Shell(t, f.clients[0], "ip route get %s", to), "mtu 1400")
		})
	}
}
