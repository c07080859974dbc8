package store

import "huecache/internal/layout"

// A segment that has passed its checksum is trusted, and read unchecked, for as
// long as its bytes cannot have changed: its pages have stayed in the kernel's
// memory, and no other program has opened the file. A record's trust is the
// stripe's epoch in the high half, and a bit for each such segment in the low.
const maxTrusted = 32 * segmentSize

// exclusive reports whether an epoch is one in which only the store has the file open.
func exclusive(epoch uint32) bool { return epoch != 0 && epoch%2 == 0 }

func segmentBits(from, to int64) uint64 { return 1<<layout.Segments(to) - 1<<(from/segmentSize) }

// passed notes that the segments under a span were right during an epoch.
func (r *Record) passed(epoch uint32, from, to int64) {
	for exclusive(epoch) && r.Size <= maxTrusted {
		old := r.trust.Load()
		next := uint64(epoch)<<32 | segmentBits(from, to)
		if uint32(old>>32) == epoch {
			next |= old
		}
		if r.trust.CompareAndSwap(old, next) {
			return
		}
	}
}

// trusted reports whether a span of a pinned record needs no check. Where it must
// come from the disk, this starts the read, and goes on up to ahead.
func (r *Record) trusted(from, to, ahead int64) bool {
	pages, base := r.stripe.pages, r.place.extent().offset()
	if !pages.cached(base+from, base+to) {
		// In this order: whoever finds the pages cached again must find no trust.
		r.trust.Store(0)
		pages.prefetch(base+from/segmentSize*segmentSize, base+min(layout.Segments(ahead)*segmentSize, r.Size))
		return false
	}
	trust, epoch, wanted := r.trust.Load(), pages.epoch(), segmentBits(from, to)
	return r.Size <= maxTrusted && exclusive(epoch) && uint32(trust>>32) == epoch && trust&wanted == wanted
}

// Check returns ErrGone unless the body's bytes from from up to to are stored
// and right. It reads only what is not trusted.
func (r *Record) Check(from, to int64) error {
	if r.small() || from == to {
		return nil
	}
	current, _ := r.pin(false)
	if current == nil {
		return ErrGone
	}
	defer current.unpin()
	return current.check(from, to)
}

func (r *Record) check(from, to int64) error {
	if r.trusted(from, to, to) {
		return nil
	}
	return r.readChecked(from, to, nil)
}

// readChecked reads and checks the segments under a span of a pinned record, and
// copies the span to out if that is not nil. It drops a record that fails.
func (r *Record) readChecked(from, to int64, out []byte) error {
	buffer, done := r.stripe.disk.startRead()
	epoch, end := r.stripe.pages.epoch(), min(layout.Segments(to)*segmentSize, r.Size)
	var err error
	for at := from / segmentSize * segmentSize; at < end && err == nil; at += bufferSize {
		data := buffer[:min(bufferSize, end-at)]
		err = r.stripe.read(data, r.place.extent().offset()+at)
		if err == nil && !r.intact(data, at) {
			err = errDamaged
		}
		out = out[copy(out, data[max(from-at, 0):]):]
	}
	done()
	if err != nil {
		r.trust.Store(0)
		r.loader.writer.discard(r, err)
		return ErrGone
	}
	r.passed(epoch, from, to)
	return nil
}
