package store

import (
	"math/bits"
	"math/rand/v2"
)

// table is a chained hash table. It grows by pages, so it has no spare capacity
// and never copies its entries. Position 0 is unused, and ends each chain.
type table struct {
	pages      []*page
	buckets    []uint32 // for one or two entries each
	multiplier uint64   // random, so that no client can choose keys for one bucket
	top, free  uint32
	len        int
}

type page struct {
	entries [pageEntries]entry
	next    [pageEntries]uint32
}

func (t *table) at(i uint32) *entry    { return &t.pages[i/pageEntries].entries[i%pageEntries] }
func (t *table) next(i uint32) *uint32 { return &t.pages[i/pageEntries].next[i%pageEntries] }

func (t *table) bucket(key uint64) *uint32 {
	i, _ := bits.Mul64(key*t.multiplier, uint64(len(t.buckets)))
	return &t.buckets[i]
}

// link returns the word that holds a key's position, which is 0 if it is absent.
func (t *table) link(key uint64) *uint32 {
	link := t.bucket(key)
	for *link != 0 && t.at(*link).key != key {
		link = t.next(*link)
	}
	return link
}

func (t *table) find(key uint64) *entry {
	if t.len == 0 {
		return nil
	}
	if i := *t.link(key); i != 0 {
		return t.at(i)
	}
	return nil
}

// add takes an entry whose key is absent. It stays where it is put.
func (t *table) add(e entry, newPage func() *page) *entry {
	t.len++
	if t.len > 2*len(t.buckets) {
		t.grow(2 * len(t.buckets))
	}
	i := t.free
	if i != 0 {
		t.free = *t.next(i)
	} else {
		t.top++
		i = t.top
		if int(i/pageEntries) == len(t.pages) {
			t.pages = append(t.pages, newPage())
		}
	}
	*t.at(i) = e
	t.chain(i)
	return t.at(i)
}

func (t *table) chain(i uint32) {
	head := t.bucket(t.at(i).key)
	*t.next(i), *head = *head, i
}

func (t *table) grow(buckets int) {
	t.buckets, t.multiplier = make([]uint32, max(8, buckets)), rand.Uint64()|1
	for i := uint32(1); i <= t.top; i++ {
		if t.at(i).blocks != 0 {
			t.chain(i)
		}
	}
}

// delete takes a key that is present.
func (t *table) delete(key uint64) {
	link := t.link(key)
	i := *link
	*link = *t.next(i)
	*t.at(i), *t.next(i), t.free = entry{}, t.free, i
	t.len--
}

func (t *table) appendAll(to []entry) []entry {
	for i := uint32(1); i <= t.top; i++ {
		if e := t.at(i); e.blocks != 0 {
			to = append(to, *e)
		}
	}
	return to
}
