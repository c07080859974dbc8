package directory

import (
	"iter"

	"huecache/internal/policy"
	"huecache/internal/policy/worth"
)

// valuer works out what the copies of one object save:
//
//	value(copy at j) = sum over nodes i of rate(i) × max(0, cost(i, best other source) - cost(i, j))
//
// It keeps its slices between objects.
type valuer struct {
	holders []int
	// rates and choices are by peer.
	rates   []worth.Fading
	choices []choice
}

// choice is where a node can get an object.
type choice struct {
	// source is the cheapest holder, or -1 for the origin.
	source int
	// cost is what that source costs, and fallback what the next best one does.
	cost, fallback float32
}

// costWithout returns what the node would pay if a peer had no copy.
func (c choice) costWithout(peer int) float32 {
	if peer == c.source {
		return c.fallback
	}
	return c.cost
}

// load reads an entry. A fetch in progress is no copy yet.
func (v *valuer) load(h *home, e *entry) {
	v.holders = v.holders[:0]
	for k := range e.nodes {
		if n := &e.nodes[k]; h.keeps(n) {
			v.holders = append(v.holders, h.indexOf(n.node))
		}
	}
	v.rates = h.forecast.rates(v.rates, h.view, e)
	v.choices = v.choices[:0]
	for i, p := range h.Peers {
		costs := h.costsFrom(i)
		best := choice{source: -1, cost: p.OriginCost, fallback: p.OriginCost}
		for _, holder := range v.holders {
			if costs[holder] < best.cost {
				best = choice{source: holder, cost: costs[holder], fallback: best.cost}
			} else {
				best.fallback = min(best.fallback, costs[holder])
			}
		}
		v.choices = append(v.choices, best)
	}
}

// value returns the value of a copy of the loaded object at a peer, whether or not it has one.
func (v *valuer) value(h *home, peer int) (value worth.Fading) {
	for i, c := range v.choices {
		if saving := policy.Saving(c.costWithout(peer), h.costsFrom(i)[peer]); saving > 0 {
			value.Add(saving, &v.rates[i])
		}
	}
	return value
}

// valueAt returns the value of a copy of an object at one peer.
func (v *valuer) valueAt(h *home, e *entry, peer int) worth.Fading {
	v.load(h, e)
	return v.value(h, peer)
}

// values yields each holder of an object, with the value of its copy.
func (v *valuer) values(h *home, e *entry) iter.Seq2[int, worth.Fading] {
	return func(yield func(int, worth.Fading) bool) {
		v.load(h, e)
		for _, holder := range v.holders {
			if !yield(holder, v.value(h, holder)) {
				return
			}
		}
	}
}
