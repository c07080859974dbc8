package store

import "math/rand/v2"

const (
	// recordOverhead estimates the memory of a Record, and viewOverhead that of
	// what the caller decodes from its meta.
	recordOverhead = 320
	viewOverhead   = 1216
)

// memory is a shard's records in memory, in a ring that gives each a second
// chance. A record in it is the only one through which its bytes on disk are read.
type memory struct {
	records map[uint64]*Record
	oldest  *Record
}

// attach makes a record the one in memory for its key. The shard is locked.
func (sh *shard) attach(r *Record) {
	if sh.records == nil {
		sh.records = map[uint64]*Record{}
	}
	sh.records[r.place.key] = r
	if sh.oldest == nil {
		sh.oldest, r.older, r.newer = r, r, r
		return
	}
	r.older, r.newer = sh.oldest.older, sh.oldest
	r.older.newer, r.newer.older = r, r
}

func (r *Record) attached() bool { return r.newer != nil }

// charge counts an attached record's memory. The shard is locked.
func (r *Record) charge() {
	r.charged = int64(recordOverhead + cap(r.body) + cap(r.sums))
	if len(r.Meta) > 0 {
		r.charged += int64(viewOverhead + 3*len(r.Meta))
	}
	r.loader.index.memoryBytes.Add(r.charged)
}

func (sh *shard) detach(r *Record) {
	delete(sh.records, r.place.key)
	if r.newer == r {
		sh.oldest = nil
	} else if sh.oldest == r {
		sh.oldest = r.newer
	}
	r.older.newer, r.newer.older = r.newer, r.older
	r.older, r.newer = nil, nil
	r.loader.index.memoryBytes.Add(-r.charged)
}

// fitMemory drops records from memory until the rest fit or are being read. It
// starts in the shard that has grown, so the shards keep their sizes.
func (ix *index) fitMemory(grown uint64) {
	over := func() bool { return ix.memoryBytes.Load() > ix.memoryLimit }
	if !over() {
		return
	}
	ix.shard(grown).shrink(over, 1)
	for i, start := uint64(0), rand.Uint64(); i < shards && over(); i++ {
		ix.shard(start+i).shrink(over, 0)
	}
}

func (sh *shard) shrink(over func() bool, keep int) {
	sh.Lock()
	defer sh.Unlock()
	for steps := 2 * len(sh.records); steps > 0 && len(sh.records) > keep && over(); steps-- {
		if r := sh.oldest; r.used || r.pins > 0 {
			r.used, sh.oldest = false, r.newer
		} else {
			sh.detach(r)
		}
	}
}
