//go:build linux

package hostnet

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"huecache/internal/address"
)

// What a tunnel, and the headers of a TCP segment, take of the MTU.
const (
	tunnelBytes  = 40
	segmentBytes = 60
)

// SendFromPool gives the requests of a cache on a host of its own the node's source
// address, as Hairpin.Route does for a cache on its switch's host. They leave by the
// route that they had. If that has several next hops, they take one on these interfaces.
func SendFromPool(site address.Site, self address.Node, ifaces ...string) error {
	if _, err := netlink.LinkByName(HairpinCache); err == nil {
		return nil // the switch is on this host, and does it
	}
	links := map[int]netlink.Link{}
	for _, iface := range ifaces {
		link, err := netlink.LinkByName(iface)
		if err != nil {
			return fmt.Errorf("interface %q: %w; see 'ip link' for the names", iface, err)
		}
		links[link.Attrs().Index] = link
	}
	owns := func(r netlink.Rule) bool { return r.Table == switchTable }
	route, ok := lookup(site.Addr(address.Content{Hash: address.MinHash}), flow{})
	hops := route.NextHops()
	chosen := slices.IndexFunc(hops, func(h NextHop) bool { return links[h.Ifindex] != nil })
	if !ok || chosen < 0 || route.encapsulated {
		return setRules(nil, owns)
	}
	if err := setRules([]*netlink.Rule{requestRule(site)}, owns); err != nil {
		return err
	}
	return routeRequests(site, self, links[hops[chosen].Ifindex], hops[chosen].Gateway, 0)
}

// requestRule sends the host's own packets for the site to the switch.
func requestRule(site address.Site) *netlink.Rule {
	rule := newRule(firstPriority+2, "lo", switchTable)
	rule.Dst, rule.Mask = IPNet(site.Prefix()), new(uint32(RouterMark))
	return rule
}

// routeRequests fills the table of requestRule. An MTU other than 0 is that of the
// tunnels: segments in both directions are then made to fit them.
func routeRequests(site address.Site, self address.Node, link netlink.Link, gateway netip.Addr, mtu int) error {
	source := site.Source(self)
	if err := setSource(site, link, source); err != nil {
		return err
	}
	route := &netlink.Route{
		Table: switchTable, Dst: IPNet(netip.PrefixFrom(netip.IPv6Unspecified(), 0)),
		LinkIndex: link.Attrs().Index, Gw: gateway.AsSlice(), Src: source.AsSlice(),
	}
	if mtu > 0 {
		route.MTU, route.AdvMSS = mtu-tunnelBytes, mtu-tunnelBytes-segmentBytes
	}
	now, ok := lookup(site.Addr(address.Content{Hash: address.MinHash}), flow{steered: true})
	if ok && now.table != switchTable {
		// Another table wins, so the lookup says nothing of ours.
		return addRoute(route)
	}
	if ok && now.Bits == 0 && now.Ifindex == route.LinkIndex && now.Gateway == gateway && now.source == source &&
		(now.MTU == route.MTU || mtu == 0) {
		return nil
	}
	if err := netlink.RouteReplace(route); err != nil {
		return fmt.Errorf("route %s through %s: %w", site, link.Attrs().Name, err)
	}
	// Release 0.1.0 routed just the site, without a source.
	return deleteRoute(&netlink.Route{Table: switchTable, Dst: IPNet(site.Prefix())})
}

// setSource makes source the link's only source address of the site.
func setSource(site address.Site, link netlink.Link, source netip.Addr) error {
	addresses, err := netlink.AddrList(link, netlink.FAMILY_V6)
	if err != nil {
		return err
	}
	present := false
	for _, a := range addresses {
		addr, _ := netip.AddrFromSlice(a.IP)
		c, ok := site.Split(addr)
		if addr == source {
			present = true
		} else if ok && addr == site.Source(c.Node) {
			err = errors.Join(err, netlink.AddrDel(link, &a))
		}
	}
	only := IPNet(netip.PrefixFrom(source, 128))
	if !present {
		// Without a preferred lifetime, the kernel picks it for no other traffic.
		err = errors.Join(err, netlink.AddrReplace(link, &netlink.Addr{
			IPNet: only, Flags: unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE, ValidLft: math.MaxUint32,
		}))
	}
	// A request that the switch sends back to this host would fail a reverse-path
	// filter if its source had a local route.
	return errors.Join(err, deleteRoute(&netlink.Route{
		Table: unix.RT_TABLE_LOCAL, Type: unix.RTN_LOCAL, Dst: only, LinkIndex: link.Attrs().Index,
	}))
}

func deleteRoute(route *netlink.Route) error {
	if err := netlink.RouteDel(route); !errors.Is(err, unix.ESRCH) {
		return err
	}
	return nil
}
