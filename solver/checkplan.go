package solver

import (
	"errors"
	"fmt"
	"slices"

	"huecache/internal/address"
)

// checkPlan finds what would make a router index out of range or cross between
// parts.
func (p *Problem) checkPlan(plan *Plan) error {
	if err := p.checkHolders(plan.Holders); err != nil {
		return err
	}
	for k, holders := range plan.Holders {
		if !slices.IsSorted(holders) {
			return fmt.Errorf("the holders of content %q are not in rising order", p.Contents[k].Name)
		}
	}
	for request, server := range plan.Detours {
		if !p.Network.reaches(request.Node, server) {
			return fmt.Errorf("a detour leads from node %d to node %d, which it cannot reach", request.Node, server)
		}
	}
	return errors.Join(p.checkColors(plan), p.checkPartitions(plan))
}

// checkRegistered finds what no built-in strategy does.
func (p *Problem) checkRegistered(plan *Plan) error {
	if plan == nil {
		return errors.New("it returned no plan")
	}
	if err := p.checkSteering(plan); err != nil {
		return err
	}
	nodes := p.Network.Nodes
	for j, stored := range evaluate(p, plan).Stored {
		if !within(stored, nodes[j].Capacity) {
			return fmt.Errorf("the plan puts %g at node %q, which holds %g", stored, nodes[j].Name, nodes[j].Capacity)
		}
	}
	return nil
}

// checkSteering adds to checkPlan what a controller could not roll out.
func (p *Problem) checkSteering(plan *Plan) error {
	if err := p.checkPlan(plan); err != nil {
		return fmt.Errorf("the plan does not fit the problem: %w", err)
	}
	nodes := p.Network.Nodes
	if (plan.ColorTables != nil || plan.Colors != nil) && len(plan.Colors) != len(nodes) ||
		slices.ContainsFunc(plan.Colors, func(c int) bool { return c < None || c >= address.MaxColors }) {
		return errors.New("the plan needs a color, or None, for every node")
	}
	next := 0
	for i, part := range plan.Partitions {
		base := int(part.Class) * Slices
		if part.Class > uint8(address.MaxClass) || part.First < max(0, next-base) ||
			part.Last < part.First || part.Last >= Slices {
			return fmt.Errorf("partition %d is out of range or out of order", i)
		}
		next = base + part.Last + 1
	}
	return nil
}

func (p *Problem) checkColors(plan *Plan) error {
	if plan.ColorTables != nil && (len(plan.ColorTables) != len(p.Network.Nodes) || len(plan.Tags) != len(p.Contents)) {
		return errors.New("it needs a color table for every node and a tag for every content")
	}
	for node, table := range plan.ColorTables {
		for _, route := range table {
			if route.Color < 0 || route.Color >= address.MaxColors || !p.Network.reaches(node, route.Node) {
				return fmt.Errorf("node %d has the impossible color route %+v", node, route)
			}
		}
	}
	return nil
}

func (p *Problem) checkPartitions(plan *Plan) error {
	for i, partition := range plan.Partitions {
		if len(partition.Servers) != len(p.Network.Nodes) {
			return fmt.Errorf("partition %d needs a server, or None, for every node", i)
		}
		for node, server := range partition.Servers {
			if server != None && !p.Network.reaches(node, server) {
				return fmt.Errorf("partition %d leads from node %d to node %d, which it cannot reach", i, node, server)
			}
		}
	}
	return nil
}

func (n *Network) reaches(a, b int) bool { return n.has(a) && n.has(b) && n.partOf[a] == n.partOf[b] }
