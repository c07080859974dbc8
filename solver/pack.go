package solver

import (
	"math"
	"slices"
	"sort"
)

// pack gives a cache its best load. It may be overfull by a pinned copy.
func (s *search) pack(j int) {
	candidates, held := s.resort(j), s.held[j]
	room, pin := s.capacity(j)*(1+rounding/2), int32(None)
	for _, p := range s.pinned {
		if p.node == j {
			pin = int32(p.content)
			if held[pin] {
				room -= s.sizes[pin]
			}
		}
	}
	// Far down the candidates only what is held, or small, can still be of use.
	k := &s.knapsack
	k.items, s.stored = k.items[:0], s.stored[:0]
	now, used, offered, smallest := 0.0, 0.0, 0.0, math.Inf(1)
	for i := range candidates {
		it := &candidates[i]
		if it.content == pin {
			continue
		}
		if held[it.content] {
			now, used, s.stored = now+it.value, used+it.size, append(s.stored, it.content)
		} else if offered > 2*room && it.size > smallest {
			continue
		}
		if it.value > 0 && it.size <= room {
			if offered <= room {
				s.edge[j] = it.density
			}
			k.items, offered = append(k.items, *it), offered+it.size
			if offered > 2*room {
				smallest = min(smallest, it.size*(1-1.0/16))
			}
		}
	}
	if offered <= room {
		s.edge[j] = 0
	}
	least := now + math.Abs(s.total)*rounding + math.SmallestNonzeroFloat64
	if used > room {
		least = -1
	}
	if k.solve(room, least) {
		s.load(j)
	}
	s.steps += len(candidates) + 2*k.steps
	k.steps = 0
}

// resort brings a node's candidates up to date. Few contents change between two packings, so
// it sorts those and merges them back.
func (s *search) resort(j int) []item {
	candidates, margin, moved, kept := s.candidates[j], s.margin[j], s.moved[:0], 0
	for i := range candidates {
		if it := &candidates[i]; it.value != margin[it.content] {
			moved = append(moved, item{it.content, it.size, margin[it.content], margin[it.content] / it.size})
		} else {
			candidates[kept] = *it
			kept++
		}
	}
	slices.SortFunc(moved, func(a, b item) int {
		return byFallingKey(keyed{a.density, int(a.content)}, keyed{b.density, int(b.content)})
	})
	for left := len(moved); left > 0; left-- {
		it := moved[left-1]
		at := sort.Search(kept, func(i int) bool { return candidates[i].density < it.density })
		copy(candidates[at+left:], candidates[at:kept])
		candidates[at+left-1], kept = it, at
	}
	s.moved, s.steps = moved, s.steps+20*len(moved)
	return candidates
}

// load makes a cache hold the knapsack's choice.
func (s *search) load(j int) {
	k, next := &s.knapsack, 0
	for _, i := range k.best {
		c := k.items[i].content
		if !s.held[j][c] {
			s.flip(j, int(c))
			continue
		}
		// Both lists are in the candidates' order.
		for ; s.stored[next] != c; next++ {
			s.flip(j, int(s.stored[next]))
		}
		next++
	}
	for _, c := range s.stored[next:] {
		s.flip(j, int(c))
	}
}
