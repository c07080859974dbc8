package store

import (
	"iter"
	"sync"
	"sync/atomic"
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

// index finds a record's entry by its key, and its copy in memory if it has one.
// Each shard has a lock of its own, which is the only lock that a hit takes.
type index struct {
	shards  [shards]shard
	touches touchLog
	slab    []page // for the shards to grow into; the ledger's lock guards it

	memoryBytes atomic.Int64
	memoryLimit int64
}

func (ix *index) shard(key uint64) *shard { return &ix.shards[key%shards] }

func (ix *index) lookUp(key uint64) (entry, bool) {
	sh := ix.shard(key)
	sh.Lock()
	defer sh.Unlock()
	if e := sh.find(key); e != nil {
		return *e, true
	}
	return entry{}, false
}

// entries yields a copy of each entry. No shard is locked during a yield.
func (ix *index) entries() iter.Seq[entry] {
	return func(yield func(entry) bool) {
		var copies []entry
		for i := range ix.shards {
			sh := &ix.shards[i]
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

func (ix *index) insert(e entry) *entry {
	sh := ix.shard(e.key)
	sh.Lock()
	defer sh.Unlock()
	return sh.add(e, ix.newPage)
}

// newPage needs the ledger's lock.
func (ix *index) newPage() *page {
	if len(ix.slab) == 0 {
		ix.slab = newSlab(ix)[:]
	}
	p := &ix.slab[0]
	ix.slab = ix.slab[1:]
	return p
}
