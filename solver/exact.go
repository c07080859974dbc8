package solver

import (
	"context"
	"math"
	"slices"
)

func solveExact(ctx context.Context, in *instance, options Options) (*Plan, error) {
	plan, err := solveInteger(ctx, in, options.LP, Exact)
	if err == nil && !plan.TimedOut && (in.MoveCost == nil || *in.MoveCost == 0) {
		plan.UpperBound = evaluate(in.Problem, plan).Utility
	}
	return plan, err
}

func solveSingleCopy(ctx context.Context, in *instance, options Options) (*Plan, error) {
	return solveInteger(ctx, in, options.LP, SingleCopy)
}

func solveInteger(ctx context.Context, in *instance, lp LPSolver, strategy Strategy) (*Plan, error) {
	b, err := newProgram(in, strategy)
	if err != nil {
		return nil, err
	}
	solution, err := b.solve(ctx, lp)
	if err != nil {
		return nil, err
	}
	// A solver may leave copies that serve nobody, or overfill a cache within its
	// tolerance.
	type copyOf struct{ content, node int }
	needed := map[copyOf]bool{}
	for _, x := range b.fetches {
		if solution.Values[x.variable] > negligible {
			needed[copyOf{int(in.demand[x.row].Content), x.node}] = true
		}
	}
	s, proven := newAllocation(in), solution.Optimal
	for _, y := range b.copies {
		if solution.Values[y.variable] > 0.5 && needed[copyOf{y.content, y.node}] && s.accepts(y.node, y.content) {
			s.add(y.node, y.content)
		}
	}
	if strategy == SingleCopy {
		s.keepIdle()
	}
	plan := &Plan{Holders: s.holders}
	if in.limitsTraffic() {
		plan = b.follow(solution, s).plan()
	}
	plan.TimedOut = !proven
	return plan, nil
}

// negligible is what a solver's tolerances can leave of 0.
const negligible = 1e-6

// follow routes the rows as a solution says.
func (b *program) follow(solution *Solution, s *allocation) *routing {
	r := b.route(b.instance, s.holders)
	sources := slices.Repeat([]int{None}, len(b.demand))
	for _, x := range b.fetches {
		if solution.Values[x.variable] > 0.5 && s.holds(x.node, int(b.demand[x.row].Content)) {
			sources[x.row] = x.node
		}
	}
	for row, d := range b.demand {
		if !s.holds(int(d.Node), int(d.Content)) {
			r.move(row, sources[row])
		}
	}
	r.mend()
	return r
}

// addSingleCopy adds one content's share of the program of "Caching Using
// Software-Defined Networking in LTE Networks": at most one copy in a part of the
// network, which pays for its way there. Under limits on traffic every request
// goes to the copy, as in the paper; without them, those that it would slow go to
// the origin.
func (b *program) addSingleCopy(k int, limits []float64) {
	t, limited := b.terms(k), b.limitsTraffic()
	var all []Term
	for p, part := range b.Network.parts {
		var copies []Term
		for _, j := range part {
			if b.capacity(j) == 0 || !fits(b.size(k), b.capacity(j)) {
				continue
			}
			y := None
			for r, d := range b.rows(k) {
				if cost := t.cost[d.Node][j]; cost < t.miss(d) || limited && !math.IsInf(cost, 1) {
					if y == None {
						y = b.addCopy(k, j, -b.relocationCost(k, j), true)
						copies = append(copies, Term{y, 1})
					}
					b.addFetch(y, b.start[k]+r, j, limits)
				}
			}
		}
		all = append(all, copies...)
		if len(copies) > 1 {
			b.constrain(copies, 1, "single_%d_%d", k, p)
		}
	}
	if len(b.Network.parts) > 1 && len(all) > b.maxCopies() {
		b.constrain(all, float64(b.MaxCopies), "copies_%d", k)
	}
}
