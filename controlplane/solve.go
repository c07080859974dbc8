package controlplane

import (
	"fmt"
	"math"

	"huecache/internal/address"
	"huecache/internal/control/lp"
	"huecache/internal/layout"
	"huecache/internal/planning"
	"huecache/solver"
)

// planSettings returns the configuration as package planning takes it.
func (v *view) planSettings() *planning.Settings {
	planAlone := v.placedOnly()
	for _, state := range v.states {
		planAlone = planAlone || state.PlacedOnly
	}
	return &planning.Settings{
		Strategy: v.Plan.Strategy,
		Options: solver.Options{
			Colors: v.Plan.Colors, OnPath: v.Plan.OnPath, Effort: v.Plan.Effort, LeastServed: v.Plan.LeastServed,
			LP: lp.Solver{TimeLimit: v.Plan.Timeout / 2},
		},
		Separators:   v.Plan.Separators,
		GammaTheta:   v.Plan.GammaTheta,
		TransitShare: v.Plan.Rho,
		TransitRate:  v.Plan.MaxTransit.BytesPerSecond(),
		LinkLimits:   v.Plan.LinkLimits,
		PlanAlone:    planAlone,
	}
}

// withAdvice adds the value of plan.max_transit that would work, if that limit is an error's cause.
func withAdvice(err error, p *solver.Problem) error {
	needed, overTransit := planning.NeededTransit(err)
	if !overTransit {
		return err
	}
	rate := Rate(math.Ceil(8 * needed / p.Period))
	return fmt.Errorf("%w; add capacity, or raise plan.max_transit to %v", err, rate)
}

// placeOfID finds a node in the problems that are posed on this network.
func (n *network) placeOfID(id address.Node) (int, bool) {
	place, ok := n.byID[id]
	return place, ok
}

// content describes a content to the solver, at the room that it takes in a store.
func (n *network) content(name address.Name, size int64) solver.Content {
	return solver.Content{
		Name: name.Key, Hash: uint64(name.Hash), Class: uint8(name.Class),
		Size: float64(layout.Footprint(size)), OriginDelay: n.missDelay,
	}
}

// requestedContent is content for one that has been asked for. A miss for it costs what is
// configured, else what the caches have measured, else what the map says.
func (n *network) requestedContent(r *planning.Record) solver.Content {
	c := n.content(r.Name, r.Size)
	if n.Plan.OriginDelayMS == 0 && r.OriginDelay > 0 {
		c.OriginDelay = float64(r.OriginDelay)
	}
	return c
}
