//go:build linux

package loader

import (
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"huecache/internal/address"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/steer"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
)

var (
	clientAddr4      = netip.MustParsePrefix("192.0.2.1/32")
	origin6, origin4 = netip.MustParseAddr("2001:db8:5::1"), netip.MustParseAddr("198.51.100.1")
)

// newMergedNetwork is client - switch 1 - switch 2 - cache in generic mode. A veth with
// its offloads on hands over segments unsplit, just as GRO makes them.
func newMergedNetwork(t *testing.T, mergedTunnels bool) (n *network, first, second *Switch) {
	l := labtest.New(t)
	n = &network{TB: t, lab: l, bpffs: labtest.Must(l.BPFFS()), client: labtest.Must(l.Host("client")),
		first: labtest.Must(l.Router("first")), second: labtest.Must(l.Router("second")),
		cache: labtest.Must(l.Host("cache"))}
	n.access = labtest.Must(l.Connect(n.first, "access", n.client, "eth0", 0))
	n.uplink = labtest.Must(l.Connect(n.first, "core", n.second, "core", 0))
	n.server = labtest.Must(l.Connect(n.second, "access", n.cache, "eth0", 0))
	n.check(n.client.AddAddress(clientAddr.Addr()), n.client.AddAddress(clientAddr4.Addr()),
		n.cache.AddAddress(origin6), n.cache.AddAddress(origin4),
		n.access.Peer.Route(lab.Default6, lab.Default4), n.server.Peer.Route(lab.Default6, lab.Default4),
		n.access.Route(clientAddr, clientAddr4), n.uplink.Peer.Route(clientAddr, clientAddr4),
		n.uplink.Route(site.Pool(2)), n.server.Route(site.Pool(2)),
		n.cache.Do(func() error { return hostnet.ServeSite(site, "eth0") }))
	n.echo(n.cache)
	for port, on := range map[*lab.Port]bool{n.access.Peer: true, n.uplink: mergedTunnels} {
		n.check(port.Host.Do(func() error { return hostnet.SetFeature(port.Name, "tx-checksum-ip-generic", on) }))
	}
	first, second = n.open(n.first, Config{Mode: "generic"}), n.open(n.second, Config{Mode: "generic"})
	n.program(first, 1, 1500)
	n.program(second, 2, 1500)
	intercepting := steer.Tables{
		Clients: []netip.Prefix{clientAddr, steer.Mapped(clientAddr4)},
		Servers: map[netip.Prefix]address.Node{
			netip.PrefixFrom(origin6, 128): 2, steer.Mapped(netip.PrefixFrom(origin4, 32)): 2,
		},
	}
	for e := range intercepting.Entries() {
		n.check(first.datapath.Write([]steer.Update{{Entry: e}})...)
		n.check(second.datapath.Write([]steer.Update{{Entry: e}})...)
	}
	return n, first, second
}

func TestMergedSegmentsCrossATunnel(t *testing.T) {
	const size, fits, tooLarge = 1 << 20, 1300, 1460
	for _, mergedTunnels := range []bool{false, true} {
		n, first, second := newMergedNetwork(t, mergedTunnels)
		for _, segment := range []int{tooLarge, fits} { // the client remembers an MTU
			for _, to := range []netip.Addr{content.Addr(), origin6, origin4} {
				t.Run(fmt.Sprint(to, " ", segment, " ", mergedTunnels), func(t *testing.T) {
					n.TB = t
					dialer := &net.Dialer{Control: func(_, _ string, c syscall.RawConn) error {
						return c.Control(func(fd uintptr) {
							n.check(unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG, segment))
						})
					}}
					c := labtest.Must(n.client.DialWith(t.Context(), dialer, "tcp",
						netip.AddrPortFrom(to, 80).String()))
					defer c.Close()
					sent, arrived := labtest.Must(first.datapath.Counters()), labtest.Must(second.datapath.Counters())
					n.exchange(c, size)
					arrivals := labtest.Must(second.datapath.Counters()).Since(arrived)[steer.Arrival]
					tooBig := labtest.Must(first.datapath.Counters()).Since(sent)[steer.TooBig]
					if (tooBig.Packets > 0) != (segment == tooLarge) {
						t.Errorf("too big: %+v", tooBig)
					}
					if arrivals.Bytes < size || (arrivals.Bytes/arrivals.Packets > 1500) != mergedTunnels {
						t.Errorf("arrived: %+v", arrivals)
					}
				})
			}
		}
	}
}
