package compile

import (
	"math"
	"net/netip"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/directory"
	"huecache/internal/planning"
	"huecache/internal/protocol/nodeinfo"
	"huecache/solver"
)

// homeWidth is the slices that one entry of a switch covers.
const homeWidth = directory.Slices >> planning.HomeBits

// mostHot is the largest plan of which every cache is told all. Of a larger one it
// hears what it has been asked for, and finds the rest through the homes.
const mostHot = 1 << 17

// findHomes shares the hash space among the caches that are up. A plan that
// steers by color or partition leaves no room for homes.
func (c *Compiler) findHomes() {
	c.networks = make([]*directory.Network, len(c.Nodes))
	if !c.Homes || !c.plan.SteersByContent() {
		return
	}
	peers := make([]directory.Peer, len(c.Nodes))
	for i, n := range c.Nodes {
		if c.up(i) && !n.Unproven {
			peers[i] = directory.Peer{ID: n.ID, Capacity: n.Capacity, Plain: !n.Directory}
		}
	}
	c.networks = planning.Networks(c.problem, c.OriginDelay, peers)
}

// Home returns the home of a hash as a node sees it, or AnyNode without homes.
func (c *Compiler) Home(node int, h address.Hash) address.Node {
	if n := c.networks[node]; n != nil {
		return n.Homes[directory.Slice(h)]
	}
	return address.AnyNode
}

// HomeShare returns the share of the hash space whose home a node is.
func (c *Compiler) HomeShare(node int) (share float64) {
	if n := c.networks[node]; n != nil {
		for _, home := range n.Homes {
			if home == c.Nodes[node].ID {
				share += 1.0 / directory.Slices
			}
		}
	}
	return share
}

func (c *Compiler) classes() []address.Class {
	classes := []address.Class{0}
	for _, rule := range c.Rules.Classes {
		classes = append(classes, rule.Class)
	}
	slices.Sort(classes)
	return slices.Compact(classes)
}

// entrance returns the cache that takes a switch's viewers where no entry steers them: its
// own, or for a switch without one the nearest. It is solver.None unless that keeps a directory.
func (c *Compiler) entrance(node int) int {
	if !c.Nodes[node].Directory && c.Nodes[node].State == Down {
		node = c.nearestWithSwitch(node)
	}
	if node == solver.None || !c.Nodes[node].Directory {
		return solver.None
	}
	return node
}

// homeRules lead to the switch's entrance, which asks the homes itself. Where either it or a
// home keeps no directory, they lead to that home, and bodies pass through it. Neighbours are
// never merged, so that a new home is at most one modified entry.
func (c *Compiler) homeRules(node int) (rules []steer.PartitionRule) {
	entrance := c.entrance(node)
	leadsTo := map[address.Node]address.Node{} // by home
	for j, home := range c.Nodes {
		if entrance != solver.None && home.Directory {
			leadsTo[home.ID] = c.Nodes[entrance].ID
		} else if !math.IsInf(c.router.HitCost(node, j, new(solver.Content)), 1) { // as far as a plan may go
			leadsTo[home.ID] = home.ID
		}
	}
	for _, class := range c.classes() {
		for first := 0; first < directory.Slices; first += homeWidth {
			if to, ok := leadsTo[c.networks[node].Homes[first]]; ok {
				rules = append(rules,
					steer.PartitionRule{Class: class, Slice: uint16(first), Bits: planning.HomeBits, Node: to})
			}
		}
	}
	return rules
}

// LocatesTitles reports whether a node's cache takes part in locating titles. A plan for the
// whole demand must bind, and content entries would override the node that a proxy names.
func (c *Compiler) LocatesTitles(node int) bool {
	n := &c.Nodes[node]
	return c.networks[node] != nil && !c.WholePlan && c.Install == InstallAll && n.Directory && n.Titles
}

