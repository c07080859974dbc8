//go:build linux

package doctor

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"huecache/internal/address"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
)

// routes asks the kernel what the switch will: each pool's next hop. It returns the
// names of the ports that lead to a pool.
func (r *report) routes(o Options, ports []netlink.Link) (towardsPools []string) {
	links, err := xdp.ReadLinks(ports, likelyMode(o, ports))
	if err != nil {
		r.on("route", "").found(Fail, "see 'ip link'", "%v", err)
		return nil
	}
	routing, err := hostnet.ReadRouting(links.Routed(), o.LocalCache)
	if err != nil {
		r.on("route", "").found(Fail, "use a kernel with CONFIG_IPV6_MULTIPLE_TABLES", "%v", err)
		return nil
	}
	for _, rule := range routing.Unfollowed {
		r.on("rule", fmt.Sprint(rule.Priority)).found(Warn,
			"if it is meant for the pools, select their table by interface or by source",
			"the switch does not follow a rule that looks at a mark, the traffic class, a protocol or a port")
	}
	nodes := o.Nodes
	if len(nodes) == 0 {
		nodes = routedNodes(o.Site)
	}
	if len(nodes) == 0 {
		r.on("route", "").found(Warn,
			"route each other node's /60 towards it; name the nodes with --node, and the prefix with --site",
			"no pool of %s has a route of its own", o.Site)
	}
	var reached []address.Node
	for _, node := range nodes {
		path, routed := routing.To(o.Site, node)
		c, pool, name := r.on("route", fmt.Sprintf("node %d", node)), o.Site.Pool(node), linkName(path.Ifindex)
		steered := slices.ContainsFunc(links.Exits(), func(e xdp.Exit) bool { return e.Attrs().Index == path.Ifindex })
		if steered {
			reached, towardsPools = append(reached, node), append(towardsPools, name)
		}
		switch {
		case !routed:
			c.found(Fail, fmt.Sprintf("ip route add %s via NEXT-HOP", pool), "no route to %s", pool)
		case name == hostnet.HairpinSwitch:
			c.ok("%s is this host's own cache", pool)
		case path.KernelOnly != "" && hostnet.ReadSysctl("net/ipv6/conf/all/forwarding") == "0":
			c.found(Fail, "sysctl -w net.ipv6.conf.all.forwarding=1",
				"the kernel must forward to %s, since %s, and forwarding is off", pool, path.KernelOnly)
		case path.KernelOnly != "":
			c.found(Warn, "give it one plain route, or let the firewall forward to it and accept the slower way",
				"the kernel and not XDP will forward to %s, since %s", pool, path.KernelOnly)
		case !steered:
			c.found(Fail, "give the switch --interface "+name,
				"%s is reached by an interface that the switch is not on", pool)
		case !path.Gateway.IsValid():
			c.found(Warn, fmt.Sprintf("ip route replace %s via NEXT-HOP dev %s", pool, name),
				"%s has no gateway, and a cache answers no neighbour discovery for its pool", pool)
		case unreachable(path.Route):
			c.found(Fail, "check the link, and the gateway's address",
				"%s via %s, which does not answer", pool, path.Gateway)
		default:
			c.ok("%s via %s on %s", pool, path.Gateway, name)
		}
	}
	r.paths(o, reached)
	return slices.Compact(slices.Sorted(slices.Values(towardsPools)))
}

// likelyMode is the mode that the switch would take, as far as the drivers tell.
func likelyMode(o Options, ports []netlink.Link) xdp.Mode {
	lacksNative := func(port netlink.Link) bool { return xdp.ReadDriver(port).Receives() != nil }
	if o.Mode == xdp.Generic || o.Mode != xdp.Native && slices.ContainsFunc(ports, lacksNative) {
		return xdp.Generic
	}
	return xdp.Native
}

// paths measures the MTU to the nodes that are running already.
func (r *report) paths(o Options, nodes []address.Node) {
	prober, err := hostnet.NewProber(func() {})
	if err != nil {
		return // the check of privileges has said so
	}
	defer prober.Close()
	var targets []netip.Addr
	for _, node := range nodes {
		targets = append(targets, o.Site.Source(node))
	}
	found := prober.Measure(targets, o.MTU)
	for _, node := range nodes {
		switch c, mtu := r.on("mtu", fmt.Sprintf("node %d", node)), found[o.Site.Source(node)]; {
		case mtu == 0:
		case mtu < steer.MinMTU:
			c.found(Fail, fmt.Sprintf("raise the MTU of the narrowest link on the way to %d or more", steer.MinMTU),
				"the path carries %d bytes, which leaves a tunnel less than IPv6's least", mtu)
		case mtu < o.MTU:
			c.found(Warn, fmt.Sprintf("set mtu: %d in the controller's configuration, or widen the path", mtu),
				"the path carries only %d bytes; a switch adapts to that unless it has --probe-mtu=false", mtu)
		default:
			c.ok("the path carries %d", mtu)
		}
	}
}

func routedNodes(site address.Site) (nodes []address.Node) {
	everyTable := &netlink.Route{Table: unix.RT_TABLE_UNSPEC}
	_ = netlink.RouteListFilteredIter(netlink.FAMILY_V6, everyTable, netlink.RT_FILTER_TABLE,
		func(route netlink.Route) bool {
			if route.Dst != nil {
				first, _ := netip.AddrFromSlice(route.Dst.IP)
				if c, ok := site.Split(first); ok && c.Node != address.AnyNode &&
					route.Dst.String() == site.Pool(c.Node).String() {
					nodes = append(nodes, c.Node)
				}
			}
			return true
		})
	return slices.Compact(slices.Sorted(slices.Values(nodes)))
}

func linkName(index int) string {
	link, err := netlink.LinkByIndex(index)
	if err != nil {
		return fmt.Sprint(index)
	}
	return link.Attrs().Name
}

func unreachable(route hostnet.Route) bool {
	neighbours, _ := netlink.NeighList(route.Ifindex, netlink.FAMILY_V6)
	return slices.ContainsFunc(neighbours, func(n netlink.Neigh) bool {
		return n.IP.Equal(route.Gateway.AsSlice()) && n.State&netlink.NUD_FAILED != 0
	})
}
