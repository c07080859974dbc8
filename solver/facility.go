package solver

import (
	"math"
	"slices"
)

// facility chooses the holders of one content when a copy at each node has a
// fee: the uncapacitated facility location problem. It is a workspace for one
// goroutine.
type facility struct {
	in *instance
	terms
	demand []Demand
	// fee is by node, and +Inf where no copy may go.
	fee  []float64
	open []int
	// isOpen is by node, as of the last measure.
	isOpen []bool

	// By row: the costs of the two cheapest sources, and the cheapest one.
	first, second []float64
	server        []int
	// margin is by node: what a new copy would gain, or what losing an open one
	// would cost.
	margin  []float64
	scratch []float64
	level   []float64 // by row, for ceiling
	// head and next chain the rows of each server, for interchange.
	head, next, replacementList []int
}

func newFacility(in *instance) *facility {
	floats := func() []float64 { return make([]float64, in.nodes) }
	ints := func() []int { return make([]int, in.nodes) }
	return &facility{
		isOpen: make([]bool, in.nodes), head: ints(), next: ints(),
		in: in, fee: floats(), first: floats(), second: floats(), server: ints(),
		margin: floats(), scratch: floats(), level: floats(),
	}
}

// load sets the workspace up for a content and its holders, and returns their utility.
func (f *facility) load(k int, holders []int) float64 {
	f.terms, f.demand, f.open = f.in.terms(k), f.in.rows(k), append(f.open[:0], holders...)
	return f.measure()
}

// measure sets the rows' sources and all margins, and returns the utility.
func (f *facility) measure() float64 {
	utility := f.assign()
	for r, d := range f.demand {
		f.addGains(f.margin, d, f.first[r])
	}
	return utility
}

// assign is measure without the margins of new copies.
func (f *facility) assign() (utility float64) {
	clear(f.margin)
	clear(f.isOpen)
	for _, j := range f.open {
		f.isOpen[j] = true
	}
	for r, d := range f.demand {
		miss := f.miss(d)
		server, first, second := f.twoNearest(d, miss)
		f.first[r], f.second[r], f.server[r] = first, second, server
		if server != None {
			f.margin[server] += d.Requests * f.weight * (second - first)
			utility += d.Requests * (miss - first)
		}
	}
	return utility * f.weight
}

// twoNearest returns a row's cheapest open copy or None, and the costs of its two
// cheapest sources.
func (f *facility) twoNearest(d Demand, miss float64) (server int, first, second float64) {
	server, first, second = None, miss, miss
	cost := f.cost[d.Node]
	// Few copies are quicker to list, and many to meet on the way out from the node.
	if len(f.open)*len(f.open) <= 2*len(cost) {
		for _, j := range f.open {
			if c := cost[j]; c < first {
				server, first, second = j, c, first
			} else if c < second {
				second = c
			}
		}
		return server, first, second
	}
	for _, j := range f.order[d.Node] {
		switch {
		case cost[j] >= miss:
			return server, first, second
		case !f.isOpen[j]:
		case server != None:
			return server, first, cost[j]
		default:
			server, first = int(j), cost[j]
		}
	}
	return server, first, second
}

// optimize adds, drops and swaps copies from the loaded ones while that pays, and
// returns the utility less the fees.
func (f *facility) optimize(utility float64) float64 {
	// Rounding can make both the addition and the drop of one copy seem to pay.
	for fresh, left := len(f.open) == 0, 16+2*len(f.fee); left > 0; fresh, left = false, left-1 {
		added := f.addCopies()
		if fresh && len(f.open) < 2 { // the first copy is the best of all single ones
			utility = f.assign()
			break
		}
		if added {
			utility = f.measure()
		}
		if !f.interchange(utility * rounding) {
			break
		}
		utility = f.measure()
	}
	for _, j := range f.open {
		utility -= f.fee[j]
	}
	return utility
}

// addCopies opens the most profitable copy until none is left. It leaves the
// margins of open copies stale.
func (f *facility) addCopies() (added bool) {
	for _, j := range f.open {
		f.margin[j], f.scratch[j] = 0, f.margin[j]
	}
	for len(f.open) < f.in.maxCopies() {
		best, most := None, 0.0
		for j, gain := range f.margin {
			if net := gain*(1-rounding) - f.fee[j]; net > most {
				best, most = j, net
			}
		}
		if best == None {
			break
		}
		if len(f.open) == 0 && f.suffices(best) {
			f.open = append(f.open, best)
			return true
		}
		gain := f.margin[best]
		for r, d := range f.demand {
			if now := f.cost[d.Node][best]; now < f.first[r] {
				f.lower(d, f.first[r], now)
				f.first[r], added = now, true
			}
		}
		// A margin that rounding left over serves no row.
		if f.margin[best] < gain {
			f.open = append(f.open, best)
		}
		f.margin[best] = 0
	}
	if !added {
		for _, j := range f.open {
			f.margin[j] = f.scratch[j]
		}
	}
	return added
}

// suffices reports whether one copy leaves the rows less to save than any fee. It
// spares most contents of a long tail the search for a second.
func (f *facility) suffices(j int) bool {
	left := 0.0
	for r, d := range f.demand {
		left += d.Requests * min(f.first[r], f.cost[d.Node][j])
	}
	left *= f.weight
	return !slices.ContainsFunc(f.fee, func(fee float64) bool { return fee < left })
}

// lower corrects the gains for a row whose cost has fallen.
func (f *facility) lower(d Demand, was, now float64) {
	cost, weight := f.cost[d.Node], d.Requests*f.weight
	for _, j := range f.order[d.Node] {
		c := cost[j]
		if c >= was {
			break
		}
		if c < now {
			c = now
		}
		f.margin[j] -= weight * (was - c)
	}
}

// charge sets the fees for a content from the prices of room.
func (f *facility) charge(k int, prices []float64) {
	size := f.in.size(k)
	for j, node := range f.in.Network.Nodes {
		f.fee[j] = prices[j] * size
		if node.Capacity == 0 || !fits(size, node.Capacity) {
			f.fee[j] = math.Inf(1)
		}
	}
}