// TakesViewers reports whether the cache that takes a switch's direct viewers has a listener for them.
func (c *Compiler) TakesViewers(node int) bool {
	entrance := c.entrance(node)
	return entrance != solver.None && c.takesViewers(entrance)
}

func (c *Compiler) takesViewers(node int) bool {
	return c.Nodes[node].Direct && !c.Nodes[node].NoSwitch
}

// Vantage returns what a node's viewers pay at each keeper that they may be sent to. It
// reports false for a node that follows no titles.
func (c *Compiler) Vantage(node int) (_ directory.Vantage, steers bool) {
	entrance := c.entrance(node)
	if entrance == solver.None || !c.LocatesTitles(entrance) {
		return directory.Vantage{}, false
	}
	content, costs := &solver.Content{OriginDelay: c.OriginDelay}, []float32(nil)
	for j, keeper := range c.Nodes {
		for len(costs) <= int(keeper.ID) {
			costs = append(costs, float32(math.Inf(1)))
		}
		// An entry must not take a viewer from a cache that would serve it to one that would refuse.
		if c.serves(node, j) && keeper.Titles && (c.takesViewers(j) || !c.takesViewers(entrance)) {
			costs[keeper.ID] = float32(c.router.HitCost(node, j, content))
		}
	}
	return directory.Vantage{
		Self: c.Nodes[entrance].ID, Origin: float32(c.router.MissCost(node, content)),
		Cost: func(id address.Node) float32 {
			if int(id) >= len(costs) {
				return float32(math.Inf(1))
			}
			return costs[id]
		},
	}, true
}

// assignHomes adds the homes to an assignment. A cache without a directory gets
// only its own partitions, and so keeps what hash routing sends it.
func (c *Compiler) assignHomes(node int, a *nodeinfo.Assignment) {
	n, self := c.networks[node], c.Nodes[node]
	if n == nil {
		return
	}
	for _, class := range c.classes() {
		for first := 0; first < directory.Slices && !self.PlacedOnly; first += homeWidth {
			if n.Homes[first] == self.ID {
				a.Partitions = append(a.Partitions, partitionOf(class, uint16(first), planning.HomeBits))
			}
		}
	}
	if !self.Directory {
		return
	}
	a.Directory, a.WholePlan = n, c.WholePlan
}

// assignSteering tells a cache which node its switch picks for each content.
func (c *Compiler) assignSteering(node int, a *nodeinfo.Assignment) {
	if a.Directory == nil {
		for _, r := range c.colorRules(node) {
			a.Routes = append(a.Routes, nodeinfo.Route{Color: r.Mask, Node: r.Node})
		}
		for _, r := range c.partitionRules(node) {
			a.Routes = append(a.Routes,
				nodeinfo.Route{Partition: partitionOf(r.Class, r.Slice, int(r.Bits)), Node: r.Node})
		}
	}
	if !c.plan.SteersByContent() {
		return
	}
	a.Hot = map[address.Hash]address.Node{}
	if len(c.placed) > mostHot || c.Install != InstallAll {
		for k, server := range c.Via(node) {
			a.Hot[c.hashes[k]] = c.Nodes[server].ID
		}
		return
	}
	for _, k := range c.placed {
		if server := c.entry(node, int(k)); server != solver.None {
			a.Hot[c.hashes[k]] = c.Nodes[server].ID
		}
	}
}

// entry is Server, for a switch's content table. A plan that sends a node to the
// origin to keep a limit needs an entry for that where the home would be asked.
func (c *Compiler) entry(node, content int) int {
	if server, ok := c.plan.Detours[solver.Request{Node: node, Content: content}]; ok &&
		server == node && c.networks[node] != nil && c.up(node) {
		return node
	}
	return c.Server(node, content)
}

// subscribers gives each node's own clients.
func (c *Compiler) subscribers() map[netip.Prefix]address.Node {
	all := map[netip.Prefix]address.Node{}
	for _, n := range c.Nodes {
		for _, p := range n.Clients {
			all[p.Masked()] = n.ID
		}
	}
	return all
}
