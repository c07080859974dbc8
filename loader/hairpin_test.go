//go:build linux

package loader

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"huecache/internal/address"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/steer"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
)

var (
	firstAddr  = netip.MustParsePrefix("2001:db8:1::1/128")
	secondAddr = netip.MustParsePrefix("2001:db8:2::1/128")
)

// localCaches makes each switch's host its cache too. The second serves the content.
func (n *network) localCaches(c Config, mtu int) (first, second *Switch) {
	c.LocalCache = true
	n.check(n.server.SetUp(false), n.uplink.AddAddress(firstAddr), n.downlink.AddAddress(secondAddr),
		n.uplink.Peer.Route(firstAddr), n.downlink.Peer.Route(secondAddr), n.uplink.Route(lab.Default6),
		n.router.AddAddress(netip.MustParseAddr("2001:db8:ff::1")))
	first = n.open(n.first, c)
	c.Interfaces = []string{"core"}
	second = n.open(n.second, c)
	n.program(first, 1, mtu)
	n.program(second, 2, mtu)
	n.echo(n.second)
	return first, second
}

func (n *network) connects(from *lab.Host) bool {
	ctx, cancel := context.WithTimeout(n.Context(), 500*time.Millisecond)
	defer cancel()
	c, err := from.DialContext(ctx, "tcp", content.String())
	return err == nil && c.Close() == nil
}

func TestCachesCooperateOnHardenedHosts(t *testing.T) {
	for _, mode := range []string{"native", "generic"} {
		t.Run(mode, func(t *testing.T) {
			n := newNetwork(t, 1500)
			n.localCaches(Config{Mode: mode}, 1500)
			for _, h := range []*lab.Host{n.first, n.second} {
				// The kernel would rather send to the site from a unique local address.
				n.check(h.AddAddress(netip.MustParseAddr("fd00::1")))
			}
			labtest.Nft(t, n.second, labtest.Firewall("80"))
			n.exchange(n.dial(n.client), 100_000)
			n.exchange(n.dial(n.second), 100_000)

			labtest.Nft(t, n.first, labtest.Firewall("80"))
			labtest.Nft(t, n.router, `table ip6 edge { chain forward { type filter hook forward priority 0
				fib saddr . iif oif missing drop
				meta l4proto tcp ct state invalid drop
			}; }`)
			n.exchange(n.dial(n.first), 200_000)
			pool := netip.AddrPortFrom(site.Host(2), 80).String()
			c := labtest.Must(n.first.DialContext(t.Context(), "tcp", pool))
			defer c.Close()
			before := labtest.Must(n.second.Netlink.LinkByName(hostnet.HairpinCache)).Attrs().Statistics.TxBytes
			n.exchange(c, 200_000)
			after := labtest.Must(n.second.Netlink.LinkByName(hostnet.HairpinCache)).Attrs().Statistics.TxBytes
			if after-before > 10_000 {
				t.Errorf("%d bytes of replies from the node's own pool took the veth", after-before)
			}
		})
	}
}

func TestTheSwitchPutsBackWhatIsRemoved(t *testing.T) {
	n := newNetwork(t, 1500)
	first, second := n.localCaches(Config{}, 1500)
	for _, harm := range []string{
		"ip -6 rule flush; ip -6 rule add priority 32766 table main",
		"ip -6 route flush table 26741; ip -6 route flush table 26742; ip -6 route flush dev hue-switch",
		"ip addr flush dev hue-cache; ip neigh flush dev hue-switch nud all",
		"ip link set hue-cache down",
		"ip link del hue-cache",
		// A rule of the host's own comes first, and would capture the site.
		"ip -6 route add unreachable " + site.Prefix().String() + " table 9; ip -6 rule add iif lo priority 50 table 9",
	} {
		for _, s := range []struct {
			host *lab.Host
			*Switch
		}{{n.first, first}, {n.second, second}} {
			labtest.Shell(t, s.host, "%s", harm)
			n.eventually("connections work after "+harm,
				func() bool { return n.connects(n.first) && s.Health() == nil })
		}
		n.exchange(n.dial(n.first), 10_000)
	}
}

func TestAHostThatIsInOrderIsLeftAlone(t *testing.T) {
	n := newNetwork(t, 1500)
	first, _ := n.localCaches(Config{}, 1500)
	changes := make(chan struct{}, 100)
	n.check(n.first.Do(func() error {
		stop, err := hostnet.Watch(func() { changes <- struct{}{} })
		t.Cleanup(stop)
		return err
	}))
	// Each write would be an event, and each event another update.
	n.eventually("an update writes nothing", func() bool {
		for len(changes) > 0 {
			<-changes
		}
		first.follower.settle()
		time.Sleep(5 * hostnet.Calm)
		return len(changes) == 0
	})
}

func TestAnInterfaceThatIsMadeAgainIsAttachedAgain(t *testing.T) {
	n := newNetwork(t, 1500)
	first, _ := n.localCaches(Config{}, 1500)
	n.check(n.first.Netlink.LinkDel(n.uplink.Link))
	n.eventually("the switch misses its interface", func() bool { return first.Health() != nil })
	uplink := n.connect(n.first, "core", n.router, "left", 1500)
	n.check(uplink.Route(site.Pool(2)), uplink.Peer.Route(site.Pool(1)))
	n.eventually("connections work", func() bool { return first.Health() == nil && n.connects(n.first) })
}

