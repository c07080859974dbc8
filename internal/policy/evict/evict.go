// Package evict decides what a cache of limited bytes keeps. The live store and
// the simulator share it. It holds keys and sizes, never bodies; it has no
// clock, lock or randomness, so the same calls give the same evictions.
//
// Start with evict.go, which has the cache. config.go lists the policies.
package evict

// Cache tracks the keys in one cache. Used never exceeds the capacity. It is
// not safe for concurrent use.
type Cache[K comparable] struct {
	config        Config
	table         table[K]
	placed, spare area[K] // placed has no order under a policy that ignores placement
	evicted       func(K)
}

// An area is a part of the cache with its own order of eviction.
type area[K comparable] struct {
	order[K]
	used int64
}

// An order ranks the entries of one area.
type order[K comparable] interface {
	// offer records a request for an absent key. It returns the key's request
	// count, and whether the key deserves the eviction of need bytes.
	offer(key K, need int64) (count uint32, ok bool)
	insert(s slot)
	touch(s slot)
	remove(s slot)
	// victim is the next entry to go. The area is not empty.
	victim() slot
}

// New returns an empty cache. It calls evicted, which may be nil and must not
// call back, for each key that the policy drops.
func New[K comparable](config Config, evicted func(K)) (*Cache[K], error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	c := &Cache[K]{config: config, table: newTable[K](), evicted: evicted}
	t := &c.table
	switch config.Policy {
	case LRU:
		c.spare.order = &recency[K]{table: t}
	case LFU:
		c.spare.order = &frequency[K]{table: t}
	case ModifiedLRU:
		c.spare.order = &jumping[K]{jump: config.Jump}
	case Hybrid:
		c.placed.order, c.spare.order = &frequency[K]{table: t}, &jumping[K]{jump: config.Jump}
	default:
		c.placed.order, c.spare.order = &recency[K]{table: t}, &recency[K]{table: t}
	}
	return c, nil
}

// Len returns the number of keys held.
func (c *Cache[K]) Len() int { return c.table.len }

// Used returns the bytes held.
func (c *Cache[K]) Used() int64 { return c.placed.used + c.spare.used }

// PlacedBytes returns the bytes held for placed keys.
func (c *Cache[K]) PlacedBytes() int64 { return c.placed.used }

// Size returns the size of a key, if it is held, without counting a use.
func (c *Cache[K]) Size(key K) (int64, bool) {
	s := c.table.find(key)
	return c.table.at(s).size, s != none
}

// Touch counts a use of key, and reports whether it is held.
func (c *Cache[K]) Touch(key K) bool {
	s := c.table.find(key)
	if s == none {
		return false
	}
	e := c.table.at(s)
	if c.counting() && *e.count() < maxCount {
		*e.count()++
	}
	c.area(e.placed).touch(s)
	return true
}

// Add offers a key after a miss, evicts what must go to make room, and reports
// whether the key is now held. A refusal evicts no other key. Adding a key that
// is held replaces it, so that a refusal removes it.
func (c *Cache[K]) Add(key K, size int64, placed bool) bool {
	c.Remove(key)
	return c.AddNew(key, size, placed)
}

// AddNew is Add for a key that is known not to be held, and saves the search for it.
func (c *Cache[K]) AddNew(key K, size int64, placed bool) bool {
	placed = placed && c.placed.order != nil
	a := c.area(placed)
	limit := c.config.Capacity - c.placed.used
	if placed {
		limit = c.placedLimit()
	}
	if size < 0 || size > limit {
		return false
	}
	count, ok := a.offer(key, size-(limit-a.used))
	if !ok {
		return false
	}
	c.shrink(a, limit-size)
	if placed {
		c.shrink(&c.spare, c.config.Capacity-c.placed.used-size)
	}
	e := entry[K]{key: key, size: size, placed: placed}
	*e.count() = count
	a.insert(c.table.add(e))
	a.used += size
	return true
}

// Remove drops a key without calling evicted, and reports whether it was held.
func (c *Cache[K]) Remove(key K) bool {
	s := c.table.find(key)
	if s != none {
		c.drop(s)
	}
	return s != none
}

// Place applies a new placement to the keys held, in time linear in their
// number. A key that is no longer placed stays until its room is needed.
func (c *Cache[K]) Place(placed func(K) bool) {
	if c.placed.order == nil {
		return
	}
	for s := range c.table.slots() {
		e := c.table.at(s)
		if placed(e.key) == e.placed {
			continue
		}
		from, to := c.area(e.placed), c.area(!e.placed)
		from.remove(s)
		from.used -= e.size
		e.placed = !e.placed
		to.insert(s)
		to.used += e.size
	}
	c.fit()
}

// SetCapacity changes the capacity, and evicts what no longer fits.
func (c *Cache[K]) SetCapacity(bytes int64) {
	c.config.Capacity = max(bytes, 0)
	c.fit()
}

func (c *Cache[K]) counting() bool { return c.config.Policy == LFU || c.config.Policy == Hybrid }

func (c *Cache[K]) area(placed bool) *area[K] {
	if placed {
		return &c.placed
	}
	return &c.spare
}

func (c *Cache[K]) placedLimit() int64 {
	capacity := c.config.Capacity
	if c.config.Policy != Hybrid {
		return capacity
	}
	reserved := c.config.Split * float64(capacity)
	if reserved >= float64(capacity) {
		return 0
	}
	return capacity - int64(reserved)
}

func (c *Cache[K]) fit() {
	c.shrink(&c.placed, c.placedLimit())
	c.shrink(&c.spare, c.config.Capacity-c.placed.used)
}

func (c *Cache[K]) shrink(a *area[K], limit int64) {
	for a.used > limit {
		s := a.victim()
		key := c.table.at(s).key
		c.drop(s)
		if c.evicted != nil {
			c.evicted(key)
		}
	}
}

func (c *Cache[K]) drop(s slot) {
	e := c.table.at(s)
	a := c.area(e.placed)
	a.remove(s)
	a.used -= e.size
	c.table.delete(s)
}
