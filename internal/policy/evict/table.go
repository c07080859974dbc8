package evict

import (
	"hash/maphash"
	"iter"
)

// A slot is the index of an entry. Indexes are half the size of pointers, and
// leave the garbage collector nothing to follow.
type slot uint32

// none is the index of an entry that is never used.
const none slot = 0

const (
	maxCount    = 1<<32 - 1
	pageEntries = 256
)

// entry takes 32 bytes with a key of 8.
type entry[K comparable] struct {
	key   K
	size  int64
	chain slot // the next entry of the bucket, or of the free list
	// older and newer are recency's neighbours. The policies that count have no
	// recency, and keep heapIndex and count there.
	older, newer slot
	placed, live bool
}

func (e *entry[K]) heapIndex() *uint32 { return (*uint32)(&e.older) }

// count is the requests, as aged by frequency.
func (e *entry[K]) count() *uint32 { return (*uint32)(&e.newer) }

// table is a chained hash table that stores each key once, which a Go map
// beside a slice of entries would not. It grows by pages, and so copies none.
type table[K comparable] struct {
	seed      maphash.Seed
	pages     []*[pageEntries]entry[K]
	buckets   []slot // a power of two long
	top, free slot
	len       int
}

func newTable[K comparable]() table[K] {
	return table[K]{seed: maphash.MakeSeed(), pages: []*[pageEntries]entry[K]{{}}, buckets: make([]slot, 8)}
}

func (t *table[K]) at(s slot) *entry[K] { return &t.pages[s/pageEntries][s%pageEntries] }

func (t *table[K]) bucket(key K) *slot {
	return &t.buckets[maphash.Comparable(t.seed, key)&uint64(len(t.buckets)-1)]
}

func (t *table[K]) find(key K) slot {
	s := *t.bucket(key)
	for s != none && t.at(s).key != key {
		s = t.at(s).chain
	}
	return s
}

func (t *table[K]) add(e entry[K]) slot {
	t.len++
	if t.len > len(t.buckets) {
		t.buckets = make([]slot, 2*len(t.buckets))
		for s := range t.slots() {
			t.link(s)
		}
	}
	e.live = true
	s := t.free
	if s != none {
		t.free = t.at(s).chain
	} else {
		t.top++
		s = t.top
		if s%pageEntries == 0 {
			t.pages = append(t.pages, new([pageEntries]entry[K]))
		}
	}
	*t.at(s) = e
	t.link(s)
	return s
}

func (t *table[K]) link(s slot) {
	head := t.bucket(t.at(s).key)
	t.at(s).chain, *head = *head, s
}

func (t *table[K]) delete(s slot) {
	link := t.bucket(t.at(s).key)
	for *link != s {
		link = &t.at(*link).chain
	}
	*link = t.at(s).chain
	*t.at(s), t.free = entry[K]{chain: t.free}, s
	t.len--
}

// slots yields the entries in use, in an order that does not depend on the seed.
func (t *table[K]) slots() iter.Seq[slot] {
	return func(yield func(slot) bool) {
		for s := range t.top + 1 {
			if t.at(s).live && !yield(s) {
				return
			}
		}
	}
}
