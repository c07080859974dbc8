package worth

import (
	"math"
	"math/rand/v2"
)

// samples is the number of residents of which the least valuable is the next victim.
const samples = 32

// largeCost bounds the factor by which a large copy's write costs more for each byte; see bid.
const largeCost = 4

// Copy is one object in a cache.
type Copy struct {
	Object uint64
	// Label is the caller's.
	Label uint64
	Size  int64
	// Placed copies are those of a plan. They go only when no other can.
	Placed bool
}

// Cache tracks the copies in one cache. The same calls give the same evictions.
// It is not safe for concurrent use.
type Cache struct {
	// PerRequest says that a value is that of the whole copy, and not of each byte.
	PerRequest bool
	// WriteCost is the Lasting value that a newcomer must bring beyond that of its victims.
	WriteCost float32

	capacity, used int64
	hasEvicted     bool // since it was last half empty
	residents      residents
	random         *rand.Rand
	evicted        func(Copy)
}

// New returns an empty cache. It calls evicted, which must not call back, for
// each copy that it drops.
func New(capacity int64, seed uint64, evicted func(Copy)) *Cache {
	random := rand.New(rand.NewPCG(seed, 0))
	return &Cache{capacity: capacity, residents: newResidents(), random: random, evicted: evicted}
}

// Len counts the copies.
func (c *Cache) Len() int { return c.residents.len }

// Used returns the bytes held.
func (c *Cache) Used() int64 { return c.used }

// At returns one of Len copies, and its value. Only victims move to the end, so a
// walk from the end down, amid other calls, misses at most a few near victims.
func (c *Cache) At(i int, now Time) (Copy, Fading) {
	r := c.residents.at(i)
	return r.copy(), r.value.Times(Decay(now - r.at))
}

// Find returns a copy and its value, if it is held.
func (c *Cache) Find(object uint64, now Time) (Copy, Fading, bool) {
	i, _ := c.residents.search(object)
	if i < 0 {
		return Copy{}, Fading{}, false
	}
	held, value := c.At(i, now)
	return held, value, true
}

// Has reports whether an object is held.
func (c *Cache) Has(object uint64) bool { return c.residents.find(object) != nil }

// Size returns the bytes held of an object, and whether it is held.
func (c *Cache) Size(object uint64) (int64, bool) {
	if r := c.residents.find(object); r != nil {
		return r.size, true
	}
	return 0, false
}

// SetValue replaces the value of a copy, if it is held.
func (c *Cache) SetValue(object uint64, value Fading, now Time) {
	if r := c.residents.find(object); r != nil {
		r.value, r.at = value, now
	}
}

// Place applies a new plan to the copies held.
func (c *Cache) Place(placed func(Copy) bool) {
	for i := range c.residents.len {
		r := c.residents.at(i)
		r.place(placed(r.copy()))
	}
}

// Admit offers a copy that is not held. Anything enters a cache that is still filling. After
// that a copy must pay for being written: it enters if it is worth WriteCost more than the
// copies that must go for it, now or, where it fits a gap, next. A refusal evicts nothing.
func (c *Cache) Admit(newcomer Copy, value Fading, now Time) bool {
	r := resident{object: newcomer.Object, label: newcomer.Label, size: newcomer.Size, value: value, at: now}
	r.place(newcomer.Placed)
	bid := c.bid(&r, now)
	fits := c.used+r.size <= c.capacity
	if fits && !newcomer.Placed && c.isCrowded() && bid <= c.nextVictim(now) {
		return false
	}
	if r.size > c.capacity || !c.makeRoom(c.capacity-r.size, bid, c.residents.len, now) {
		return false
	}
	c.push(r)
	return true
}

// Restore adds a copy that is written already, of no known value. It enters if there is room, or a plan wants it.
func (c *Cache) Restore(written Copy, now Time) bool {
	if written.Placed || c.used+written.Size > c.capacity {
		return c.Admit(written, Fading{}, now)
	}
	c.push(resident{object: written.Object, label: written.Label, size: written.Size, at: now})
	return true
}

func (c *Cache) push(r resident) {
	c.residents.push(r)
	c.used += r.size
}

// Grow offers more bytes of a copy that is held, on the terms of Admit. Fewer are never refused.
func (c *Cache) Grow(object uint64, bytes int64, now Time) bool {
	i, _ := c.residents.search(object)
	last := c.residents.len - 1
	if c.residents.at(i).size+bytes > c.capacity && bytes > 0 {
		return false
	}
	if bytes > 0 && c.used+bytes > c.capacity {
		c.residents.swap(i, last) // out of the victims' way
		if !c.makeRoom(c.capacity-bytes, c.bid(c.residents.at(last), now), last, now) {
			return false
		}
	}
	c.residents.find(object).size += bytes
	c.used += bytes
	return true
}

