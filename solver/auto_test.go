package solver_test

import (
	"context"
	"errors"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"testing"
	"time"

	"huecache/solver"
)

func TestAutoReachesTheLPBoundOfTheSharedInstances(t *testing.T) {
	for _, c := range sharedInstances {
		p := sharedProblem(t, c.name, c.capacity)
		plan, _ := solve(t, p, solver.Auto, solver.Options{})
		utility := checkLimits(t, p, plan).Utility
		if utility < 0.995*c.relaxed || plan.UpperBound < c.relaxed-0.1 || plan.UpperBound > 1.003*c.relaxed {
			t.Errorf("%+v: utility is %v and the bound %v", c, utility, plan.UpperBound)
		}
		for _, strategy := range solver.Strategies() {
			if strategy == solver.Auto || strategy.NeedsLP() {
				continue
			}
			if _, other := solve(t, p, strategy, solver.Options{SkipBound: true}); other.Utility > utility {
				t.Errorf("%+v: %s has %v, and auto only %v", c, strategy, other.Utility, utility)
			}
		}
	}
}

// The plan's own bound is no lower than the LP's, so this asks a little more.
func TestAutoIsNearItsBoundOnOtherShapes(t *testing.T) {
	for _, s := range shapes {
		for seed := range cases(1) {
			p := s.problem(seed)
			plan, _ := solve(t, p, solver.Auto, solver.Options{})
			if share := checkLimits(t, p, plan).Utility / plan.UpperBound; share < 0.993 {
				t.Errorf("%s, seed %d: the plan reaches %.4f of its bound", s.name, seed, share)
			}
		}
	}
}

func TestAutoProvesASmallGapFromASampleOnAnyNumberOfCores(t *testing.T) {
	p, options := largeProblem(12000, 0.2), solver.Options{Effort: 0.2}
	plan, _ := solve(t, p, solver.Auto, options)
	if share := checkLimits(t, p, plan).Utility / plan.UpperBound; share < 0.98 {
		t.Errorf("the plan reaches %.4f of its bound", share)
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	if alone, _ := solve(t, p, solver.Auto, options); !reflect.DeepEqual(plan, alone) {
		t.Error("one core gives another plan")
	}
}

func TestASmallChangeOfDemandMovesLittle(t *testing.T) {
	p, options := shapes[0].problem(1), solver.Options{Effort: 0.3, SkipBound: true}
	first, _ := solve(t, p, solver.Auto, options)
	random := rand.New(rand.NewPCG(1, 1))
	for r := range p.Demand {
		p.Demand[r].Requests *= 0.9 + 0.2*random.Float64()
	}
	fresh, _ := solve(t, p, solver.Auto, options)
	p.Current = first.Holders
	fromScratch := must(solver.Evaluate(p, fresh))
	_, kept := solve(t, p, solver.Auto, options)
	if kept.NewCopies > kept.Copies/20 || kept.Moved > fromScratch.Moved/5 || kept.Utility < 0.997*fromScratch.Utility {
		t.Errorf("moved %v for a utility of %v; a fresh plan moves %v for %v",
			kept.Moved, kept.Utility, fromScratch.Moved, fromScratch.Utility)
	}

	// A crowd is worth moving for.
	cold := slices.IndexFunc(first.Holders, func(holders []int) bool { return len(holders) == 0 })
	p.Demand = append(p.Demand, solver.Demand{Node: 3, Content: int32(cold), Requests: 5000})
	if plan, _ := solve(t, p, solver.Auto, options); !slices.Contains(plan.Holders[cold], 3) {
		t.Errorf("the crowd's content is at %v", plan.Holders[cold])
	}
	p.MoveCost = new(1e12)
	if _, score := solve(t, p, solver.Auto, options); score.NewCopies != 0 {
		t.Errorf("made %d copies at a forbidding cost", score.NewCopies)
	}
}

func TestAutoLosesLittleToLimitsOnTraffic(t *testing.T) {
	p, options := shapes[0].problem(1), solver.Options{Effort: 0.3}
	_, free := solve(t, p, solver.Auto, options)

	p.MaxTransit = new(0.6 * free.Transit)
	plan, _ := solve(t, p, solver.Auto, options)
	if utility := checkLimits(t, p, plan).Utility; utility < 0.99*plan.UpperBound || plan.UpperBound > free.Utility {
		t.Errorf("under the transit limit, utility is %v of %v; without it, %v", utility, plan.UpperBound, free.Utility)
	}

	p.MaxTransit = nil
	busiest := 0.0
	for _, load := range free.LinkLoad {
		busiest = max(busiest, load[0], load[1])
	}
	for l := range p.Network.Links {
		p.Network.Links[l].Bandwidth = 0.7 * busiest
	}
	plan, _ = solve(t, p, solver.Auto, options)
	utility := checkLimits(t, p, plan).Utility
	if utility < 0.98*free.Utility {
		t.Errorf("under bandwidths, utility is %v; without them, %v", utility, free.Utility)
	}
}

func TestSolveStopsWhenCancelled(t *testing.T) {
	for _, strategy := range []solver.Strategy{solver.Auto, solver.GA} {
		ctx, cancel := context.WithTimeout(context.Background(), 20*time.Millisecond)
		_, err := solver.Solve(ctx, shapes[0].problem(1), strategy, solver.Options{Effort: 1e6})
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%s: got %v", strategy, err)
		}
	}
}
