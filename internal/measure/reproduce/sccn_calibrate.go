package reproduce

import (
	"context"
	"errors"
	"slices"

	"gonum.org/v1/gonum/stat"

	"huecache/solver"
)

const (
	largestCapacity = 160 // of Figure 6
	// The ends of Figure 11's mean origin delays, in ms.
	shortestDelay, longestDelay = 5, 30
	// calibrationRuns is the number of runs behind each of the paper's points.
	calibrationRuns = 10
)

// calibrate sets the two things that the paper leaves out, from figures other than its headline.
func (b *sccnBench) calibrate(ctx context.Context) error {
	x := &b.base
	// Figure 6's traffic ratio still grows at its largest capacity, so that cannot hold everything.
	for x.unit = 1; x.unit*stat.Mean(sccnSizes, nil)*float64(x.contents) <= 16*largestCapacity; {
		x.unit++
	}
	b.number("calibrated on Figure 6: factor on the sizes", "%g", x.unit)
	for x.originDelay = longestDelay; x.originDelay > shortestDelay; x.originDelay-- {
		if shows, err := x.showsFigure5(ctx); err != nil {
			return err
		} else if shows {
			break
		}
	}
	b.number("calibrated on Figure 5: mean origin delay", "%g ms", x.originDelay)
	return errors.Join(b.leastRho(ctx), b.meanOfHA(ctx))
}

// meanOfHA takes as many instances as the paper, whatever the run's seeds: HA is quick, and varies much.
func (b sccnBench) meanOfHA(ctx context.Context) error {
	b.Seeds, b.strategies = calibrationRuns, []solver.Strategy{solver.HA}
	point, err := b.measure(ctx, backbone(), b.base)
	if err != nil {
		return err
	}
	mean, _ := point.mean(solver.HA, acceleration)
	b.compare("mean of ten instances: ha on the backbone", 0.64, *mean)
	return nil
}

// showsFigure5 reports whether, in most instances, HA places duplicates and LGG has a copy of negative utility.
func (x instance) showsFigure5(ctx context.Context) (bool, error) {
	shown := 0
	for seed := range uint64(calibrationRuns) {
		p, err := x.problem(backbone(), seed+1)
		if err != nil {
			return false, err
		}
		ha, _, errHA := solve(ctx, p, solver.HA, solver.Options{})
		lgg, _, errLGG := solve(ctx, p, solver.LGG, solver.Options{})
		if err := errors.Join(errHA, errLGG); err != nil {
			return false, err
		}
		utility := make([]float64, len(p.Contents))
		for _, d := range p.Demand {
			for _, j := range lgg.Holders[d.Content] {
				utility[d.Content] += d.Requests * (p.Contents[d.Content].OriginDelay - p.Network.Delay(int(d.Node), j))
			}
		}
		if duplicates(sccnScore{holders: ha.Holders}) > 0 && slices.Min(utility) < 0 {
			shown++
		}
	}
	return 2*shown > calibrationRuns, nil
}

// leastRho is where Figure 9 begins.
func (b sccnBench) leastRho(ctx context.Context) error {
	x := b.base
	x.capacity, x.rho = 100, 0
	p, err := x.problem(backbone(), 1)
	if err != nil {
		return err
	}
	_, _, err = solve(ctx, p, solver.HA, solver.Options{})
	if infeasible, ok := errors.AsType[*solver.InfeasibleError](err); ok {
		b.compare("Figure 9: least ρ that ha meets, at capacity 100", 0.46, infeasible.Excesses[0].Needed/p.Traffic())
		return nil
	}
	return err
}
