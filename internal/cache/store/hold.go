package store

import "bytes"

// Hold keeps a body readable until Release, even if its record is evicted or deleted meanwhile. It
// returns the record to read and to release, or nil if the body is gone. Only damage ends a hold early.
func (r *Record) Hold() *Record {
	if r.small() {
		return r
	}
	current, _ := r.pin(false)
	return current
}

// Release ends a hold.
func (r *Record) Release() {
	if !r.small() {
		r.unpin()
	}
}

// Matches reports whether a body has the record's checksums. That needs no disk, so it holds for a lost record too.
func (r *Record) Matches(body []byte) bool { return int64(len(body)) == r.Size && r.intact(body, 0) }

// pin returns the record through which this one's body can be read, and holds
// its space until unpin. That may be a replacement with the same body, or a record that
// has left the index and that another reader still holds. With sending, sockets may
// refer to the pages of a record in the index from now on.
func (r *Record) pin(sending bool) (current *Record, indexed bool) {
	key := r.place.key
	sh := r.loader.index.shard(key)
	for current = r; ; {
		sh.Lock()
		indexed = current.attached()
		readable := indexed || current.pins > 0
		if readable && current == r {
			r.pins++
		}
		if indexed && sending {
			sh.find(key).sent = true
		}
		sh.Unlock()
		if readable {
			return current, indexed
		}
		current, _ = r.loader.load(key, forRead)
		if current == nil {
			return nil, false
		}
		if current.id != r.id || current.Size != r.Size || !bytes.Equal(current.sums, r.sums) {
			current.unpin()
			return nil, false
		}
	}
}

func (r *Record) unpin() {
	sh := r.loader.index.shard(r.place.key)
	sh.Lock()
	r.pins--
	if r.passing && r.pins == 0 && !r.used && r.attached() {
		sh.detach(r)
	}
	sh.Unlock()
	r.loader.index.fitMemory(r.place.key)
}

func (r *Record) pinned() bool {
	sh := r.loader.index.shard(r.place.key)
	sh.Lock()
	defer sh.Unlock()
	return r.pins > 0
}
