package solver

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
)

// The temperature at the start and at the end, as shares of what the median kick
// loses.
const firstHeat, lastHeat = 0.06, 0.003

// anneal kicks the placement and lets it settle, for a number of steps. It keeps
// a worse result with a falling chance, and returns the best holders met and
// their total.
func (s *search) anneal(ctx context.Context, steps float64, random *rand.Rand) ([][]int, float64) {
	s.settle()
	s.commit()
	best, most := make([][]int, len(s.holders)), math.Inf(-1)
	keep := func() {
		most, s.steps = s.total, s.steps+len(best)
		for c, holders := range s.holders {
			best[c] = append(best[c][:0], holders...)
		}
	}
	keep()
	median := 0.0
	for start := s.steps; float64(s.steps-start) < steps && ctx.Err() == nil; {
		s.steps += 100
		s.kick(random)
		if len(s.pinned) == 0 {
			continue
		}
		// The others adapt to the kick first, or it would just be undone.
		s.settle()
		for _, p := range s.pinned {
			s.enqueue(p.node)
		}
		s.pinned = s.pinned[:0]
		s.settle()
		loss := s.savedTotal - s.total
		switch {
		case math.Abs(loss) <= math.Abs(s.total)*rounding:
		case median == 0:
			median = math.Abs(loss)
		case loss > median:
			median *= 1.01
		case loss > 0:
			median /= 1.01
		}
		heat := firstHeat * math.Pow(lastHeat/firstHeat, float64(s.steps-start)/steps)
		acceptedLoss := median * heat * random.ExpFloat64()
		if loss > acceptedLoss {
			s.undo()
			continue
		}
		s.commit()
		if s.total > most {
			keep()
		}
	}
	return best, most
}

// kick changes the holders of one content, and pins what it changed.
func (s *search) kick(random *rand.Rand) {
	j, kind := s.caches[random.IntN(len(s.caches))], random.IntN(20)
	held := kind >= 5
	c := s.pick(j, held, random)
	switch {
	case c == None:
	case s.prices != nil && (kind < 3 || kind >= 11):
		s.rechoose(c, random)
	case kind > 5:
		near := s.terms(s.contents[c]).order[j]
		to := int(near[random.IntN(1+random.IntN(len(near)))])
		if !s.held[to][c] && fits(s.sizes[c], s.capacity(to)) {
			// The cache that gains the copy packs first, so the other can take what it drops.
			s.enqueue(to)
			s.force(j, c)
			s.force(to, c)
		}
	case held || len(s.holders[c]) < s.maxCopies():
		s.force(j, c)
	}
}

// rechoose gives a content the holders that are best at slightly wrong prices.
func (s *search) rechoose(c int, random *rand.Rand) {
	k, f := s.contents[c], s.facility
	f.charge(k, s.prices)
	noise := 0.2 * random.Float64()
	for _, j := range s.caches {
		f.fee[j] = f.fee[j]*(1+noise*(2*random.Float64()-1)) + s.moveFee(k, j, s.rate)
	}
	f.optimize(f.load(k, nil))
	s.steps += 2 * len(f.demand) * s.nodes
	chosen := slices.Clone(f.open)
	for _, j := range chosen {
		if !s.held[j][c] {
			s.force(j, c)
		}
	}
	for _, j := range slices.Clone(s.holders[c]) {
		if !slices.Contains(chosen, j) {
			s.force(j, c)
		}
	}
}

func (s *search) force(j, c int) {
	s.enqueue(j)
	s.flip(j, c)
	s.pinned = append(s.pinned, nodeContent{j, c})
}

// pick returns any content that a cache holds, or one of the densest that it does
// not, or None.
func (s *search) pick(j int, held bool, random *rand.Rand) int {
	picked, seen, skip := None, 0, int(random.ExpFloat64()*8)
	for _, it := range s.candidates[j] {
		if s.held[j][it.content] != held {
			continue
		}
		seen++
		if !held && seen > skip {
			return int(it.content)
		} else if held && random.IntN(seen) == 0 {
			picked = int(it.content)
		}
	}
	return picked
}