// Relabel changes the label of a copy that is held.
func (c *Cache) Relabel(object, label uint64, placed bool) {
	r := c.residents.find(object)
	r.label = label
	r.place(placed)
}

// SetCapacity changes the capacity, and evicts what no longer fits.
func (c *Cache) SetCapacity(bytes int64, now Time) {
	c.hasEvicted = c.hasEvicted && bytes <= c.capacity
	c.capacity = max(bytes, 0)
	c.makeRoom(c.capacity, math.Inf(1), c.residents.len, now)
}

// Remove drops a copy without calling evicted, and returns it if it was held.
func (c *Cache) Remove(object uint64) (Copy, bool) {
	i, _ := c.residents.search(object)
	if i < 0 {
		return Copy{}, false
	}
	c.residents.swap(i, c.residents.len-1)
	gone := c.residents.pop()
	c.used -= gone.Size
	return gone, true
}

// Threshold returns about the Lasting value that a newcomer of the usual size must pass.
func (c *Cache) Threshold(now Time) float32 {
	n := int64(c.residents.len)
	if n == 0 || !c.isCrowded() && c.capacity-c.used > c.used/n {
		return 0
	}
	least := c.nextVictim(now)
	if c.PerRequest {
		least *= float64(c.used / n)
	}
	return float32(min(least+float64(c.WriteCost), math.MaxFloat32))
}

// placedRank lifts placed copies above all others, and keeps their order.
const placedRank = 1e90

func (c *Cache) rank(r *resident, now Time, horizon *Fading) float64 {
	rank := float64(r.value.Times(Decay(now - r.at)).Times(*horizon).Sum())
	if c.PerRequest {
		rank /= float64(max(r.size, 1))
	}
	if r.placed() {
		rank = (rank + math.SmallestNonzeroFloat32) * placedRank
	}
	return rank
}

// bid is the rank with which a copy asks for room: its value less the cost of writing it. A
// plan has weighed that cost already. A value follows from counts alone, but in real logs a large
// object is asked for again less often than a small one with the same counts, so it pays more.
func (c *Cache) bid(r *resident, now Time) float64 {
	rank := c.rank(r, now, &lasting)
	if r.placed() {
		return rank
	}
	usual := float64(c.used+1) / float64(c.residents.len+1)
	cost := float64(c.WriteCost) * min(max(math.Sqrt(float64(r.size)/usual), 1), largeCost)
	if c.PerRequest {
		cost /= float64(max(r.size, 1))
	}
	return rank - cost
}

// isCrowded reports whether the free room is only what evictions have left over.
func (c *Cache) isCrowded() bool {
	c.hasEvicted = c.hasEvicted && c.used > c.capacity/2
	return c.hasEvicted
}

// nextVictim returns about the rank of the copy that would go next.
func (c *Cache) nextVictim(now Time) float64 {
	victim, _ := c.sample(c.residents.len, now)
	return c.rank(c.residents.at(victim), now, &lasting)
}

// makeRoom evicts from the first n residents until at most limit bytes are used,
// provided that the bytes which go rank below threshold on average.
func (c *Cache) makeRoom(limit int64, threshold float64, n int, now Time) bool {
	left, gain := n, 0.0 // the victims gather behind left
	for need := c.used - limit; need > 0; need -= c.residents.at(left).size {
		victim, _ := c.sample(left, now)
		least := c.rank(c.residents.at(victim), now, &lasting)
		gain += (threshold - least) * float64(max(1, min(need, c.residents.at(victim).size)))
		if gain <= 0 {
			return false
		}
		left--
		c.residents.swap(victim, left)
	}
	for i := n - 1; i >= left; i-- {
		gone, _ := c.Remove(c.residents.at(i).object)
		c.hasEvicted = true
		c.evicted(gone)
	}
	return true
}

// sample returns the least valuable of some of the first n residents.
func (c *Cache) sample(n int, now Time) (victim int, least float64) {
	least = math.Inf(1)
	for k := range min(n, samples) {
		if n > samples {
			k = c.random.IntN(n)
		}
		if rank := c.rank(c.residents.at(k), now, &imminent); rank < least {
			victim, least = k, rank
		}
	}
	return victim, least
}
