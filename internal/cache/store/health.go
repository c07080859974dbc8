package store

import (
	"errors"
	"slices"
	"sync"
	"time"
)

const (
	// A disk is dropped at maxReadErrors unreadable records within errorWindow,
	// and is tried again after as long.
	maxReadErrors = 8
	errorWindow   = time.Minute
	// A disk that has filled up is left with a margin free, and is not given more
	// until it has twice that.
	marginShare = 64
	maxMargin   = 128 << 20
)

// firstExclusiveEpoch lasts until another program opens a data file; see trust.go.
const firstExclusiveEpoch = 2

var errLostWrites = errors.New("records do not read back as they were written")

// diskHealth shrinks a disk that fills up, drops one that fails, and takes it back when it works again.
type diskHealth struct {
	// mu is held while a disk is dropped or taken back.
	mu sync.Mutex

	disks  *diskSet
	index  *index
	ledger *ledger
	eraser *eraser
}

// Disk describes one of the store's directories.
type Disk struct {
	Dir      string
	Bytes    int64
	Capacity int64 // its share, or less while its file system has no room for that
	Full     bool  // Capacity is less than its share
	Failure  error // why it is not in use, or nil
	Failures int64
}

func (h *diskHealth) describe() []Disk {
	h.mu.Lock()
	defer h.mu.Unlock()
	disks := make([]Disk, len(h.disks.dirs))
	for i, dir := range h.disks.dirs {
		disks[i] = Disk{Dir: dir.path, Failure: dir.failure, Failures: dir.failures}
		if dir.failure == nil {
			d := dir.disk.Load()
			disks[i].Bytes = d.used.Load()
			disks[i].Capacity = d.limit.Load()
			disks[i].Full = disks[i].Capacity < dir.share
		}
	}
	return disks
}

// writeFailed makes room for needed bytes on a disk that is full, unless another
// has since the disk had filled up so many times. It drops a disk with any other
// fault. The caller shares the changing lock, as those below do.
func (h *diskHealth) writeFailed(d *disk, err error, needed, timesFull int64) {
	if !noSpace(err) {
		h.fail(d, err)
		return
	}
	d.resizing.Lock()
	defer d.resizing.Unlock()
	if d.timesFull.Load() != timesFull {
		return
	}
	defer d.timesFull.Add(1)
	used := d.used.Load()
	if time.Since(d.lastFull) > errorWindow {
		h.disks.log.Warn("a disk is full; evicting to fit it", "dir", d.dir.path, "bytes", used)
	}
	d.lastFull = time.Now()
	d.limit.Store(max(min(d.limit.Load(), used-max(needed, margin(used))), 0))
	h.eraser.eraseAndTrim(h.ledger.account(h.ledger.resize))
	h.eraser.reclaimRetired(d, time.Now())
	for _, st := range d.stripes {
		st.trim(0)
	}
}

func margin(bytes int64) int64 { return min(bytes/marginShare, maxMargin) }

// regrow gives a disk that was full the room that its file system has again.
func (h *diskHealth) regrow(d *disk) {
	d.resizing.Lock()
	defer d.resizing.Unlock()
	if d.limit.Load() == d.dir.share {
		return
	}
	room := d.dir.share
	if size, free := fileSystem(d.dir.path); size > 0 {
		all := d.used.Load() + free
		room = min(room, all-2*margin(all))
	}
	if room > d.limit.Load() {
		d.limit.Store(room)
		h.eraser.eraseAndTrim(h.ledger.account(h.ledger.resize))
	}
}

// lostWrite reports whether the disk has dropped the write of a damaged record without a word. The record was
// written since the disk was opened, to a file that no other program has had open, and its footer is not there at all.
func (st *stripe) lostWrite(e entry) bool {
	if st.pages.epoch() > firstExclusiveEpoch || st.slots.sequence(e.slot) < st.disk.opened {
		return false
	}
	var end [footerSize]byte
	if x := e.extent(); st.read(end[:], x.offset()+x.bytes()-footerSize) != nil {
		return true
	}
	f := footerOf(end[:])
	return f.id.Key() != e.key && uint32(f.sum) != e.check
}

// readFailed counts an error against a disk. A wrong checksum is none: a loss of
// power leaves many on a good disk. But see lostWrite.
func (h *diskHealth) readFailed(d *disk, err error) {
	if errors.Is(err, errDamaged) {
		return
	}
	h.mu.Lock()
	d.readErrors = slices.DeleteFunc(d.readErrors, func(t time.Time) bool { return time.Since(t) > errorWindow })
	d.readErrors = append(d.readErrors, time.Now())
	failing := len(d.readErrors) >= maxReadErrors
	h.mu.Unlock()
	if failing {
		h.fail(d, err)
	}
}

// fail drops a disk with all its records, and its share of the capacity.
func (h *diskHealth) fail(d *disk, err error) {
	h.mu.Lock()
	if d.failed.Swap(true) {
		h.mu.Unlock()
		return
	}
	h.disks.report(d.dir, err)
	gone := h.ledger.account(func() {
		for e := range h.index.entries() {
			// A head may have gone with its last chunk.
			if _, still := h.index.lookUp(e.key); still && e.dir() == d.dir.number {
				h.ledger.remove(e, nil)
			}
		}
		h.ledger.resize()
	})
	_ = d.close() // it has failed already
	h.mu.Unlock()
	h.eraser.eraseAndTrim(slices.DeleteFunc(gone, func(g departure) bool { return g.dir() == d.dir.number }))
	h.noteWorking()
}

// dir returns the number of an entry's directory, or -1.
func (e entry) dir() int {
	switch e.stripe {
	case beingWritten:
		return -1
	case inOldFile:
		return int(e.block)
	}
	return int(e.stripe / maxStripes)
}

// noteWorking writes on each working disk which others are. Those that know of
// others go first, so that a kill cannot make a newcomer look left behind.
func (h *diskHealth) noteWorking() {
	h.mu.Lock()
	disks := slices.Collect(h.disks.working())
	var names []string
	for _, d := range disks {
		names = append(names, d.format.name)
	}
	slices.SortStableFunc(disks, func(a, b *disk) int { return b.format.version - a.format.version })
	for _, d := range disks {
		if err := d.format.write(names); err != nil {
			h.mu.Unlock()
			h.fail(d, err)
			return
		}
	}
	h.mu.Unlock()
}

// revive takes a failed disk back, empty: it has missed purges.
func (h *diskHealth) revive(dir *directory, now time.Time) {
	h.mu.Lock()
	due, home := dir.failure != nil && !now.Before(dir.retry), dir.device
	h.mu.Unlock()
	if !due || !h.disks.mounted(dir.path, home) {
		return
	}
	d, err := reopen(dir)
	h.mu.Lock()
	if err != nil {
		dir.retry = now.Add(errorWindow)
		h.mu.Unlock()
		return
	}
	dir.failure, dir.device = nil, deviceOf(dir.path)
	dir.disk.Store(d)
	h.mu.Unlock()
	h.disks.log.Info("a disk is in use again, and empty", "dir", dir.path)
	h.noteWorking()
	h.eraser.eraseAndTrim(h.ledger.account(h.ledger.resize))
}

func reopen(dir *directory) (*disk, error) {
	f, err := claim(dir.path)
	if err != nil {
		return nil, err
	}
	d := newDisk(dir, f)
	err = d.wipe()
	if err == nil {
		err = d.openStripes()
	}
	if err != nil {
		return nil, errors.Join(err, d.close())
	}
	return d, nil
}
