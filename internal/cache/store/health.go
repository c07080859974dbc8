package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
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

// Disk describes one of the store's directories.
type Disk struct {
	Dir      string
	Bytes    int64
	Capacity int64 // its share, or less while its file system has no room for that
	Full     bool  // Capacity is less than its share
	Failure  error // why it is not in use, or nil
	Failures int64
}

// Disks describes the store's directories, in the order of its Config.
func (s *Store) Disks() []Disk {
	s.health.Lock()
	defer s.health.Unlock()
	disks := make([]Disk, len(s.dirs))
	for i, dir := range s.dirs {
		disks[i] = Disk{Dir: dir.path, Failure: dir.failure, Failures: dir.failures}
		if d := dir.disk.Load(); dir.failure == nil {
			disks[i].Bytes, disks[i].Capacity, disks[i].Full = d.used.Load(), d.limit.Load(), d.limit.Load() < dir.share
		}
	}
	return disks
}

// writeFailed makes room for needed bytes on a disk that is full, unless another
// has since the disk had filled up so many times. It drops a disk with any other
// fault. The caller shares the changing lock, as those below do.
func (s *Store) writeFailed(d *disk, err error, needed, fills int64) {
	if !noSpace(err) {
		s.fail(d, err)
		return
	}
	d.filling.Lock()
	defer d.filling.Unlock()
	if d.fills.Load() != fills {
		return
	}
	defer d.fills.Add(1)
	used := d.used.Load()
	if time.Since(d.filled) > errorWindow {
		s.config.Logger.Warn("a disk is full; evicting to fit it", "dir", d.dir.path, "bytes", used)
	}
	d.filled = time.Now()
	d.limit.Store(max(min(d.limit.Load(), used-max(needed, margin(used))), 0))
	s.eraseAndTrim(s.account(s.resize))
	s.reclaimRetired(d, time.Now())
	for _, st := range d.stripes {
		st.trim(0)
	}
}

func margin(bytes int64) int64 { return min(bytes/marginShare, maxMargin) }

// regrow gives a disk that was full the room that its file system has again.
func (s *Store) regrow(d *disk) {
	d.filling.Lock()
	defer d.filling.Unlock()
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
		s.eraseAndTrim(s.account(s.resize))
	}
}

func (s *Store) resize(l *ledger) {
	l.capacity = 0
	for d := range s.working() {
		l.capacity += d.limit.Load()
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
func (s *Store) readFailed(d *disk, err error) {
	if errors.Is(err, errDamaged) {
		return
	}
	s.health.Lock()
	d.readErrors = slices.DeleteFunc(d.readErrors, func(t time.Time) bool { return time.Since(t) > errorWindow })
	d.readErrors = append(d.readErrors, time.Now())
	failing := len(d.readErrors) >= maxReadErrors
	s.health.Unlock()
	if failing {
		s.fail(d, err)
	}
}

// fail drops a disk with all its records, and its share of the capacity.
func (s *Store) fail(d *disk, err error) {
	s.health.Lock()
	if d.failed.Swap(true) {
		s.health.Unlock()
		return
	}
	s.report(d.dir, err)
	gone := s.account(func(l *ledger) {
		for e := range s.entries() {
			// A head may have gone with its last chunk.
			if _, still := s.lookUp(e.key); still && e.dir() == d.dir.number {
				s.remove(e, nil)
			}
		}
		s.resize(l)
	})
	_ = d.close() // it has failed already
	s.health.Unlock()
	s.eraseAndTrim(slices.DeleteFunc(gone, func(g departure) bool { return g.dir() == d.dir.number }))
	s.noteWorking()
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

func (s *Store) report(dir *directory, err error) {
	dir.failure, dir.retry = err, time.Now().Add(errorWindow)
	if errors.Is(err, fs.ErrNotExist) {
		dir.retry = time.Time{}
	}
	dir.failures++
	s.config.Logger.Error("a disk has failed; serving on without it", "dir", dir.path, "error", err)
}

// noteWorking writes on each working disk which others are. Those that know of
// others go first, so that a kill cannot make a newcomer look left behind.
func (s *Store) noteWorking() {
	s.health.Lock()
	disks := slices.Collect(s.working())
	var names []string
	for _, d := range disks {
		names = append(names, d.format.name)
	}
	slices.SortStableFunc(disks, func(a, b *disk) int { return b.format.version - a.format.version })
	for _, d := range disks {
		if err := d.format.write(names); err != nil {
			s.health.Unlock()
			s.fail(d, err)
			return
		}
	}
	s.health.Unlock()
}

// revive takes a failed disk back, empty: it has missed purges.
func (s *Store) revive(dir *directory, now time.Time) {
	s.health.Lock()
	due, home := dir.failure != nil && !now.Before(dir.retry), dir.device
	s.health.Unlock()
	if !due || !s.mounted(dir.path, home) {
		return
	}
	d, err := reopen(dir)
	s.health.Lock()
	if err != nil {
		dir.retry = now.Add(errorWindow)
		s.health.Unlock()
		return
	}
	dir.failure, dir.device = nil, deviceOf(dir.path)
	dir.disk.Store(d)
	s.health.Unlock()
	s.config.Logger.Info("a disk is in use again, and empty", "dir", dir.path)
	s.noteWorking()
	s.eraseAndTrim(s.account(s.resize))
}

// mounted reports whether a directory is on its former device, or is a mount
// point. What an unmounted disk leaves there belongs to another file system.
func (s *Store) mounted(path string, former uint64) bool {
	above := deviceOf(filepath.Join(path, ".."))
	if !exists(path) {
		return len(s.dirs) == 1 && above == former
	}
	return deviceOf(path) == former || deviceOf(path) != above
}

func deviceOf(path string) uint64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return device(info)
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
