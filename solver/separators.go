package solver

import (
	"context"
	"slices"
	"sort"
)

// estimator predicts the utility of separator ranks from running sums over the
// ranks, so that one estimate costs a step per color and not a pass over the
// demand. Within a class it takes the mean over the cycle of tags.
type estimator struct {
	room  float64     // the sum of the colors' budgets
	sizes []float64   // by rank
	gains [][]float64 // by class and rank
}

func (p *coloring) newEstimator() *estimator {
	e := &estimator{sizes: []float64{0}}
	for _, budget := range p.budget {
		e.room += budget
	}
	// What no color can hold takes no room and gains nothing.
	largest := slices.Max(p.budget)
	for _, k := range p.ranked {
		total := e.sizes[len(e.sizes)-1]
		if p.size(k) <= largest {
			total += p.size(k)
		}
		if !fits(total, e.room) {
			break
		}
		e.sizes = append(e.sizes, total)
	}
	for _, cycle := range p.cycles {
		found, distance := p.meanRoutes(cycle)
		sums := make([]float64, len(e.sizes))
		for r, k := range p.ranked[:len(sums)-1] {
			t, gain := p.terms(k), 0.0
			if p.size(k) <= largest {
				for _, d := range p.rows(k) {
					gain += d.Requests * (found[d.Node]*t.miss(d) - distance[d.Node])
				}
			}
			sums[r+1] = sums[r] + gain*t.weight
		}
		e.gains = append(e.gains, sums)
	}
	return e
}

// meanRoutes returns, for each node, the share of a cycle's tags that its table
// matches, and the mean distance that they travel.
func (p *coloring) meanRoutes(cycle []uint16) (found, distance []float64) {
	found, distance = make([]float64, p.nodes), make([]float64, p.nodes)
	for i, table := range p.tables {
		for _, tag := range cycle {
			if j := matchColor(table, tag); j != None {
				found[i] += 1 / float64(len(cycle))
				distance[i] += p.costs.Hit(i, j) / float64(len(cycle))
			}
		}
	}
	return found, distance
}

// fitTail sets the last separator to the highest rank that the caches can hold,
// and reports whether the others leave room for that. A content is stored once
// for every separator at or after its rank.
func (e *estimator) fitTail(separators []int) bool {
	last, used := len(separators)-1, 0.0
	for _, rank := range separators[:last] {
		used += e.sizes[rank]
	}
	separators[last] = sort.Search(len(e.sizes), func(r int) bool { return !fits(used+e.sizes[r], e.room) }) - 1
	return last == 0 || separators[last] >= separators[last-1]
}

func (e *estimator) utility(separators []int) float64 {
	sum, first := 0.0, 0
	for class, last := range separators {
		sum += e.gains[class][last] - e.gains[class][first]
		first = last
	}
	return sum
}

// searchSeparators is the iterative calculation of the color-tag paper, on
// measured demand and in units of size. From the paper's start it can stall with
// room to spare, where the colors hold more than all the contents, so it also runs
// from a start found by pricing the room.
func (p *coloring) searchSeparators(ctx context.Context) ([]int, error) {
	e := p.newEstimator()
	plain, priced := e.descend(ctx, make([]int, len(p.budget))), e.descend(ctx, e.pricedStart())
	if e.utility(priced) > e.utility(plain) {
		return priced, ctx.Err()
	}
	return plain, ctx.Err()
}

// descend moves one separator at a time to its best rank between its neighbours,
// until none moves.
func (e *estimator) descend(ctx context.Context, best []int) []int {
	const maxTrials = 5_000_000
	e.fitTail(best)
	most, trial := e.utility(best), slices.Clone(best)
	for moved, trials := true, 0; moved && trials < maxTrials && ctx.Err() == nil; {
		moved = false
		for i := range len(best) - 1 {
			copy(trial, best)
			trial[i] = 0
			if i > 0 {
				trial[i] = best[i-1]
			}
			for high := best[i+1]; trial[i] <= high && e.fitTail(trial); trial[i]++ {
				trials++
				if u := e.utility(trial); u > most {
					most, moved = u, true
					copy(best, trial)
				}
			}
		}
	}
	return best
}

// pricedStart returns the best separators at the lowest price of room at which
// they fit.
func (e *estimator) pricedStart() []int {
	best, last := make([]int, len(e.gains)), len(e.sizes)-1
	low, high := 0.0, 0.0
	for r := range last {
		high = max(high, ratio(e.gains[0][r+1]-e.gains[0][r], e.sizes[r+1]-e.sizes[r]))
	}
	for range 40 {
		price, used := (low+high)/2, 0.0
		separators := e.bestAt(price)
		for _, rank := range separators {
			used += e.sizes[rank]
		}
		if fits(used, e.room) {
			best, high = separators, price
		} else {
			low = price
		}
	}
	return best
}

// bestAt returns the separators with the most utility less the price of their
// room, by dynamic programming over the ranks.
func (e *estimator) bestAt(price float64) []int {
	classes := len(e.gains)
	// net[r] is the best of the classes so far when the last ends at or before rank
	// r, and from[class][r] where it then ends.
	net, from := make([]float64, len(e.sizes)), make([][]int32, classes)
	for class, gains := range e.gains {
		from[class] = make([]int32, len(net))
		for r := range net {
			net[r] += gains[r] - price*e.sizes[r]
			if class+1 < classes {
				net[r] -= e.gains[class+1][r]
			}
			from[class][r] = int32(r)
			if r > 0 && net[r-1] >= net[r] {
				net[r], from[class][r] = net[r-1], from[class][r-1]
			}
		}
	}
	separators := make([]int, classes)
	for class, r := classes-1, len(net)-1; class >= 0; class-- {
		r = int(from[class][r])
		separators[class] = r
	}
	return separators
}
