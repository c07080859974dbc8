package solver

import (
	"context"
	"math"
	"slices"
)

// pricing searches for a price of room at each cache under which the contents,
// each choosing its holders alone, just fill the caches. These prices minimise
// the Lagrangian dual of the capacities.
type pricing struct {
	*instance
	ranked []int
	// sample stands for the ranked contents where they are too many to visit at
	// every price.
	sample []sampled
	// level is the density at which one copy of everything denser fills the caches.
	level float64
	// steps is the rows times nodes of the contents down to that density.
	steps float64
	// rate is the cost of moving a unit of size.
	rate float64
}

type sampled struct {
	content         int
	density, weight float64
}

// sampleSteps is what one visit of the sample may cost, in rows times nodes. A
// larger problem can afford more, as it takes longer anyway.
func (in *instance) sampleSteps() float64 {
	return min(1.8e6, max(1e6, float64(len(in.demand))*float64(in.nodes)/20))
}

func newPricing(in *instance) *pricing {
	m := &pricing{instance: in, ranked: in.contenders(in.ranking(), math.Inf(1))}
	densityOf := func(k int) float64 { return density(in.worth(k), in.size(k)) }
	head := in.contenders(m.ranked, 1)
	room := 0.0
	for _, j := range in.caches {
		room += in.capacity(j)
	}
	for _, k := range head {
		if in.size(k) > 0 && room >= 0 {
			m.level, room = densityOf(k), room-in.size(k)
		}
	}
	// A content is sampled in proportion to the room that it may take.
	bulk := func(k int) float64 {
		return in.size(k) * max(1, min(float64(len(in.rows(k))), densityOf(k)/m.level/8))
	}
	total := 0.0
	for _, k := range head {
		if in.size(k) > 0 {
			total, m.steps = total+bulk(k), m.steps+float64(len(in.rows(k))*in.nodes)
		}
	}
	stride, passed := 0.0, 0.0
	if m.steps > in.sampleSteps() {
		stride = total / float64(len(head)) * m.steps / in.sampleSteps()
	}
	for _, k := range m.ranked {
		if in.size(k) == 0 {
			continue
		}
		share := min(1, bulk(k)/stride)
		if share == 1 {
			m.sample = append(m.sample, sampled{k, densityOf(k), 1})
			continue
		}
		passed += share
		if passed >= 0.5 {
			m.sample = append(m.sample, sampled{k, densityOf(k), 1 / share})
			passed--
		}
	}
	return m
}

// lowest is the least price at any cache. No content less dense is worth a copy.
func (m *pricing) lowest(prices []float64) float64 {
	least := math.Inf(1)
	for _, j := range m.caches {
		least = min(least, prices[j])
	}
	return least
}

// choose finds a content's best holders at the fees in f and the cost of moving,
// and returns their utility less both.
func (m *pricing) choose(f *facility, k int) float64 {
	var from []int
	if m.rate > 0 {
		for _, j := range m.caches {
			f.fee[j] += m.moveFee(k, j, m.rate)
		}
	}
	if m.Current != nil {
		for _, j := range m.Current[k] {
			if !math.IsInf(f.fee[j], 1) && len(from) < m.maxCopies() && !slices.Contains(from, j) {
				from = append(from, j)
			}
		}
	}
	return f.optimize(f.load(k, from))
}

// dual estimates the dual function, and returns the size wanted at each node.
func (m *pricing) dual(ctx context.Context, prices []float64) (value float64, wanted []float64) {
	lowest := m.lowest(prices)
	n, _ := slices.BinarySearchFunc(m.sample, lowest, func(s sampled, price float64) int {
		return byFallingKey(keyed{key: s.density}, keyed{key: price})
	})
	sums := sumOver(ctx, m.instance, n, m.nodes+1, func(f *facility, i int, sum []float64) {
		s := m.sample[i]
		f.charge(s.content, prices)
		sum[m.nodes] += s.weight * m.choose(f, s.content)
		for _, j := range f.open {
			sum[j] += s.weight * m.size(s.content)
		}
	})
	return sums[m.nodes] + m.roomPrice(prices), sums[:m.nodes]
}

// roomPrice is the price of all the room.
func (m *pricing) roomPrice(prices []float64) (sum float64) {
	for _, j := range m.caches {
		sum += prices[j] * m.capacity(j)
	}
	return sum
}

// trials is the number of prices to try: more for more caches, and fewer where a
// trial is slow.
func (m *pricing) trials(effort float64) int {
	affordable := math.Sqrt(m.sampleSteps()) / 5 * max(1, m.sampleSteps()/(m.steps+1))
	return int(min(40+6*float64(len(m.caches)), 400, affordable) * math.Sqrt(min(effort, 16)))
}

// findPrices returns the best prices met in a number of trials.
func (m *pricing) findPrices(ctx context.Context, trials int) []float64 {
	prices := make([]float64, m.nodes)
	total := 0.0
	for _, s := range m.sample {
		total += s.weight * m.size(s.content)
	}
	// A cache that can hold everything has no price.
	tight := slices.DeleteFunc(slices.Clone(m.caches), func(j int) bool { return m.capacity(j) >= total })
	if len(tight) == 0 {
		return prices
	}
	// The search is over multiples of the level, and mirrors at 0.
	set := func(x []float64) {
		for i, j := range tight {
			prices[j] = math.Abs(x[i]) * m.level
		}
	}
	set(minimize(ctx, slices.Repeat([]float64{1}, len(tight)), trials, func(x, slope []float64) float64 {
		set(x)
		value, wanted := m.dual(ctx, prices)
		for i, j := range tight {
			slope[i] = (m.capacity(j) - wanted[j]) * math.Copysign(m.level, x[i])
		}
		return value
	}))
	return prices
}
