package solver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
)

// Options tune the strategies. The zero value gives every default.
type Options struct {
	// Colors is the number of colors for Color, and of groups for HBR; 4 by default.
	Colors int
	// OnPath makes Color ask only the caches on the shortest path to the egress.
	OnPath bool
	// Separators gives Color its separator ranks, which it otherwise searches for.
	Separators []int
	// GammaTable makes Color fit a gamma law to the demand and look its separator
	// ranks up.
	GammaTable *GammaTable
	// LeastServed is the share of a partition's traffic that CPHR's caches must be
	// able to serve (lsr); 0.7 by default.
	LeastServed float64
	// Seed drives Auto and GA. The same seed gives the same plan.
	Seed uint64
	// Effort multiplies the steps that Auto and GA search for; 1 by default.
	Effort float64
	// SkipBound leaves Plan.UpperBound at 0, which saves time.
	SkipBound bool
	// LP solves the programs of RA, Exact and SingleCopy.
	LP LPSolver
}

const maxEffort = 1e6

func (o Options) effort() float64 { return cmp.Or(o.Effort, 1) }

func (o Options) validate(strategy Strategy) error {
	switch {
	case !(o.LeastServed >= 0 && o.LeastServed <= 1):
		return fmt.Errorf("the least served ratio is %v; use a share from 0 to 1", o.LeastServed)
	case !(o.Effort >= 0 && o.Effort <= maxEffort):
		return fmt.Errorf("the effort is %v; use a factor above 0 and up to %g", o.Effort, maxEffort)
	case strategy.NeedsLP() && o.LP == nil:
		return fmt.Errorf("strategy %s needs an LP solver, and none is set; auto needs none", strategy)
	}
	return nil
}

// Solve makes a plan within the problem's limits, or returns an
// [*InfeasibleError]. The empty strategy is [Auto].
func Solve(ctx context.Context, p *Problem, strategy Strategy, options Options) (*Plan, error) {
	strategy, err := ParseStrategy(string(strategy))
	if err != nil {
		return nil, err
	}
	if err := errors.Join(p.validate(), options.validate(strategy)); err != nil {
		return nil, err
	}
	in := newInstance(p)
	plan, err := in.solve(ctx, strategy, options)
	if err != nil {
		return nil, err
	}
	if broken := excesses(in, plan); len(broken) > 0 {
		return nil, infeasible(ctx, in, strategy, options, broken)
	}
	plan.Strategy = strategy
	if options.SkipBound {
		plan.UpperBound = 0
		return plan, nil
	}
	if plan.UpperBound == 0 {
		plan.UpperBound, err = upperBound(in, ctx)
		if err != nil {
			return nil, err
		}
	}
	if !plan.SteersByContent() && strategy != LG {
		plan.UpperBound += missShortcuts(in)
	}
	return plan, nil
}

// missShortcuts is the most that a plan can gain by sending misses through
// another cache. Paths are the fastest and not those of fewest links, so under
// SaveTraffic such a way can be the shorter.
func missShortcuts(in *instance) (gain float64) {
	if in.Objective != SaveTraffic {
		return 0
	}
	saved := map[*view][]float64{}
	for k := range in.Contents {
		v := in.terms(k).view
		if saved[v] == nil {
			saved[v] = make([]float64, in.nodes)
			for i, caches := range v.order {
				for _, j := range caches {
					saved[v][i] = max(saved[v][i], v.exit[i]-v.cost[i][j]-v.exit[j])
				}
			}
		}
		for _, d := range in.rows(k) {
			gain += d.Requests * in.size(k) * saved[v][d.Node]
		}
	}
	return gain
}
