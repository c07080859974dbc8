//go:build linux

package hostnet

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"huecache/internal/address"
)

// Routing says how the kernel would forward what arrives on a switch's ports, by
// one reading of its rules.
type Routing struct {
	// Unfollowed are the rules that choose by what XDP does not look at, or runs
	// before: a mark, the traffic class, the protocol or a port.
	Unfollowed []netlink.Rule

	localCache bool
	flows      []flow
	protected  []netip.Prefix // by IPsec
}

// Path is the route to a pool.
type Path struct {
	Route
	// KernelOnly is empty, or says why the switch must leave the forwarding to the kernel.
	KernelOnly string
	// Shared says that the host's own packets go the same way.
	Shared bool
}

// ReadRouting reads the rules. The ports do not include the hairpin.
func ReadRouting(ports []netlink.Link, localCache bool) (*Routing, error) {
	rules, err := netlink.RuleList(netlink.FAMILY_V6)
	if err != nil {
		return nil, fmt.Errorf("read the routing rules: %w", err)
	}
	rules = slices.DeleteFunc(rules,
		func(r netlink.Rule) bool { return isOurs(r) || isDefault(r) || r.IifName == "lo" })
	r := &Routing{localCache: localCache, protected: protectedPrefixes()}
	if len(rules) == 0 {
		ports = ports[:min(1, len(ports))] // they all get one answer
	}
	for _, port := range ports {
		r.flows = append(r.flows, flow{ingress: port.Attrs().Index})
	}
	for _, rule := range rules {
		if rule.Mark != 0 && !rule.Invert || rule.Tos != 0 || rule.IPProto != 0 || rule.Sport != nil ||
			rule.Dport != nil {
			r.Unfollowed = append(r.Unfollowed, rule)
		}
		if rule.Src == nil || namesThisHost(prefixOf(rule.Src, rule.Family), ports) {
			continue
		}
		for _, port := range ports {
			if rule.IifName == "" || rule.IifName == port.Attrs().Name {
				r.flows = append(r.flows,
					flow{ingress: port.Attrs().Index, source: prefixOf(rule.Src, rule.Family).Addr()})
			}
		}
	}
	return r, nil
}

func isDefault(r netlink.Rule) bool {
	return r.Priority == 0 && r.Table == unix.RT_TABLE_LOCAL || r.Priority == 32766 && r.Table == unix.RT_TABLE_MAIN
}

// namesThisHost recognises the rules of a host with several uplinks, which are about
// one of its own addresses, or the subnet of an interface that is no port.
func namesThisHost(sources netip.Prefix, ports []netlink.Link) bool {
	addresses, _ := netlink.AddrList(nil, netlink.FAMILY_V6)
	return slices.ContainsFunc(addresses, func(a netlink.Addr) bool {
		own := prefixOf(a.IPNet, unix.AF_INET6)
		onPort := slices.ContainsFunc(ports, func(p netlink.Link) bool { return p.Attrs().Index == a.LinkIndex })
		return sources.Contains(own.Addr()) && (sources.IsSingleIP() || !onPort && sources.Bits() >= own.Bits())
	})
}

func protectedPrefixes() (prefixes []netip.Prefix) {
	policies, _ := netlink.XfrmPolicyList(netlink.FAMILY_V6) // a kernel without IPsec has none
	for _, p := range policies {
		// A policy with an interface ID applies only to what is routed into that interface.
		if p.Dir == netlink.XFRM_DIR_OUT && len(p.Tmpls) > 0 && p.Ifid == 0 {
			prefixes = append(prefixes, prefixOf(p.Dst, unix.AF_INET6))
		}
	}
	return prefixes
}

// To finds the path to a node's pool. The switch has one next hop for each, so the
// rules must agree on it, whichever port and source a packet comes from.
func (r *Routing) To(site address.Site, node address.Node) (p Path, ok bool) {
	dst := site.Host(node)
	routes := r.forwarded(dst)
	own, hasOwn := lookup(dst, flow{})
	if hasOwn && (len(routes) == 0 || r.localCache && own.Bits > routes[0].Bits) {
		routes = []Route{own}
	}
	if len(routes) == 0 {
		return Path{}, false
	}
	p = Path{Route: routes[0], Shared: hasOwn && own.sameWay(routes[0])}
	switch {
	case slices.ContainsFunc(routes, func(other Route) bool { return !p.sameWay(other) }):
		p.KernelOnly = "routing rules send it different ways, by port or by source"
	case p.encapsulated:
		p.KernelOnly = "its route has an encapsulation"
	case slices.ContainsFunc(r.protected, site.Pool(node).Overlaps):
		p.KernelOnly = "an IPsec policy covers it"
	}
	return p, true
}

// forwarded returns the routes of the flows that matter, the most specific first.
func (r *Routing) forwarded(dst netip.Addr) (routes []Route) {
	found := map[flow]Route{}
	for _, f := range r.flows {
		if route, ok := lookup(dst, f); ok {
			found[f] = route
		}
	}
	for _, f := range r.flows {
		if route, ok := found[f]; ok && !comesFromThere(f, route, found) {
			routes = append(routes, route)
		}
	}
	slices.SortStableFunc(routes, func(a, b Route) int { return cmp.Compare(b.Bits, a.Bits) })
	return routes
}

// comesFromThere reports a flow that does not occur, since it arrives from the side
// where the pool is, while another port has a route that says so.
func comesFromThere(f flow, route Route, found map[flow]Route) bool {
	for other, otherRoute := range found {
		if other.ingress == f.ingress || otherRoute.Ifindex == other.ingress {
			continue
		}
		if route.Ifindex == f.ingress && otherRoute.Bits >= route.Bits ||
			otherRoute.Ifindex == f.ingress && otherRoute.Bits > route.Bits {
			return true
		}
	}
	return false
}
