package compile

import (
	"cmp"
	"math"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/policy"
	"huecache/solver"
)

// Server returns the cache to which a node's requests for a content go, or
// solver.None where the node asks the origin itself. The nearest other copy
// replaces one that is not up.
func (c *Compiler) Server(node, content int) int {
	server, hit := c.router.Route(node, content)
	if !hit && server == node {
		return solver.None
	}
	if c.up(server) {
		return server
	}
	return c.nearest(node, c.plan.Holders[content])
}

// Steers reports whether a switch could have a content entry for a hash.
func (c *Compiler) Steers(node int, h address.Hash) bool {
	k, placed := c.Find(h)
	return placed && c.plan.SteersByContent() && c.Server(node, k) != solver.None
}

func (c *Compiler) contentSize(node int) int {
	return cmp.Or(c.Nodes[node].ContentEntries, steer.ContentTable.DefaultSize())
}

// Content returns a switch's content table, and how many entries found no room.
// Placed contents in missed get an entry before any other; then come those that
// save the node most, and then the busiest in the whole network.
func (c *Compiler) Content(node int, missed map[address.Hash]bool) (entries []steer.ContentEntry, omitted int) {
	if !c.plan.SteersByContent() {
		return nil, 0
	}
	worth := c.worth(node, missed)
	candidates := c.placed
	if c.Install != InstallAll {
		candidates = make([]int32, 0, len(worth))
		for k := range worth {
			if winner, _ := c.Find(c.hashes[k]); winner == int(k) {
				candidates = append(candidates, k)
			}
		}
	}
	type choice struct {
		content int32
		server  address.Node
	}
	chosen := make([]choice, 0, len(candidates))
	for _, k := range candidates {
		if server := c.entry(node, int(k)); server != solver.None {
			chosen = append(chosen, choice{k, c.Nodes[server].ID})
		}
	}
	omitted = max(0, len(chosen)-c.contentSize(node))
	if omitted > 0 {
		value := make([]float64, len(c.hashes))
		for k, w := range worth {
			value[k] = w
		}
		slices.SortFunc(chosen, func(x, y choice) int {
			a, b := x.content, y.content
			return cmp.Or(cmp.Compare(value[b], value[a]), cmp.Compare(c.requests[b], c.requests[a]),
				cmp.Compare(c.hashes[a], c.hashes[b]))
		})
		chosen = chosen[:c.contentSize(node)]
	}
	entries = make([]steer.ContentEntry, len(chosen))
	for i, x := range chosen {
		entries[i] = steer.NewContentEntry(c.hashes[x.content], x.server)
	}
	slices.Sort(entries)
	return entries, omitted
}

// worth gives the contents that a node has a reason of its own to install, each
// with what its entry saves.
func (c *Compiler) worth(node int, missed map[address.Hash]bool) map[int32]float64 {
	worth := map[int32]float64{}
	if c.Install != InstallNone {
		for _, r := range c.asked[node] {
			worth[r.content] += r.requests * c.saving(node, int(r.content))
		}
	}
	for k, redirect := range c.Redirects {
		for _, former := range redirect {
			if former == node && c.Install == InstallNone {
				worth[int32(k)] = math.Inf(1)
			}
		}
	}
	for h := range missed {
		if k, ok := c.Find(h); ok {
			worth[int32(k)] = math.Inf(1)
		}
	}
	return worth
}

// saving is what one request gains from an entry. A miss stays at the node, so
// an entry for its own copy gains nothing but a report less.
func (c *Compiler) saving(node, content int) float64 {
	server := c.Server(node, content)
	if server == solver.None || server == node {
		return 0
	}
	k := &c.problem.Contents[content]
	costs := policy.Costs{Paths: c.problem.Network, Traffic: c.problem.Objective == solver.SaveTraffic}
	return costs.Value(node, server, k.Size, c.router.MissCost(node, k))
}

// Costs returns what a node pays for a content at a server, and at its origin.
func (c *Compiler) Costs(node, server, content int) (hit, miss float64) {
	k := &c.problem.Contents[content]
	return c.router.HitCost(node, server, k), c.router.MissCost(node, k)
}
