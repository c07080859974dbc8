//go:build linux

package loader

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"

	"huecache/internal/address"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
)

// forwarder says what forwards the packets for a pool.
type forwarder int

const (
	unreachable forwarder = iota
	byKernel
	byXDP
	numForwarders
)

var forwarderNames = [numForwarders]string{"none", "kernel", "xdp"}

// poolRoute is how a pool is reached.
type poolRoute struct {
	kind forwarder
	hops []xdp.NextHop
	// problem says why there is no hop.
	problem string
	// mtu is the smallest of the route and its interfaces; 0 if it is not known.
	mtu int
	// shared says that the host's own packets go the same way.
	shared bool
}

type neighbourKey struct {
	ifindex int
	addr    netip.Addr
}

// resolver answers from one reading of the kernel's rules and neighbours.
type resolver struct {
	site           steer.Action
	routing        *hostnet.Routing
	exits          map[int]xdp.Exit
	hairpin        netlink.Link
	cannotTransmit map[int]bool // the ports that would drop redirected frames
	neighbours     map[neighbourKey]netlink.Neigh
	solicited      map[neighbourKey]bool
}

func newResolver(site steer.Action, ports []netlink.Link, hairpin netlink.Link, mode xdp.Mode) (*resolver, error) {
	links, err := xdp.ReadLinks(ports, mode)
	if err != nil {
		return nil, err
	}
	r := &resolver{
		site: site, hairpin: hairpin, exits: map[int]xdp.Exit{}, cannotTransmit: map[int]bool{},
		neighbours: map[neighbourKey]netlink.Neigh{}, solicited: map[neighbourKey]bool{},
	}
	for _, e := range links.Exits() {
		r.exits[e.Attrs().Index] = e
		if e.Tags == (steer.Tags{}) {
			r.cannotTransmit[e.Attrs().Index] = mode == xdp.Native && xdp.ReadDriver(e.Link).Transmits() == xdp.No
		}
	}
	r.routing, err = hostnet.ReadRouting(links.Routed(), hairpin != nil)
	if err != nil {
		return nil, err
	}
	neighbours, err := netlink.NeighList(0, netlink.FAMILY_V6)
	if err != nil {
		return nil, fmt.Errorf("read the kernel's neighbours: %w", err)
	}
	for _, n := range neighbours {
		addr, _ := netip.AddrFromSlice(n.IP)
		r.neighbours[neighbourKey{n.LinkIndex, addr}] = n
	}
	return r, nil
}

func (r *resolver) find(node address.Node) poolRoute {
	site, own := r.site.Site, node == r.site.Node
	path, routed := r.routing.To(site, node)
	switch {
	case own && r.hairpin != nil:
		route := poolRoute{kind: byXDP, shared: path.Shared && path.Ifindex == r.hairpin.Attrs().Index}
		hop, problem := r.hop(xdp.Exit{Link: r.hairpin, Trunk: r.hairpin}, hostnet.HairpinGateway)
		route.problem = problem
		if problem == "" {
			route.hops = []xdp.NextHop{hop}
		}
		return route
	case !routed:
		return poolRoute{problem: "the kernel has no route to the pool"}
	case own && path.Bits < site.Pool(node).Bits():
		// A wider route leads to a router, which would send the packets back.
		return poolRoute{problem: "the node's own pool has no route of its own to the cache"}
	}
	route := poolRoute{shared: path.Shared, mtu: path.MTU}
	for _, next := range path.NextHops() {
		if e, ok := r.exits[next.Ifindex]; ok {
			route.mtu = min(e.MTU(), cmp.Or(route.mtu, e.MTU()))
		}
		hop, problem := r.nextHop(node, path, next)
		if problem == "" {
			route.hops = append(route.hops, hop)
		}
		route.problem = cmp.Or(route.problem, problem)
	}
	switch {
	case len(route.hops) > 0 && own:
		// Several gateways might be several caches, and a connection must stay with one.
		route.kind, route.problem, route.hops = byXDP, "", route.hops[:1]
	case len(route.hops) > 0:
		route.kind, route.problem = byXDP, ""
	case !own:
		route.kind = byKernel
	}
	return route
}

// nextHop resolves one next hop of a pool's route.
func (r *resolver) nextHop(node address.Node, path hostnet.Path, next hostnet.NextHop) (xdp.NextHop, string) {
	e, attached := r.exits[next.Ifindex]
	// The kernel cannot stand in on the way to the node's own cache, where content
	// addresses outside the pool go too.
	kernelCan := node != r.site.Node
	switch {
	case !attached:
		return xdp.NextHop{},
			fmt.Sprintf("the route leaves by interface %d, which the switch is not attached to", next.Ifindex)
	case kernelCan && path.KernelOnly != "":
		return xdp.NextHop{}, path.KernelOnly
	case kernelCan && r.cannotTransmit[e.Trunk.Attrs().Index]:
		return xdp.NextHop{}, e.Trunk.Attrs().Name + " does not transmit redirected frames; see 'huecache doctor'"
	}
	hop, problem := r.hop(e, cmp.Or(next.Gateway, r.site.Site.Host(node)))
	hop.Weight, hop.MTU = next.Weight, min(hop.MTU, cmp.Or(path.MTU, hop.MTU))
	return hop, problem
}

func (r *resolver) hop(e xdp.Exit, addr netip.Addr) (hop xdp.NextHop, problem string) {
	port := e.Attrs()
	key := neighbourKey{port.Index, addr}
	neighbour := r.neighbours[key]
	const fresh = netlink.NUD_PERMANENT | netlink.NUD_NOARP | netlink.NUD_REACHABLE
	const usable = fresh | netlink.NUD_STALE | netlink.NUD_DELAY | netlink.NUD_PROBE
	if neighbour.State&fresh == 0 && !r.solicited[key] {
		r.solicited[key] = true
		// The kernel resolves the neighbour as if a packet had used it.
		use := &netlink.Neigh{LinkIndex: port.Index, IP: addr.AsSlice(), Flags: netlink.NTF_USE}
		if err := netlink.NeighSet(use); err != nil {
			return hop, fmt.Sprintf("solicit %s on %s: %v", addr, port.Name, err)
		}
	}
	if neighbour.State&usable == 0 || len(neighbour.HardwareAddr) != len(steer.MAC{}) {
		return hop, fmt.Sprintf("the neighbour %s on %s has not answered", addr, port.Name)
	}
	return xdp.NextHop{
		Ifindex: e.Trunk.Attrs().Index, Tags: e.Tags, MTU: e.MTU(), Neighbour: addr,
		Source: steer.MAC(port.HardwareAddr), Destination: steer.MAC(neighbour.HardwareAddr),
	}, ""
}
