package solver

import (
	"slices"
)

// search improves a placement. While the other caches stay as they are, the
// contents' values at one cache are independent, so its best load is a knapsack.
// The search repacks caches until none can do better. Contents go by their place
// in a list.
type search struct {
	*instance
	contents []int
	sizes    []float64
	rate     float64
	prices   []float64

	holders [][]int
	held    [][]bool // by node and content
	// margin is by node and content: what a copy there adds, or would add.
	margin [][]float64
	values []float64
	total  float64
	// candidates holds each node's contents by the density that they had when it was
	// last packed, and edge the density that a new content had to have there.
	candidates [][]item
	edge       []float64

	queue  []int
	queued []bool
	// pinned are the copies, or absences, that packing must leave alone.
	pinned []nodeContent

	journal
	facility *facility
	knapsack knapsack
	moved    []item  // for resort
	stored   []int32 // for pack
	// steps counts work, which ends the search where a clock would not repeat.
	steps int
}

type nodeContent struct{ node, content int }

// journal holds what the contents changed since the last commit were before.
type journal struct {
	changed      []int
	isChanged    []bool
	savedHolders [][]int
	savedMargins []float64
	savedValues  []float64
	savedTotal   float64
}

func newSearch(in *instance, contents []int, holders [][]int, prices []float64, rate float64) *search {
	m := len(contents)
	s := &search{
		instance: in, contents: contents, rate: rate, prices: prices, sizes: make([]float64, m),
		holders: make([][]int, m), values: make([]float64, m),
		held: make([][]bool, in.nodes), margin: make([][]float64, in.nodes), candidates: make([][]item, in.nodes),
		edge: make([]float64, in.nodes), queued: make([]bool, in.nodes), facility: newFacility(in),
		journal: journal{isChanged: make([]bool, m), savedHolders: make([][]int, m)},
	}
	for _, j := range in.caches {
		s.held[j], s.margin[j] = make([]bool, m), make([]float64, m)
		s.enqueue(j)
	}
	for c, k := range contents {
		s.sizes[c], s.holders[c] = in.size(k), slices.Clone(holders[k])
		for _, j := range holders[k] {
			s.held[j][c] = true
		}
		s.refresh(c)
	}
	for _, j := range in.caches {
		for c, size := range s.sizes {
			if fits(size, in.capacity(j)) {
				s.candidates[j] = append(s.candidates[j], item{content: int32(c), size: size})
			}
		}
	}
	s.commit()
	return s
}

func (s *search) enqueue(j int) {
	if !s.queued[j] {
		s.queued[j], s.queue = true, append(s.queue, j)
	}
}

// refresh recomputes a content's value and margins, and queues the caches that
// may now want to take or drop it.
func (s *search) refresh(c int) {
	k, f := s.contents[c], s.facility
	value, full := f.load(k, s.holders[c]), len(s.holders[c]) >= s.maxCopies()
	for _, j := range s.caches {
		fee, held := s.moveFee(k, j, s.rate), s.held[j][c]
		margin, was, needed := f.margin[j]-fee, s.margin[j][c], s.edge[j]*s.sizes[c]
		if held {
			value -= fee
		} else if full {
			margin = 0
		}
		if held && margin < was && margin <= needed || !held && margin > was && margin > needed {
			s.enqueue(j)
		}
		s.margin[j][c] = margin
	}
	s.total += value - s.values[c]
	s.values[c] = value
	s.steps += len(f.demand) * (s.nodes/4 + len(f.open))
}

// flip adds or removes a copy.
func (s *search) flip(j, c int) {
	if !s.isChanged[c] {
		s.isChanged[c], s.changed = true, append(s.changed, c)
		s.savedHolders[c], s.savedValues = append(s.savedHolders[c][:0], s.holders[c]...),
			append(s.savedValues, s.values[c])
		for _, j := range s.caches {
			s.savedMargins = append(s.savedMargins, s.margin[j][c])
		}
	}
	s.held[j][c] = !s.held[j][c]
	if s.held[j][c] {
		s.holders[c] = append(s.holders[c], j)
	} else {
		at := slices.Index(s.holders[c], j)
		s.holders[c] = slices.Delete(s.holders[c], at, at+1)
	}
	s.refresh(c)
}

func (s *search) commit() {
	for _, c := range s.changed {
		s.isChanged[c] = false
	}
	s.changed, s.savedMargins, s.savedValues, s.savedTotal = s.changed[:0], s.savedMargins[:0],
		s.savedValues[:0], s.total
}

func (s *search) undo() {
	for i, c := range s.changed {
		s.holders[c], s.savedHolders[c], s.values[c] = s.savedHolders[c], s.holders[c], s.savedValues[i]
		for at, j := range s.caches {
			s.held[j][c], s.margin[j][c] = false, s.savedMargins[i*len(s.caches)+at]
		}
		for _, j := range s.holders[c] {
			s.held[j][c] = true
		}
	}
	s.total = s.savedTotal
	s.commit()
}

// settle packs the queued caches until none is left.
func (s *search) settle() {
	for at := 0; at < len(s.queue); at++ {
		j := s.queue[at]
		s.pack(j)
		s.queued[j] = false
	}
	s.queue = s.queue[:0]
}
