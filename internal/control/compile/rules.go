package compile

import (
	"fmt"
	"net/netip"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/solver"
)

// Small returns every table of a switch but content. It is cheap, and enough to
// steer around a node that is not up.
func (c *Compiler) Small(node int) (t *steer.Tables, warnings []string) {
	t = &steer.Tables{
		Site: c.Site, Self: c.Nodes[node].ID, MTU: c.MTU, DSCP: c.DSCP, Routes: c.Nodes[node].Routes,
		Nodes: map[address.Node]bool{}, Failover: map[address.Node]address.Node{},
		Colors: c.colorRules(node), Partitions: c.partitionRules(node),
	}
	// Whichever cache stands in asks the origin, so the nearest is the best.
	standIn := c.nearestWithSwitch(node)
	for j, n := range c.Nodes {
		if n.State == Absent {
			continue
		}
		if !c.tunnels(node, j) {
			n.State = Down // the cache that stands in can ask it at its ordinary address
		}
		t.Nodes[n.ID] = n.State != Down
		if n.State != Up && standIn != solver.None {
			t.Failover[n.ID] = c.Nodes[standIn].ID
		}
	}
	c.intercept(node, t)
	if size := steer.PartitionTable.DefaultSize(); len(t.Partitions) > size {
		warnings = append(warnings, fmt.Sprintf("the plan has %d partition entries for switch %q, "+
			"whose table holds %d; the widest are installed. Use fewer classes",
			len(t.Partitions), c.problem.Network.Nodes[node].Name, size))
		slices.SortStableFunc(t.Partitions, func(a, b steer.PartitionRule) int { return int(a.Bits) - int(b.Bits) })
		t.Partitions = t.Partitions[:size]
	}
	return t, warnings
}

func (c *Compiler) colorRules(node int) (rules []steer.ColorRule) {
	if c.plan.ColorTables == nil {
		return nil
	}
	for i, route := range c.plan.ColorTables[node] {
		server := route.Node
		if !c.up(server) {
			same := slices.DeleteFunc(c.part(node), func(j int) bool { return c.plan.Colors[j] != route.Color })
			server = c.nearest(node, same)
			if server == solver.None {
				continue
			}
		}
		bit := address.Mask(1) << route.Color
		rules = append(rules,
			steer.ColorRule{Value: bit, Mask: bit, Priority: int32(address.MaxColors - i), Node: c.Nodes[server].ID})
	}
	return rules
}

// span is the slices of a class from first up to, not including, end.
type span struct {
	class      address.Class
	first, end int
	server     int
}

// spans merges the neighbouring partitions to which server gives one answer.
func (c *Compiler) spans(server func(*solver.Partition) int) (spans []span) {
	for i := range c.plan.Partitions {
		p := &c.plan.Partitions[i]
		s := span{address.Class(p.Class), p.First, p.Last + 1, server(p)}
		if s.server == solver.None {
			continue
		}
		if n := len(spans) - 1; n >= 0 && spans[n].class == s.class && spans[n].end == s.first &&
			spans[n].server == s.server {
			spans[n].end = s.end
		} else {
			spans = append(spans, s)
		}
	}
	return spans
}

func (c *Compiler) partitionRules(node int) (rules []steer.PartitionRule) {
	if c.networks[node] != nil {
		return c.homeRules(node)
	}
	for _, s := range c.spans(func(p *solver.Partition) int { return p.Servers[node] }) {
		rules = append(rules, steer.PartitionRange(s.class, s.first, s.end, c.Nodes[s.server].ID)...)
	}
	return rules
}

func (c *Compiler) intercept(node int, t *steer.Tables) {
	for _, p := range slices.Concat(c.Clients, c.Nodes[node].Clients) {
		t.Clients = append(t.Clients, steer.Mapped(p))
	}
	slices.SortFunc(t.Clients, netip.Prefix.Compare)
	t.Clients = slices.Compact(t.Clients)
	t.Servers = make(map[netip.Prefix]address.Node, len(c.Servers))
	for p, id := range c.Servers {
		if id == address.AnyNode {
			id = c.Nodes[node].ID
		}
		// Interception ignores the failover table: a dead cache's flows go to the
		// origin. A draining one counts as alive, so it is replaced here.
		if other, ok := t.Failover[id]; ok && t.Nodes[id] {
			id = other
		}
		t.Servers[steer.Mapped(p)] = id
	}
}
