package store

import (
	"cmp"
	"slices"
)

// Get returns a record, or nil if it is absent or damaged, and counts a use. A
// marked record's body has been checked, and another's is as it is read.
func (s *Store) Get(id ID) *Record {
	r := s.Resident(id)
	if r == nil {
		r, _ = s.loader.load(id.Key(), forUse)
		if r == nil {
			return nil
		}
		defer r.unpin()
		if r.id != id {
			return nil
		}
	}
	if epoch := r.stripe.pages.epoch(); r.place.label&Mark != 0 && !r.small() && r.checked.Load() != epoch {
		if r.Check(0, r.Size) != nil {
			return nil
		}
		r.checked.Store(epoch)
	}
	return r
}

// Resident is Get for the records whose description is in memory. It does no I/O.
func (s *Store) Resident(id ID) *Record {
	key := id.Key()
	sh := s.index.shard(key)
	sh.Lock()
	r := sh.records[key]
	if r == nil || !r.loaded || r.id != id {
		sh.Unlock()
		return nil
	}
	r.used = true
	due := s.index.noteTouch(sh, key)
	sh.Unlock()
	if due {
		s.ledger.offerTouches()
	}
	return r
}

// Scan reads the meta of each marked record, without counting a use. It stops
// at the first one that is not damaged and cannot be read.
func (s *Store) Scan(visit func(id ID, meta []byte)) error {
	type position struct{ key, order uint64 }
	var marked []position
	for e := range s.index.entries() {
		if e.label&Mark != 0 {
			marked = append(marked, position{e.key, uint64(e.block)<<8 | uint64(e.stripe)})
		}
	}
	slices.SortFunc(marked, func(a, b position) int { return cmp.Compare(a.order, b.order) })
	for _, p := range marked {
		r, err := s.loader.load(p.key, forScan)
		if err != nil {
			return err
		}
		if r != nil {
			r.unpin()
			visit(r.id, r.Meta)
		}
	}
	return nil
}

// Meta returns the description of the record with a key, or nil. It counts no use.
// An error says that the record may be there, and cannot be read for now.
func (s *Store) Meta(key uint64) ([]byte, error) {
	r, err := s.loader.load(key, forScan)
	if r == nil {
		return nil, err
	}
	r.unpin()
	return r.Meta, nil
}
