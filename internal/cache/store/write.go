package store

import (
	"cmp"
	"errors"
	"fmt"
	"time"
)

// writeAttempts bounds the writes of one record, each after making room or
// dropping a disk.
const writeAttempts = 6

var errNoDisk = errors.New("every disk of the store has failed")

// Put stores a record in place of any other with its ID. It keeps meta, and a
// body of up to 32 KiB. It returns nil if the policy refuses the record, and an
// error if no disk takes it.
func (s *Store) Put(id ID, tag Tag, meta, body []byte) (stored *Record, err error) {
	r := s.newRecord(id, meta, body)
	cost := Cost(int64(len(meta)), r.Size)
	if cost > maxRecord {
		return nil, fmt.Errorf("a record of %d bytes is larger than the limit of %d", cost, maxRecord)
	}
	key := id.Key()
	next := slot{
		entry:  entry{key: key, label: tag.Label, blocks: uint16(cost / diskBlock), stripe: beingWritten},
		object: cmp.Or(tag.Object, key), sequence: s.nextSequence(),
	}
	s.change(next.key, func() { stored, err = s.put(r, body, next) })
	if err != nil {
		s.writeErrors.Add(1)
	}
	s.fitMemory(next.key)
	return stored, err
}

func (s *Store) put(r *Record, body []byte, next slot) (*Record, error) {
	var admitted bool
	gone := s.account(func(*ledger) { admitted = s.admit(next.entry, next.object) })
	if !admitted {
		s.eraseAndTrim(gone)
		return nil, nil
	}
	st, err := s.choose(s.erase(gone), next.cost()), errNoDisk
	for _, d := range gone {
		if d.from != nil && d.from != st {
			d.from.trim(d.from.spareLimit())
		}
	}
	for attempt := 0; st != nil && attempt < writeAttempts; attempt++ {
		began := st.disk.fills.Load()
		err = r.writeTo(st, body, next)
		if err == nil {
			if s.commit(r) {
				return r, nil
			}
			s.eraseAndTrim([]departure{{entry: r.place, from: st}})
		} else {
			s.writeFailed(st.disk, err, next.cost()<<attempt, began)
		}
		if _, wanted := s.lookUp(next.key); !wanted {
			return nil, err
		}
		st = s.choose(nil, next.cost())
	}
	s.removeIf(next.key, func(entry) bool { return true })
	return nil, err
}

func (r *Record) writeTo(st *stripe, body []byte, next slot) (err error) {
	epoch := st.pages.epoch()
	r.place, err = st.write(r, body, next)
	r.stripe = st
	r.trust.Store(0)
	r.passed(epoch, 0, r.Size)
	r.checked.Store(epoch)
	return err
}

// commit shows a written record to readers, unless it was evicted meanwhile or
// its disk has failed.
func (s *Store) commit(r *Record) bool {
	sh := s.shard(r.place.key)
	sh.Lock()
	defer sh.Unlock()
	e := sh.find(r.place.key)
	if e == nil || r.stripe.disk.failed.Load() {
		return false
	}
	*e, r.loaded = r.place, true
	sh.attach(r)
	r.charge()
	return true
}

// choose returns the stripe for a new record: the one that has just had room
// made in it, or else one of the emptiest disk.
func (s *Store) choose(roomy *stripe, cost int64) *stripe {
	if roomy != nil && !roomy.disk.failed.Load() && roomy.disk.room() >= cost && roomy.balanced() {
		return roomy
	}
	var best *disk
	for d := range s.working() {
		if best == nil || d.emptiness(cost) > best.emptiness(cost) {
			best = d
		}
	}
	if best == nil {
		return nil
	}
	return best.nextStripe()
}

// nextSequence returns the time in Unix nanoseconds, or else more than ever before.
func (s *Store) nextSequence() int64 {
	for now := time.Now().UnixNano(); ; {
		last := s.lastWrite.Load()
		if next := max(now, last+1); s.lastWrite.CompareAndSwap(last, next) {
			return next
		}
	}
}

// Delete removes records, and returns how many of them were stored.
func (s *Store) Delete(ids ...ID) (n int) {
	for _, id := range ids {
		if key := id.Key(); s.holds(key) {
			s.change(key, func() {
				if s.removeIf(key, func(entry) bool { return true }) {
					n++
				}
			})
		}
	}
	return n
}

// holds also waits for a writer whose record was evicted under it, and whose
// slot would otherwise outlive a deletion.
func (s *Store) holds(key uint64) bool {
	lock := s.writer(key)
	lock.Lock()
	defer lock.Unlock()
	_, ok := s.lookUp(key)
	return ok
}

// removeIf removes a record if it is stored and matches. It runs within change.
func (s *Store) removeIf(key uint64, matches func(entry) bool) (removed bool) {
	s.eraseAndTrim(s.account(func(*ledger) {
		e, ok := s.lookUp(key)
		removed = ok && matches(e)
		if removed {
			s.remove(e, nil)
		}
	}))
	return removed
}

// discard drops a record that could not be read, unless it was replaced meanwhile.
func (s *Store) discard(r *Record, err error) {
	p := r.place
	same := func(e entry) bool { return e.stripe == p.stripe && e.block == p.block && e.check == p.check }
	s.change(p.key, func() {
		if errors.Is(err, errDamaged) && r.stripe.lostWrite(p) {
			err = errLostWrites
		}
		if !r.stripe.disk.failed.Load() && s.removeIf(p.key, same) {
			s.damaged.Add(1)
			s.readFailed(r.stripe.disk, err)
		}
	})
}
