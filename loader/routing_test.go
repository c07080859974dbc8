//go:build linux

package loader

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
)

// fork is a switch with two clients, and two neighbours that accept any content address.
type fork struct {
	*network
	router   *lab.Host
	clients  []*lab.Host
	arrivals chan string
	names    *strings.Replacer
}

func newFork(t *testing.T) *fork {
	l := labtest.New(t)
	n := &network{TB: t, lab: l, bpffs: labtest.Must(l.BPFFS())}
	f := &fork{network: n, router: labtest.Must(l.Router("router")), arrivals: make(chan string, 100)}
	for i, name := range []string{"lan0", "lan1"} {
		client := labtest.Must(l.Host(name))
		addr := netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 5: byte(i + 1), 15: 1})
		n.check(client.AddAddress(addr), n.connect(f.router, name, client, "eth0", 0).Peer.Route(lab.Default6))
		f.clients = append(f.clients, client)
	}
	names := []string{"POOL", site.Pool(2).String()}
	for _, name := range []string{"core", "transit"} {
		h := labtest.Must(l.Host(name))
		port := n.connect(f.router, name, h, "eth0", 0)
		names = append(names, strings.ToUpper(name), "via "+port.Peer.LinkLocal.String()+" dev "+name)
		var sink net.PacketConn
		n.check(h.Do(func() (err error) {
			sink, err = net.ListenPacket("udp", "[::]:9")
			if err != nil {
				return err
			}
			return hostnet.AcceptLocal("eth0", site.Prefix())
		}))
		t.Cleanup(func() { sink.Close() })
		go func() {
			for buffer := make([]byte, 9); ; {
				if _, _, err := sink.ReadFrom(buffer); err != nil {
					return
				}
				f.arrivals <- name
			}
		}()
	}
	f.names = strings.NewReplacer(names...)
	return f
}

// destinations says where each client's packet for node 2's pool arrives.
func (f *fork) destinations() (names []string) {
	to := netip.AddrPortFrom(site.Addr(address.Content{Node: 2, Hash: 1000}), 9)
	for _, client := range f.clients {
		c := labtest.Must(client.DialContext(f.Context(), "udp", to.String()))
		labtest.Must(c.Write([]byte("x")))
		c.Close()
		select {
		case name := <-f.arrivals:
			names = append(names, name)
		case <-time.After(10 * time.Second):
			names = append(names, "nowhere")
		}
	}
	return names
}

func (f *fork) start() *Switch {
	s := f.open(f.router, Config{Interfaces: []string{"lan0", "lan1", "core", "transit"}})
	f.program(s, 1, 1500)
	return s
}

// forwardsBy waits until node 2's pool is forwarded in one way. Node 1's has no route.
func (f *fork) forwardsBy(s *Switch, kind forwarder) {
	f.Helper()
	f.eventually("the pool is forwarded by "+forwarderNames[kind], func() bool {
		return s.follower.last.Load().pools[kind] == 1
	})
}

func TestTheSwitchSendsPacketsWhereTheKernelWould(t *testing.T) {
	const otherwise = "ip -6 route add default TRANSIT; "
	for name, c := range map[string]struct {
		setUp, needs string
		want         string
		by           forwarder
	}{
		"a table for the clients' ports": {otherwise + `ip route add POOL CORE table 100
			ip -6 rule add iif lan0 table 100; ip -6 rule add iif lan1 table 100`, "", "core core", byXDP},
		"a table for one port": {otherwise + `ip route add POOL CORE table 100
			ip -6 rule add iif lan0 table 100`, "", "core transit", byKernel},
		"a table for some sources": {`ip route add POOL TRANSIT; ip -6 route add default CORE table 100
			ip -6 rule add from 2001:db8:2::/48 table 100`, "", "transit core", byKernel},
		"a table for the host's own address": {`ip route add POOL CORE; ip -6 route add default TRANSIT table 100
			ip addr add 2001:db8:9::1/64 dev transit nodad; ip -6 rule add from 2001:db8:9::1 table 100`,
			"", "core core", byXDP},
		"a table for the host's own packets": {`ip route add POOL CORE; ip route add POOL TRANSIT table 100
			ip -6 rule add iif lo table 100`, "", "core core", byXDP},
		"a VRF": {otherwise + `ip link set red up; sysctl -w net.ipv6.conf.all.keep_addr_on_down=1
			for port in lan0 lan1 core; do ip link set $port master red; done
			ip route add POOL CORE vrf red`, "ip link add red type vrf table 7", "core core", byXDP},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFork(t)
			if c.needs != "" {
				labtest.NeedKernel(t, "VRFs", f.router, "%s", c.needs)
			}
			labtest.Shell(t, f.router, "%s", f.names.Replace(c.setUp))
			kernel := f.destinations()
			f.forwardsBy(f.start(), c.by)
			if got := f.destinations(); !slices.Equal(got, kernel) || strings.Join(got, " ") != c.want {
				t.Errorf("the kernel sends them to %v and the switch to %v; want %s", kernel, got, c.want)
			}
		})
	}
}

func TestRoutesThatChangeThePacketAreLeftToTheKernel(t *testing.T) {
	const srv6 = "encap seg6 mode encap segs 2001:db8:5::6"
	for name, change := range map[string]string{
		"tunnel metadata":    "ip route replace POOL encap ip6 id 1 dst 2001:db8:5::6 CORE",
		"SRv6":               "ip route replace POOL " + srv6 + " CORE",
		"SRv6 on one of two": "ip route replace POOL nexthop TRANSIT nexthop " + srv6 + " CORE",
		"a next-hop object": "ip -6 nexthop add id 1 encap ip6 id 1 dst 2001:db8:5::6 CORE; " +
			"ip route replace POOL nhid 1",
		"IPsec": "ip xfrm policy add src ::/0 dst POOL dir out tmpl proto esp mode transport",
	} {
		t.Run(name, func(t *testing.T) {
			f := newFork(t)
			labtest.Shell(t, f.router, "%s", f.names.Replace("ip route add POOL CORE"))
			s := f.start()
			f.forwardsBy(s, byXDP)
			labtest.NeedKernel(t, name, f.router, "%s", f.names.Replace(change))
			s.follower.settle()
			f.forwardsBy(s, byKernel)
		})
	}
}

func TestANodesOwnPoolNeverTakesTheDefaultRoute(t *testing.T) {
	f := newFork(t)
	labtest.Shell(t, f.router, "%s", f.names.Replace("ip -6 route add default TRANSIT; ip route add POOL CORE"))
	s := f.open(f.router, Config{Interfaces: []string{"lan0", "lan1", "core", "transit"}})
	f.program(s, 2, 1500)
	f.eventually("both pools have next hops", func() bool { return s.follower.last.Load().pools[byXDP] == 2 })
	labtest.Shell(t, f.router, "ip link set core down")
	f.forwardsBy(s, unreachable)
}
