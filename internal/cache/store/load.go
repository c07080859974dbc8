package store

import (
	"bytes"
	"errors"
	"io"
	"slices"

	"huecache/internal/layout"
)

// loader brings records from the disks into memory, once for all who ask at the same time.
type loader struct {
	locks    *changeLocks
	index    *index
	ledger   *ledger
	disks    *diskSet
	writer   *writer
	migrator *migrator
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
func (ld *loader) load(key uint64, why purpose) (*Record, error) {
	sh := ld.index.shard(key)
	for !ld.locks.closed.Load() {
		sh.Lock()
		e, r := sh.find(key), sh.records[key]
		switch {
		case e == nil:
			sh.Unlock()
			return nil, nil
		case e.stripe == beingWritten || e.stripe == inOldFile:
			sh.Unlock()
			var err error
			ld.locks.change(key, func() { err = ld.migrator.migrate(key) })
			if err != nil {
				return nil, err
			}
		case r != nil && !r.loaded:
			sh.Unlock()
			r.loading.Wait()
		default:
			due := why == forUse && ld.index.noteTouch(sh, key)
			if r != nil {
				r.pins++
				sh.Unlock()
			} else {
				r = ld.readRecord(sh, *e, why)
			}
			if due {
				ld.ledger.offerTouches()
			}
			return r, nil
		}
	}
	return nil, nil
}

// readRecord reads a record for all who ask meanwhile. It releases the shard.
func (ld *loader) readRecord(sh *shard, e entry, why purpose) *Record {
	r := &Record{loader: ld, place: e, stripe: ld.disks.stripe(e.stripe), pins: 1}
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
		ld.writer.discard(r, err)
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
	if uint32(f.sum) != r.place.check || f.version != formatVersion ||
		layout.RecordSize(f.meta, f.size) != x.bytes() {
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
