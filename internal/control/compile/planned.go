package compile

import (
	"math"
	"slices"

	"huecache/solver"
)

// Planned returns a node as a plan assumes it: a cache of this release that is up, or
// with no capacity a switch that only steers.
func Planned(capacity float64) Node {
	if capacity == 0 {
		return Node{State: Down}
	}
	const most = 1 << 62
	abilities := Abilities{Directory: true, Links: true, Titles: true}
	return Node{Capacity: int64(min(math.Ceil(capacity), most)), Abilities: abilities}
}

// PlannedSettings returns the settings under which a controller with no further
// configuration would serve a plan.
func PlannedSettings(p *solver.Problem, plan *solver.Plan) Settings {
	s := Settings{Homes: plan.Strategy == solver.Auto, WholePlan: true}
	for _, n := range p.Network.Nodes {
		s.Nodes = append(s.Nodes, Planned(n.Capacity))
	}
	placed := slices.IndexFunc(plan.Holders, func(holders []int) bool { return len(holders) > 0 })
	if placed >= 0 {
		s.OriginDelay = p.Contents[placed].OriginDelay
	}
	return s
}
