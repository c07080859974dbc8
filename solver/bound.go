package solver

import (
	"context"
	"math"
	"slices"
)

// upperBound is the Lagrangian bound of the capacities, for the strategies that
// have no bound of their own.
func upperBound(in *instance, ctx context.Context) (float64, error) {
	m := newPricing(in)
	bound := m.bound(ctx, m.findPrices(ctx, m.trials(1)))
	return bound, ctx.Err()
}

// bound returns a utility that no placement exceeds, whatever the prices: the
// price of all the room, and the most that each content can gain after paying for
// what it takes.
func (m *pricing) bound(ctx context.Context, prices []float64) float64 {
	lowest := m.lowest(prices)
	// A small problem can afford a closer bound.
	rounds := int(min(200, max(20, 1e8/(1+m.steps))))
	gains := sumOver(ctx, m.instance, len(m.ranked), 1, func(f *facility, i int, sum []float64) {
		if k := m.ranked[i]; m.worth(k) > lowest*m.size(k) {
			f.charge(k, prices)
			sum[0] += f.ceiling(f.optimize(f.load(k, nil)), m.worth(k)*0.02/float64(rounds), rounds)
		}
	})
	return gains[0] + m.roomPrice(prices)
}

// ceiling proves how much the loaded content can gain at most, given what the
// open copies gain. It stops within a tolerance of that.
//
// Give every row a level of cost, no higher than a miss. The content gains at
// most what the rows save by paying their levels, plus, at each node, what the
// rows would save below their levels beyond the node's fee. That holds for all
// levels, which subgradient steps improve.
func (f *facility) ceiling(reached, tolerance float64, rounds int) float64 {
	level := f.level[:len(f.demand)]
	for r := range level {
		// The rows of an open copy share its fee.
		level[r] = f.first[r]
		if f.server[r] != None {
			level[r] += (f.second[r] - f.first[r]) * min(1, ratio(f.fee[f.server[r]], f.margin[f.server[r]]))
		}
	}
	least, pace := math.Inf(1), 1.5
	var paying []int
	for range rounds {
		var bound float64
		bound, paying = f.boundAt(level, paying[:0])
		if bound < least {
			least = bound
		} else {
			pace *= 1 - 3/float64(rounds)
		}
		if least-reached <= tolerance {
			break
		}
		slope, norm := f.scratch, 0.0
		for r, d := range f.demand {
			slope[r] = -1
			for _, j := range paying {
				if f.cost[d.Node][j] < level[r] {
					slope[r]++
				}
			}
			if slope[r] < 0 && level[r] >= f.miss(d) {
				slope[r] = 0
			}
			norm += d.Requests * f.weight * slope[r] * slope[r]
		}
		if norm == 0 {
			break
		}
		for r, d := range f.demand {
			level[r] = min(f.miss(d), level[r]-pace*(bound-reached)/norm*slope[r])
		}
	}
	return least
}

// boundAt returns the bound for some levels, and the nodes that add to it.
func (f *facility) boundAt(level []float64, paying []int) (bound float64, _ []int) {
	surplus := f.margin
	clear(surplus)
	for r, d := range f.demand {
		f.addGains(surplus, d, level[r])
		bound += d.Requests * f.weight * (f.miss(d) - level[r])
	}
	for j := range surplus {
		surplus[j] -= f.fee[j]
		if surplus[j] > 0 {
			paying = append(paying, j)
		}
	}
	if most := f.in.maxCopies(); len(paying) > most {
		slices.SortFunc(paying, func(a, b int) int { return byFallingKey(keyed{surplus[a], a}, keyed{surplus[b], b}) })
		paying = paying[:most]
	}
	for _, j := range paying {
		bound += surplus[j]
	}
	return bound, paying
}