func TestARemovedFilterIsPutBack(t *testing.T) {
	n := newNetwork(t, 1500)
	n.open(n.first, Config{Mode: "generic"})
	labtest.Shell(t, n.first, "tc qdisc del dev core clsact")
	n.eventually("the filter is back", func() bool {
		return strings.Contains(labtest.Shell(t, n.first, "tc filter show dev core ingress"), "huecache")
	})
}

func TestALocalCacheTakesIPv4UnderAStrictFilter(t *testing.T) {
	n := newNetwork(t, 1500)
	client, server := netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("198.51.100.1/32")
	n.check(n.first.Sysctl("net/ipv4/conf/all/rp_filter", "1"), n.client.AddAddress(client.Addr()),
		n.access.Peer.Route(lab.Default4), n.access.Route(client))
	s := n.open(n.first, Config{LocalCache: true})
	n.program(s, 1, 1500)
	mapped := func(p netip.Prefix) netip.Prefix { return netip.PrefixFrom(netip.AddrFrom16(p.Addr().As16()), 128) }
	n.check(s.datapath.Write([]steer.Update{
		{Entry: steer.Entry{Key: steer.Key{Table: steer.ClientTable, Prefix: mapped(client)}}},
		{Entry: steer.Entry{Key: steer.Key{Table: steer.ServerTable, Prefix: mapped(server)},
			Action: steer.Action{Node: 1}}},
	})...)
	transparent := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		return c.Control(func(fd uintptr) {
			n.check(unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TRANSPARENT, 1))
		})
	}}
	n.check(n.first.Do(func() error {
		listener := labtest.Must(transparent.Listen(t.Context(), "tcp", ":80"))
		t.Cleanup(func() { listener.Close() })
		return hostnet.AcceptLocal(hostnet.HairpinCache, server)
	}))
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	labtest.Must(n.client.DialContext(ctx, "tcp", "198.51.100.1:80")).Close()
}

// BenchmarkReplies downloads from another node's cache by its pool address, whose
// replies leave as the host's own, and by a content address, whose replies are tunnelled.
func BenchmarkReplies(b *testing.B) {
	n := newNetwork(b, 1500)
	n.localCaches(Config{Mode: "native"}, 1500)
	listener, chunk := labtest.Must(n.second.Listen("tcp", "[::]:81")), make([]byte, 1<<20)
	defer listener.Close()
	for _, way := range []struct {
		name string
		to   netip.Addr
	}{{"pool", site.Host(2)}, {"content", content.Addr()}} {
		b.Run(way.name, func(b *testing.B) {
			c := labtest.Must(n.first.DialContext(b.Context(), "tcp", netip.AddrPortFrom(way.to, 81).String()))
			defer c.Close()
			go func(server net.Conn) {
				defer server.Close()
				for err := error(nil); err == nil; {
					_, err = server.Write(chunk)
				}
			}(labtest.Must(listener.Accept()))
			got := make([]byte, len(chunk))
			for b.SetBytes(int64(len(got))); b.Loop(); {
				labtest.Must(io.ReadFull(c, got))
			}
		})
	}
}

func TestTunnelsFitANarrowPath(t *testing.T) {
	for _, silent := range []bool{false, true} {
		t.Run(fmt.Sprint("silent=", silent), func(t *testing.T) {
			n := newNetwork(t, 1500)
			const narrow = 1391
			if silent {
				labtest.Nft(t, n.router, fmt.Sprintf(
					"table ip6 link { chain f { type filter hook forward priority 0; meta length > %d drop; }; }",
					narrow))
			} else {
				labtest.Shell(t, n.router, "ip link set right mtu %d; ip link set left mtu %[1]d", narrow)
			}
			first, second := n.localCaches(Config{ProbeMTU: true}, 1500)
			measured := func(mtu int) {
				n.eventually(fmt.Sprint("both switches find ", mtu), func() bool {
					first.follower.paths.poke()
					second.follower.paths.poke()
					return first.follower.last.Load().mtu == mtu && second.follower.last.Load().mtu == mtu
				})
			}
			measured(narrow)
			n.exchange(n.dial(n.first), 200_000)
			if refused := packets(first, steer.TooBig) + packets(second, steer.TooBig); refused > 0 {
				t.Errorf("%d packets between caches were too big", refused)
			}
			labtest.Shell(t, n.router, "nft flush ruleset; ip link set right mtu 1500; ip link set left mtu 1500")
			measured(1500)
		})
	}
}

func TestAClientIsToldOfANarrowRoute(t *testing.T) {
	n := newNetwork(t, 1500)
	labtest.Shell(t, n.second, "ip link set core mtu 1400; ip addr add 2001:db8:2::1 dev lo")
	n.check(n.server.Route(site.Pool(address.AnyNode))) // for that host's own Packet Too Big, about the replies
	n.check(n.router.Netlink.LinkSetMTU(n.downlink.Peer.Link, 1400), n.first.Netlink.RouteReplace(&netlink.Route{
		Dst: hostnet.IPNet(site.Pool(2)), LinkIndex: n.uplink.Index(), Gw: n.uplink.Peer.LinkLocal.AsSlice(), MTU: 1400,
	}))
	n.program(n.open(n.first, Config{}), 1, 1500)
	n.program(n.open(n.second, Config{}), 2, 1500)
	n.exchange(n.dial(n.client), 100_000)
}
