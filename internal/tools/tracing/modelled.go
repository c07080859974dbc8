package tracing

import (
	"fmt"
	"net/netip"
	"slices"

	"huecache/internal/address"
	"huecache/internal/control/compile"
	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/model"
	"huecache/internal/tools/entries"
	"huecache/solver"
)

// narrowed returns the tables with no content entry but that of a frame.
func narrowed(t *steer.Tables, frame []byte) *steer.Tables {
	narrow := *t
	narrow.Content = nil
	if dst := destination(t.Site, frame); dst != nil && t.ContentNode(dst.Hash) != address.AnyNode {
		narrow.Content = []steer.ContentEntry{steer.NewContentEntry(dst.Hash, t.ContentNode(dst.Hash))}
	}
	return &narrow
}

// newModel returns a steady switch that a unicast frame is addressed to.
func newModel(t *steer.Tables, frame []byte) *model.Switch {
	mac := steer.MAC(frame)
	if isGroup := mac[0]&1 != 0; isGroup {
		mac = switchMAC
	}
	s := model.New(mac)
	s.Load(t)
	return s
}

// routeTo returns the route with the longest prefix.
func routeTo(t *steer.Tables, a netip.Addr) (route steer.Route, found bool) {
	longest := -1
	for prefix, candidate := range t.Routes {
		if prefix.Bits() > longest && prefix.Contains(a) {
			longest, route = prefix.Bits(), candidate
		}
	}
	return route, longest >= 0
}

func numberedHop(node address.Node, r steer.Route) inspect.NextHop {
	return inspect.NextHop{Node: node, Port: fmt.Sprint(r.Port), Source: r.Source, Destination: r.Destination}
}

// OnTables traces a frame through a steady switch with some tables. Tables with routes
// are taken for BMv2's. Without routes, every node is taken to have a next hop.
func OnTables(t *steer.Tables, names *entries.Names, frame []byte) *Trace {
	t = narrowed(t, frame)
	if len(t.Routes) > 0 {
		return newTrace(t, names, frame, onBMv2(t, newModel(t, frame), frame))
	}
	t.Routes = map[netip.Prefix]steer.Route{t.Site.Prefix(): {}}
	trace := newTrace(t, names, frame, inspect.Outcome{Result: newModel(t, frame).Process(frame)})
	if trace.Verdict != model.Forward {
		return trace
	}
	trace.Warnings = append(trace.Warnings,
		"the next hops are not known, so the frame leaves with zeros for MAC addresses")
	// Without next hops, a bare frame does not show its node.
	if dst := destination(t.Site, frame); dst != nil && !readHeaders(frame).tunnel {
		trace.Node = t.Decide(*dst).Node
		trace.NodeName = names.Nodes[trace.Node]
	}
	return trace
}

// OnPlan follows a frame from a node's switch, over the shortest paths, until it leaves the
// last switch. The MAC addresses are made of the nodes' places in the network.
func OnPlan(c *compile.Compiler, network *solver.Network, from int, names *entries.Names, frame []byte) *Trace {
	var trace *Trace
	for at := from; ; {
		tables, warnings := c.Tables(at)
		tables = narrowed(tables, frame)
		outcome, neighbours := plannedHops(c, network, at, tables)
		outcome.Result = newModel(tables, frame).Process(frame)
		var hop Hop
		if trace == nil {
			trace = newTrace(tables, names, frame, outcome)
			hop = trace.Hop
		} else {
			hop = newHop(tables, names, frame, outcome)
			trace.Then = append(trace.Then, hop)
		}
		trace.Warnings = append(trace.Warnings, warnings...)
		if hop.Verdict != model.Forward || hop.Node == tables.Self {
			return trace
		}
		frame, at = slices.Clone(outcome.Frame), neighbours[hop.Node].place
		// Each ordinary router on the way lowers the hop limit, and drops what has none left.
		hops := &frame[readHeaders(frame).ip+hopLimitOffset]
		if int(*hops) <= neighbours[hop.Node].routers {
			return trace
		}
		*hops -= byte(neighbours[hop.Node].routers)
	}
}

// nextSwitch is the first switch on the way to a node, behind some ordinary routers.
type nextSwitch struct{ place, routers int }

// plannedHops gives a switch's tables a route to every node that it reaches.
func plannedHops(
	c *compile.Compiler, network *solver.Network, at int, t *steer.Tables,
) (o inspect.Outcome, neighbours map[address.Node]nextSwitch) {
	macOf := func(kind byte, place int) steer.MAC {
		return steer.MAC{2, 0, 0, kind, byte((place + 1) >> 8), byte(place + 1)}
	}
	const ofSwitch, ofCache = 1, 2
	t.Routes, neighbours = map[netip.Prefix]steer.Route{}, map[address.Node]nextSwitch{}
	for place, node := range c.Nodes {
		if node.State == compile.Absent || network.Hops(at, place) == solver.None {
			continue
		}
		next := inspect.NextHop{
			Node: node.ID, Port: "to its cache", Source: macOf(ofSwitch, at), Destination: macOf(ofCache, at),
		}
		if path := placesOnPath(network, at, place); len(path) > 0 {
			next.Port, next.Destination = "to "+network.Nodes[path[0]].Name, macOf(ofSwitch, path[0])
			routers := slices.IndexFunc(path, func(p int) bool { return c.Nodes[p].State != compile.Absent })
			neighbours[node.ID] = nextSwitch{path[routers], routers}
		}
		t.Routes[t.Site.Pool(node.ID)] = steer.Route{Source: next.Source, Destination: next.Destination}
		o.NextHops = append(o.NextHops, next)
	}
	return o, neighbours
}

// placesOnPath leaves out the path's start.
func placesOnPath(network *solver.Network, from, to int) (places []int) {
	at := from
	for hop := range network.Path(from, to) {
		link := network.Links[hop.Link]
		at = link.A + link.B - at
		places = append(places, at)
	}
	return places
}
