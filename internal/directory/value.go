package directory

import (
	"iter"

	"huecache/internal/policy/worth"
)

// valuer works out what copies save:
//
//	value(copy at j) = sum over nodes i of rate(i) × max(0, cost(i, best other source) - cost(i, j))
//
// It keeps its slices between calls.
type valuer struct {
	holders []int
	rates   []worth.Fading
	sums    []worth.Fading
}

// load reads an entry. A fetch in progress is no copy yet.
func (v *valuer) load(h *home, e *entry) {
	v.holders = v.holders[:0]
	for k := range e.nodes {
		if n := &e.nodes[k]; h.keeps(n) {
			v.holders = append(v.holders, h.place(n.node))
		}
	}
	v.rates = h.forecast.rates(v.rates, h.view, e)
}

// valueAt returns the value of a copy at a peer, whether or not it has one.
func (v *valuer) valueAt(h *home, e *entry, j int) (value worth.Fading) {
	v.load(h, e)
	for i, p := range h.Peers {
		costs, other := h.costsFrom(i), p.OriginCost
		for _, holder := range v.holders {
			if holder != j {
				other = min(other, costs[holder])
			}
		}
		if other > costs[j] {
			value.Add(other-costs[j], &v.rates[i])
		}
	}
	return value
}

// values yields valueAt for every holder, in the time that one takes: a node's
// requests count only for its best source, against its second best.
func (v *valuer) values(h *home, e *entry) iter.Seq2[int, worth.Fading] {
	return func(yield func(int, worth.Fading) bool) {
		v.load(h, e)
		if len(v.holders) == 0 {
			return
		}
		v.sums = append(v.sums[:0], make([]worth.Fading, len(v.holders))...)
		for i, p := range h.Peers {
			costs, best, least, second := h.costsFrom(i), -1, p.OriginCost, p.OriginCost
			for k, holder := range v.holders {
				if c := costs[holder]; c < least {
					best, least, second = k, c, least
				} else if c < second {
					second = c
				}
			}
			if best >= 0 {
				v.sums[best].Add(second-least, &v.rates[i])
			}
		}
		for k, holder := range v.holders {
			if !yield(holder, v.sums[k]) {
				return
			}
		}
	}
}
