package solver

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
)

// TotalDelay returns the sum, over the nodes that can reach one of the sites, of
// a node's weight times its delay to the nearest. Nil weights are all 1. For one
// site it is that site's row sum in the matrix of shortest delays.
func (n *Network) TotalDelay(sites []int, weights []float64) (total float64) {
	for i := range n.Nodes {
		least := math.Inf(1)
		for _, j := range sites {
			least = min(least, n.Delay(i, j))
		}
		switch {
		case math.IsInf(least, 1):
		case weights == nil:
			total += least
		default:
			total += weights[i] * least
		}
	}
	return total
}

// Sites chooses count nodes in each part of the network, or all of a smaller
// part, with the least [Network.TotalDelay]. It reports whether they are proven
// the best; where there are too many choices to try, it swaps sites from many
// starts.
func (n *Network) Sites(ctx context.Context, count int, weights []float64) (sites []int, proven bool, err error) {
	if count < 1 {
		return nil, false, fmt.Errorf("%d sites were asked for; use 1 or more", count)
	}
	if weights == nil {
		weights = slices.Repeat([]float64{1}, len(n.Nodes))
	}
	if len(weights) != len(n.Nodes) || slices.ContainsFunc(weights, func(w float64) bool { return !isAmount(w) }) {
		return nil, false,
			fmt.Errorf("each of the %d nodes needs a weight that is finite and not negative", len(n.Nodes))
	}
	const maxSteps = 2e8
	proven = true
	for _, part := range n.parts {
		k := min(count, len(part))
		// Choosing k in order passes through every smaller choice.
		steps := float64(len(part))
		for i := range min(k, len(part)-k+1) {
			steps *= float64(len(part)-i) / float64(i+1)
		}
		if k == 1 || steps <= maxSteps {
			sites = append(sites, n.trySites(part, k, weights)...)
		} else {
			sites, proven = append(sites, n.swapSites(ctx, part, k, weights)...), false
		}
	}
	slices.Sort(sites)
	return sites, proven, ctx.Err()
}

func (n *Network) trySites(part []int, count int, weights []float64) (best []int) {
	// nearest[d] holds the delays to the first d sites chosen.
	nearest := make([][]float64, count+1)
	for d := range nearest {
		nearest[d] = slices.Repeat([]float64{math.MaxFloat64}, len(part))
	}
	chosen, least := make([]int, count), math.Inf(1)
	var extend func(depth, from int)
	extend = func(depth, from int) {
		for at := from; at <= len(part)-(count-depth); at++ {
			chosen[depth] = part[at]
			total, delay := 0.0, n.tree(part[at]).delay
			for x, i := range part {
				d := min(nearest[depth][x], delay[i])
				nearest[depth+1][x] = d
				total += weights[i] * d
			}
			if depth+1 < count {
				extend(depth+1, at+1)
			} else if best == nil || total < least*(1-rounding) {
				best, least = slices.Clone(chosen), total
			}
		}
	}
	extend(0, 0)
	return best
}

// swapSites treats the sites as the free copies of one content.
func (n *Network) swapSites(ctx context.Context, part []int, count int, weights []float64) (best []int) {
	p := &Problem{Network: n, Contents: []Content{{Size: 1, OriginDelay: 1}}, MaxCopies: count}
	for _, i := range part {
		p.Demand = append(p.Demand, Demand{Node: int32(i), Requests: weights[i]})
		p.Contents[0].OriginDelay = max(p.Contents[0].OriginDelay, 1+2*n.Delay(part[0], i))
	}
	in := &instance{routeCosts: newRouteCosts(p), nodes: len(n.Nodes)}
	in.indexDemand()
	in.caches = part
	in.views[0] = in.viewOf(n.Delay, func(int) float64 { return 0 })
	f, random, most := newFacility(in), rand.New(rand.NewPCG(1, 1)), -1.0
	for start := 0; start < 200 && ctx.Err() == nil; start++ {
		// Every start but the first moves a few of the best sites.
		from := slices.Clone(best)
		for range min(len(from), 1+start%5) {
			j := part[random.IntN(len(part))]
			if !slices.Contains(from, j) {
				from[random.IntN(len(from))] = j
			}
		}
		initial := f.load(0, from)
		value := f.optimize(initial)
		if value > most {
			best, most = slices.Clone(f.open), value
		}
	}
	for _, j := range part { // sites that no demand needs
		if len(best) < count && !slices.Contains(best, j) {
			best = append(best, j)
		}
	}
	return best
}
