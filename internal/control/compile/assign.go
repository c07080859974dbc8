package compile

import (
	"maps"
	"net/netip"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/protocol/nodeinfo"
	"huecache/solver"
)

// Assignment returns what a node's cache is told. Assignments of one plan share
// their Tags.
func (c *Compiler) Assignment(node int) nodeinfo.Assignment {
	a := nodeinfo.Assignment{
		Site: c.Site, Node: c.Nodes[node].ID, Name: c.problem.Network.Nodes[node].Name,
		PeerPort: c.PeerPort, Rules: c.Rules, Tags: c.tags, Holders: c.otherCopies(node),
	}
	if !c.Nodes[node].NoSwitch {
		a.Intercept = slices.SortedFunc(maps.Keys(c.Servers), netip.Prefix.Compare)
	}
	for j, n := range c.Nodes {
		if c.up(j) {
			a.Peers = append(a.Peers, n.ID)
		}
	}
	a.Partitions = c.owned(node)
	switch {
	case c.plan.ColorTables != nil:
		if color := c.plan.Colors[node]; color != solver.None {
			a.Color = 1 << color
		}
	case a.Partitions == nil:
		a.Placed = make(map[address.Hash]bool, len(c.held[node]))
		for _, k := range c.held[node] {
			a.Placed[c.hashes[k]] = true
		}
		if c.Proxied() {
			a.Via = map[address.Hash]address.Node{}
			for k, server := range c.Via(node) {
				a.Via[c.hashes[k]] = c.Nodes[server].ID
			}
		}
	}
	a.Subscribers = c.subscribers()
	c.assignHomes(node, &a)
	if a.Directory != nil || c.Nodes[node].Links || c.OffSite {
		c.assignSteering(node, &a)
	}
	return a
}

// Proxied reports whether proxies name the holder in a content's address.
func (c *Compiler) Proxied() bool { return c.Install == InstallNone && c.plan.SteersByContent() }

// Via gives, for each placed content that a node's proxy has asked for, the
// node that it addresses where proxies name the holder.
func (c *Compiler) Via(node int) map[int]int {
	via := make(map[int]int, len(c.asked[node]))
	for _, r := range c.asked[node] {
		k := int(r.content)
		if former, ok := c.Redirects[k][node]; ok && c.up(former) {
			via[k] = former
		} else if server := c.Server(node, k); server != solver.None {
			via[k] = server
		}
	}
	return via
}

// owned returns the parts of the hash space that any node sends to this one.
func (c *Compiler) owned(node int) (parts []nodeinfo.Partition) {
	for _, s := range c.spans(func(p *solver.Partition) int {
		if slices.Contains(p.Servers, node) {
			return node
		}
		return solver.None
	}) {
		for _, r := range steer.PartitionRange(s.class, s.first, s.end, address.AnyNode) {
			parts = append(parts, partitionOf(r.Class, r.Slice, int(r.Bits)))
		}
	}
	return parts
}

func partitionOf(class address.Class, slice uint16, bits int) nodeinfo.Partition {
	return nodeinfo.Partition{
		Class: class, Prefix: address.Hash(slice) << (nodeinfo.HashBits - steer.SliceBits), Bits: bits,
	}
}

// spareCopies bounds the holders that a node is told of for one content.
const spareCopies = 3

// otherCopies lists where a broken download can go on. It covers only what the
// node asks for, does not hold, and has more than one copy, which keeps the
// assignments of a network no larger than its demand.
func (c *Compiler) otherCopies(node int) map[address.Hash][]address.Node {
	copies := map[address.Hash][]address.Node{}
	for _, r := range c.asked[node] {
		holders := c.plan.Holders[r.content]
		if len(holders) < 2 || slices.Contains(holders, node) {
			continue
		}
		live := slices.DeleteFunc(slices.Clone(holders), func(j int) bool { return !c.serves(node, j) })
		slices.SortStableFunc(live, func(a, b int) int { return c.compare(node, a, b) })
		var ids []address.Node
		for _, j := range live[:min(len(live), spareCopies)] {
			ids = append(ids, c.Nodes[j].ID)
		}
		if ids != nil {
			copies[c.hashes[r.content]] = ids
		}
	}
	return copies
}
