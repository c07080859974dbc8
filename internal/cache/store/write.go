package store

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"huecache/internal/layout"
)

// writeAttempts bounds the writes of one record, each after making room or
// dropping a disk.
const writeAttempts = 6

var errNoDisk = errors.New("every disk of the store has failed")

// Put stores a record in place of any other with its ID. It keeps meta, and a
// body of up to 32 KiB. It returns nil if the policy refuses the record, and an
// error if no disk takes it.
func (s *Store) Put(id ID, tag Tag, meta, body []byte) (stored *Record, err error) {
	r := newRecord(s.loader, id, meta, body)
	cost := layout.RecordSize(int64(len(meta)), r.Size)
	if cost > maxRecord {
		return nil, fmt.Errorf("a record of %d bytes is larger than the limit of %d", cost, maxRecord)
	}
	key := id.Key()
	next := slot{
		entry:  entry{key: key, label: tag.Label, blocks: uint16(cost / diskBlock), stripe: beingWritten},
		object: cmp.Or(tag.Object, key), sequence: s.writer.nextSequence(),
	}
	s.locks.change(next.key, func() { stored, err = s.writer.put(r, body, next) })
	if err != nil {
		s.writer.writeErrors.Add(1)
	}
	s.index.fitMemory(next.key)
	return stored, err
}

// Delete removes records, and returns how many of them were stored.
func (s *Store) Delete(ids ...ID) (n int) {
	for _, id := range ids {
		if key := id.Key(); s.writer.holds(key) {
			s.locks.change(key, func() {
				if s.writer.removeIf(key, func(entry) bool { return true }) {
					n++
				}
			})
		}
	}
	return n
}

// writer adds records to the disks and removes them.
type writer struct {
	locks  *changeLocks
	index  *index
	ledger *ledger
	disks  *diskSet
	health *diskHealth
	eraser *eraser

	lastWrite            atomic.Int64 // see nextSequence
	damaged, writeErrors atomic.Int64
}

// put offers a record to the policy, and writes it if that accepts. It runs within change.
func (w *writer) put(r *Record, body []byte, next slot) (*Record, error) {
	var admitted bool
	gone := w.ledger.account(func() { admitted = w.ledger.admit(next.entry, next.object) })
	if !admitted {
		w.eraser.eraseAndTrim(gone)
		return nil, nil
	}
	withRoom := w.eraser.erase(gone)
	st := w.disks.choose(withRoom, next.cost())
	for _, d := range gone {
		if d.from != nil && d.from != st {
			d.from.trim(d.from.spareLimit())
		}
	}
	err := errNoDisk
	for attempt := 0; st != nil && attempt < writeAttempts; attempt++ {
		began := st.disk.timesFull.Load()
		err = r.writeTo(st, body, next)
		if err == nil {
			if w.commit(r) {
				return r, nil
			}
			w.eraser.eraseAndTrim([]departure{{entry: r.place, from: st}})
		} else {
			w.health.writeFailed(st.disk, err, next.cost()<<attempt, began)
		}
		if _, wanted := w.index.lookUp(next.key); !wanted {
			return nil, err
		}
		st = w.disks.choose(nil, next.cost())
	}
	w.removeIf(next.key, func(entry) bool { return true })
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
func (w *writer) commit(r *Record) bool {
	sh := w.index.shard(r.place.key)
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

// nextSequence returns the time in Unix nanoseconds, or else more than ever before.
func (w *writer) nextSequence() int64 {
	for now := time.Now().UnixNano(); ; {
		last := w.lastWrite.Load()
		if next := max(now, last+1); w.lastWrite.CompareAndSwap(last, next) {
			return next
		}
	}
}

// holds also waits for a writer whose record was evicted under it, and whose
// slot would otherwise outlive a deletion.
func (w *writer) holds(key uint64) bool {
	lock := w.locks.of(key)
	lock.Lock()
	defer lock.Unlock()
	_, ok := w.index.lookUp(key)
	return ok
}

// removeIf removes a record if it is stored and matches. It runs within change.
func (w *writer) removeIf(key uint64, matches func(entry) bool) (removed bool) {
	w.eraser.eraseAndTrim(w.ledger.account(func() {
		e, ok := w.index.lookUp(key)
		removed = ok && matches(e)
		if removed {
			w.ledger.remove(e, nil)
		}
	}))
	return removed
}

// discard drops a record that could not be read, unless it was replaced meanwhile.
func (w *writer) discard(r *Record, err error) {
	p := r.place
	same := func(e entry) bool { return e.stripe == p.stripe && e.block == p.block && e.check == p.check }
	w.locks.change(p.key, func() {
		if errors.Is(err, errDamaged) && r.stripe.lostWrite(p) {
			err = errLostWrites
		}
		if !r.stripe.disk.failed.Load() && w.removeIf(p.key, same) {
			w.damaged.Add(1)
			w.health.readFailed(r.stripe.disk, err)
		}
	})
}
