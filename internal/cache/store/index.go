package store

import (
	"iter"
	"math/bits"
	"math/rand/v2"
	"sync"
)

const (
	shards      = 64
	pageEntries = 256
	slabPages   = 128

	// Two stripe numbers stand for records that are in no stripe.
	beingWritten = 255
	inOldFile    = 254 // the entry then has its directory as block, and its place in oldFiles as slot
)

// entry is all that memory holds for most records: 32 bytes, with no pointer.
type entry struct {
	key   uint64
	label Label
	block uint32 // where the record starts in its stripe
	slot  uint32 // where the stripe's index file describes it
	// check is a part of the trailer's checksum. It tells the record from an older
	// one with the same ID that a lost write has left in its place.
	check  uint32
	blocks uint16
	stripe uint8
	sent   bool // a socket may refer to the record's pages
}

func (e entry) cost() int64    { return int64(e.blocks) * diskBlock }
func (e entry) extent() extent { return extent{e.block, uint32(e.blocks)} }

// shard is the part of the index for some keys.
type shard struct {
	sync.Mutex
	table
	memory
	touched []touch
	_       [64]byte // keeps the next shard's lock on another cache line
}

func (s *Store) shard(key uint64) *shard { return &s.index[key%shards] }

func (s *Store) lookUp(key uint64) (entry, bool) {
	sh := s.shard(key)
	sh.Lock()
	defer sh.Unlock()
	if e := sh.find(key); e != nil {
		return *e, true
	}
	return entry{}, false
}

// entries yields a copy of each entry. No shard is locked during a yield.
func (s *Store) entries() iter.Seq[entry] {
	return func(yield func(entry) bool) {
		var copies []entry
		for i := range s.index {
			sh := &s.index[i]
			sh.Lock()
			copies = sh.appendAll(copies[:0])
			sh.Unlock()
			for _, e := range copies {
				if !yield(e) {
					return
				}
			}
		}
	}
}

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

// newPage needs the ledger's lock.
func (s *Store) newPage() *page {
	if len(s.ledger.slab) == 0 {
		s.ledger.slab = newSlab(s)[:]
	}
	p := &s.ledger.slab[0]
	s.ledger.slab = s.ledger.slab[1:]
	return p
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
