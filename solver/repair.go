package solver

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
)

// repair is a local search that sees the channels' actual load, where penalties
// see only its price. It trades copies at random, and keeps a trade that raises
// the utility less fines on the traffic beyond the limits. A channel's fine rises
// while it is overloaded.
type repair struct {
	*routing
	allocation *allocation
	stored     [][]int // the contents at each node
	fines      []float64
	rate       float64
	random     *rand.Rand
	// flips are the copies that the current trade has added or removed.
	flips []nodeContent
	steps int
}

// repaired returns the best routing met in a number of steps.
func (r *routing) repaired(ctx context.Context, rate, steps float64, seed uint64) *routing {
	unit := r.trafficWorth()
	s := &repair{
		routing: r.clone(), allocation: newAllocation(r.instance), stored: make([][]int, r.nodes),
		fines: slices.Repeat([]float64{unit}, len(r.load)),
		rate:  rate, random: rand.New(rand.NewPCG(seed, 2)),
	}
	for k, holders := range r.holders {
		for _, j := range holders {
			s.flip(j, k)
		}
	}
	s.holders = s.allocation.holders
	best := r
	for len(r.demand) > 0 && float64(s.steps) < steps && ctx.Err() == nil {
		for range 20 + len(r.demand)/100 {
			s.trade()
		}
		if s.betterThan(best, rate) {
			best = s.clone()
		}
		for c, fine := range s.fines {
			if within(s.load[c], s.limits[c]) {
				s.fines[c] = max(fine*0.98, unit/100)
			} else {
				s.fines[c] = min(fine*1.1, unit*1e6)
			}
		}
	}
	// The usual sources are those of the first placement.
	final := r.route(r.instance, best.holders)
	for row, source := range best.source {
		final.move(row, int(source))
	}
	final.mend()
	return final
}

func (r *routing) clone() *routing {
	c := *r
	c.holders, c.source, c.load = slices.Clone(r.holders), slices.Clone(r.source), slices.Clone(r.load)
	for k, holders := range c.holders {
		c.holders[k] = slices.Clone(holders)
	}
	return &c
}

func (s *repair) flip(j, k int) {
	if at := slices.Index(s.stored[j], k); at >= 0 {
		s.stored[j] = slices.Delete(s.stored[j], at, at+1)
		s.allocation.remove(j, k)
	} else {
		s.stored[j] = append(s.stored[j], k)
		s.allocation.add(j, k)
	}
	s.steps += len(s.stored[j]) / 16
}

func (s *repair) change(j, k int) {
	s.flip(j, k)
	s.flips = append(s.flips, nodeContent{j, k})
}

func (s *repair) score() float64 {
	score := s.utility
	for c, load := range s.load {
		if load > s.limits[c] {
			score -= s.fines[c] * (load - s.limits[c])
		}
	}
	return score
}

// trade puts a copy on the way of a row, most often one that overloads a channel.
func (s *repair) trade() {
	row := s.random.IntN(len(s.demand))
	for range 8 {
		if s.hasRoom(s.demand[row], int(s.source[row]), 0) {
			row = s.random.IntN(len(s.demand))
		}
	}
	d, from := s.demand[row], int(s.source[row])
	k, near := int(d.Content), s.terms(int(d.Content)).order[d.Node]
	s.steps += 20 + len(s.load)/8
	if len(near) == 0 {
		return
	}
	before, j := s.score(), int(near[s.random.IntN(1+s.random.IntN(len(near)))])
	s.flips = s.flips[:0]
	if !s.allocation.holds(j, k) && fits(s.size(k), s.capacity(j)) {
		if holders := s.holders[k]; len(holders) > 0 && (len(holders) >= s.maxCopies() || s.random.IntN(2) == 0) {
			if from == None {
				from = holders[s.random.IntN(len(holders))]
			}
			s.change(from, k)
		}
		s.makeRoom(j, k, from)
		s.change(j, k)
	}
	s.judge(k, before)
}

// makeRoom evicts from a node until a content fits, to another node if it can.
func (s *repair) makeRoom(j, k, other int) {
	for !s.allocation.hasRoom(j, k) && len(s.stored[j]) > 0 {
		victim, least := None, math.Inf(1)
		for range 1 + s.random.IntN(3) {
			v := s.stored[j][s.random.IntN(len(s.stored[j]))]
			if x := s.worth(v) / s.size(v) / float64(len(s.holders[v])); x < least || victim == None {
				victim, least = v, x
			}
		}
		s.change(j, victim)
		if other != None && s.allocation.accepts(other, victim) {
			s.change(other, victim)
		}
	}
}

// judge reroutes a content and those of the trade, and undoes it all unless the
// score has risen.
func (s *repair) judge(k int, before float64) {
	contents, fees := []int{k}, 0.0
	for _, f := range s.flips {
		if !slices.Contains(contents, f.content) {
			contents = append(contents, f.content)
		}
		fee := s.moveFee(f.content, f.node, s.rate)
		if s.allocation.holds(f.node, f.content) {
			fees += fee
		} else {
			fees -= fee
		}
	}
	load, utility := slices.Clone(s.load), s.utility
	var sources []int32
	for _, k := range contents {
		sources = append(sources, s.source[s.start[k]:s.start[k+1]]...)
		for row := s.start[k]; row < s.start[k+1]; row++ {
			s.book(row, -1)
		}
	}
	for _, k := range contents {
		for row := s.start[k]; row < s.start[k+1]; row++ {
			s.source[row] = int32(s.cheapest(s.demand[row]))
			s.book(row, 1)
		}
	}
	if s.score()-fees > before {
		return
	}
	for _, f := range slices.Backward(s.flips) {
		s.flip(f.node, f.content)
	}
	for _, k := range contents {
		sources = sources[copy(s.source[s.start[k]:s.start[k+1]], sources):]
	}
	s.load, s.utility = load, utility
}

// cheapest returns the source that saves most after fines.
func (s *repair) cheapest(d Demand) int {
	holders, traffic := s.holders[d.Content], s.traffic(d)
	best, most := None, math.Inf(-1)
	try := func(source int) {
		gain := s.saving(d, source)
		if gain <= most {
			return
		}
		s.channels(d, source, func(c int) {
			if over := s.load[c] + traffic - s.limits[c]; over > 0 {
				gain -= s.fines[c] * min(over, traffic)
			}
		})
		if gain > most {
			best, most = source, gain
		}
	}
	s.steps += 4 + len(holders)
	if s.allocation.holds(int(d.Node), int(d.Content)) {
		return int(d.Node)
	}
	for _, j := range holders {
		try(j)
	}
	try(None)
	return best
}
