package simconfig

import (
	"huecache/controlplane"
	"huecache/internal/control/lp"
	"huecache/internal/simulator/sim"
	"huecache/solver"
)

// Settings returns those under which a simulation plans as a controller does. When it
// plans, and any exchange, are left to the caller.
func Settings(config controlplane.Config) (s sim.Settings, err error) {
	p := config.Plan
	s = sim.Settings{
		Strategy: sim.Strategy(p.Strategy), TransitCost: new(solver.DefaultTransitCost), OriginDelay: p.OriginDelayMS,
		Solver:     solver.Options{Colors: p.Colors, Effort: p.Effort, LeastServed: p.LeastServed, LP: lp.Solver{}},
		Separators: p.Separators, GammaTheta: p.GammaTheta,
		MaxTransit: p.Rho, MaxStretch: p.MaxStretchMS, MaxCopies: p.MaxCopies,
		PlacedOnly: p.PlacedOnly, Linger: true,
		Demanded: p.Entries == "demanded" || config.Relocation.Method != "entries",
	}
	s.Cache.Split = p.Split
	if p.TransitCost != nil {
		s.TransitCost = p.TransitCost
	}
	if p.OnPath {
		s.Routing = sim.ShortestPath
	}
	if p.Prefetch {
		s.Fill = sim.Eager
	}
	s.Objective, err = solver.ParseObjective(p.Objective)
	return s, err
}
