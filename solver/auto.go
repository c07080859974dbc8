package solver

import (
	"cmp"
	"context"
	"math"
	"slices"
)

// inertia is the default cost of moving, as a share of what room is worth.
const inertia = 0.2

// solveAuto prices the room in each cache, lets every content choose its holders
// at those prices, and improves the result by local search. The prices also prove
// the bound.
func solveAuto(ctx context.Context, in *instance, options Options) (*Plan, error) {
	m, effort := newPricing(in), options.effort()
	prices := m.findPrices(ctx, m.trials(effort))
	// Placing takes one core, which leaves the others to the bound.
	proof := make(chan float64, 1)
	if options.SkipBound {
		proof <- 0
	} else {
		go func(prices []float64) { proof <- m.bound(ctx, prices) }(prices)
	}
	m.rate = m.moveRate(prices)
	if m.rate > 0 {
		prices = m.findPrices(ctx, m.trials(effort))
	}
	holders, err := m.placeAndPolish(ctx, prices, effort, options.Seed)
	bound := <-proof
	err = cmp.Or(err, ctx.Err())
	if err != nil || !in.limitsTraffic() {
		return &Plan{Holders: holders, UpperBound: bound}, err
	}
	r, transitPenalty := in.route(in, holders), 0.0
	if r.overflow() > 0 {
		r, transitPenalty, err = m.keepLimits(ctx, r, options)
		if err != nil {
			return nil, err
		}
	}
	plan := r.plan()
	plan.UpperBound = bound
	if transitPenalty > 0 && !options.SkipBound {
		penalized := newPricing(in.under(penalties{transitPenalty}))
		// A plan within the limit saves the penalty on all the traffic beyond it.
		bound = penalized.bound(ctx,
			penalized.findPrices(ctx, penalized.trials(1)))*(1+rounding) - transitPenalty*(in.Traffic()-*in.MaxTransit)
		plan.UpperBound = min(plan.UpperBound, bound)
	}
	return plan, ctx.Err()
}

func (m *pricing) placeAndPolish(ctx context.Context, prices []float64, effort float64, seed uint64) ([][]int, error) {
	holders, err := m.place(ctx, prices)
	if err != nil {
		return nil, err
	}
	return polish(ctx, m.instance, holders, prices, m.rate, effort, seed)
}

// keepLimits brings a placement within the limits on traffic. It looks for the penalties
// with quick plans, makes a careful one under it, and repairs the best of all. It
// also returns the penalty on transit.
func (m *pricing) keepLimits(ctx context.Context, free *routing, options Options) (*routing, float64, error) {
	place := func(priced *instance, effort float64) ([][]int, error) {
		under := newPricing(priced)
		under.rate = m.rate
		return under.placeAndPolish(ctx, under.findPrices(ctx, under.trials(effort)), effort, options.Seed)
	}
	best, t, err := searchPenalties(ctx, m.instance, m.rate, func(priced *instance) ([][]int, error) {
		return place(priced, options.effort()/25)
	})
	if err != nil {
		return nil, 0, err
	}
	priced := m.under(t)
	holders, err := place(priced, options.effort())
	if err != nil {
		return nil, 0, err
	}
	for _, r := range []*routing{free, m.route(priced, holders)} {
		r.mend()
		if r.betterThan(best, m.rate) {
			best = r
		}
	}
	steps := options.effort() * min(maxSteps, stepsPerPair*float64(len(m.demand)))
	if best.overflow() == 0 {
		steps /= 5
	}
	return best.repaired(ctx, m.rate, steps, options.Seed), t[transitChannel], ctx.Err()
}

func (m *pricing) moveRate(prices []float64) float64 {
	switch {
	case m.MoveCost != nil:
		return *m.MoveCost
	case m.Current == nil || !slices.ContainsFunc(m.Current, func(holders []int) bool { return len(holders) > 0 }):
		return 0
	}
	return inertia * ratio(m.roomPrice(prices), m.roomPrice(slices.Repeat([]float64{1}, m.nodes)))
}

// place lets the contents choose their holders at the prices, the densest first,
// among the caches that still have room.
func (m *pricing) place(ctx context.Context, prices []float64) ([][]int, error) {
	s, f, lowest := newAllocation(m.instance), newFacility(m.instance), m.lowest(prices)
	for i, k := range m.ranked {
		if i%1024 == 0 && ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if m.worth(k) <= lowest*m.size(k) {
			break
		}
		f.charge(k, prices)
		for _, j := range m.caches {
			if !s.hasRoom(j, k) {
				f.fee[j] = math.Inf(1)
			}
		}
		m.choose(f, k)
		for _, j := range f.open {
			s.add(j, k)
		}
	}
	if m.Current == nil {
		return s.holders, nil
	}
	// With the cost of moving, the current placement may be better than the new one.
	kept, err := topUp(ctx, m.instance, allocationOf(m.instance, m.Current, m.ranked), m.rate)
	if err != nil {
		return nil, err
	}
	fresh, err := topUp(ctx, m.instance, s, m.rate)
	lead := m.moveFees(fresh, m.rate) - m.moveFees(kept, m.rate)
	for k := range kept {
		lead += m.value(k, kept[k]) - m.value(k, fresh[k])
	}
	if lead >= 0 {
		return kept, err
	}
	return fresh, err
}

// moveFees is the cost of moving to a placement.
func (in *instance) moveFees(holders [][]int, rate float64) (sum float64) {
	for k, nodes := range holders {
		for _, j := range nodes {
			sum += in.moveFee(k, j, rate)
		}
	}
	return sum
}
