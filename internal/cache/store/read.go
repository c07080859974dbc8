package store

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"slices"
)

// Get returns a record, or nil if it is absent or damaged, and counts a use. A
// marked record's body has been checked, and another's is as it is read.
func (s *Store) Get(id ID) *Record {
	r := s.Resident(id)
	if r == nil {
		r, _ = s.load(id.Key(), forUse)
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
	sh := s.shard(key)
	sh.Lock()
	r := sh.records[key]
	if r == nil || !r.loaded || r.id != id {
		sh.Unlock()
		return nil
	}
	r.used = true
	due := s.noteTouch(sh, key)
	sh.Unlock()
	if due {
		s.offerTouches()
	}
	return r
}

// purpose says why a record is loaded.
type purpose int

const (
	forUse  purpose = iota // the policy hears of it
	forRead                // of a record that was counted already
	forScan                // it is not worth memory
)

// load returns the record of a key, pinned, or nil if it is absent or damaged.
// An error says that it may be there, and cannot be read for now.
func (s *Store) load(key uint64, why purpose) (*Record, error) {
	sh := s.shard(key)
	for !s.closed.Load() {
		sh.Lock()
		e, r := sh.find(key), sh.records[key]
		switch {
		case e == nil:
			sh.Unlock()
			return nil, nil
		case e.stripe == beingWritten || e.stripe == inOldFile:
			sh.Unlock()
			var err error
			s.change(key, func() { err = s.migrate(key) })
			if err != nil {
				return nil, err
			}
		case r != nil && !r.loaded:
			sh.Unlock()
			r.loading.Wait()
		default:
			due := why == forUse && s.noteTouch(sh, key)
			if r != nil {
				r.pins++
				sh.Unlock()
			} else {
				r = s.readRecord(sh, *e, why)
			}
			if due {
				s.offerTouches()
			}
			return r, nil
		}
	}
	return nil, nil
}

// readRecord reads a record for all who ask meanwhile. It releases the shard.
func (s *Store) readRecord(sh *shard, e entry, why purpose) *Record {
	r := &Record{store: s, place: e, stripe: s.stripe(e.stripe), pins: 1}
	r.loading.Add(1)
	defer r.loading.Done()
	sh.attach(r)
	sh.Unlock()
	if x := e.extent(); why == forUse && e.label&Mark != 0 && x.bytes() > segmentSize+diskBlock {
		r.stripe.pages.prefetch(x.offset(), x.offset()+x.bytes()) // Get will check it all; this makes one seek of two
	}
	err := r.readTrailer()
	sh.Lock()
	if err != nil {
		r.pins--
	}
	if r.attached() {
		r.loaded = err == nil
		if r.loaded {
			r.charge()
		} else {
			sh.detach(r)
		}
		r.passing = why == forScan
	}
	sh.Unlock()
	if err != nil {
		s.discard(r, err)
		return nil
	}
	return r
}

// readTrailer reads and checks the trailer, and a small body with it.
func (r *Record) readTrailer() error {
	x := r.place.extent()
	buffer, done := r.stripe.disk.startRead()
	defer done()
	readEnd := func(n int64) ([]byte, error) {
		data := slices.Grow(buffer[:0], int(n))[:n]
		return data, r.stripe.read(data, x.offset()+x.bytes()-n)
	}
	first := x.bytes()
	if first > segmentSize+diskBlock {
		first = 2 * diskBlock
	}
	data, err := readEnd(first)
	if err != nil {
		return err
	}
	f := footerOf(data)
	if uint32(f.sum) != r.place.check || f.version != formatVersion || Cost(f.meta, f.size) != x.bytes() {
		return errDamaged
	}
	needed := f.trailerSize()
	if f.size <= segmentSize {
		needed = x.bytes()
	}
	if needed > first {
		data, err = readEnd(needed)
		if err != nil {
			return err
		}
	}
	if !r.takeTrailer(f, data) || r.id.Key() != r.place.key || r.small() && !r.intact(data[:r.Size], 0) {
		return errDamaged
	}
	if r.small() {
		r.body = bytes.Clone(data[:r.Size])
	}
	return nil
}

func (st *stripe) read(p []byte, offset int64) error {
	_, err := st.data.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		return errDamaged
	}
	return err
}

// pin returns the record through which this one's body can be read, and holds
// its space until unpin. That may be a replacement with the same body, or a record that
// has left the index and that another reader still holds. With sending, sockets may
// refer to the pages of a record in the index from now on.
func (r *Record) pin(sending bool) (current *Record, indexed bool) {
	s, key := r.store, r.place.key
	sh := s.shard(key)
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
		current, _ = s.load(key, forRead)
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
	sh := r.store.shard(r.place.key)
	sh.Lock()
	r.pins--
	if r.passing && r.pins == 0 && !r.used && r.attached() {
		sh.detach(r)
	}
	sh.Unlock()
	r.store.fitMemory(r.place.key)
}

func (r *Record) pinned() bool {
	sh := r.store.shard(r.place.key)
	sh.Lock()
	defer sh.Unlock()
	return r.pins > 0
}

// Scan reads the meta of each marked record, without counting a use. It stops
// at the first one that is not damaged and cannot be read.
func (s *Store) Scan(visit func(id ID, meta []byte)) error {
	type position struct{ key, order uint64 }
	var marked []position
	for e := range s.entries() {
		if e.label&Mark != 0 {
			marked = append(marked, position{e.key, uint64(e.block)<<8 | uint64(e.stripe)})
		}
	}
	slices.SortFunc(marked, func(a, b position) int { return cmp.Compare(a.order, b.order) })
	for _, p := range marked {
		r, err := s.load(p.key, forScan)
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
