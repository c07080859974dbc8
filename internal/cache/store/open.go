package store

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"runtime/debug"
	"slices"
)

// manyRecords is where the garbage of a start is worth giving back at once.
const manyRecords = 50000

// Open opens or creates a store. It reads the index files and no record: each is
// checked when it is used. A directory that fails is left out, unless all do.
func Open(config Config) (*Store, error) {
	if err := config.Evict.Validate(); err != nil {
		return nil, err
	}
	if len(config.Dirs) == 0 || len(config.Dirs) > maxDirs {
		return nil, fmt.Errorf("a store has 1 to %d directories, not %d", maxDirs, len(config.Dirs))
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	s := &Store{config: config, closing: make(chan struct{})}
	s.ledger.placed, s.ledger.objects = func(Label) bool { return false }, newObjects()
	if err := s.openDisks(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.restore()
	s.noteWorking()
	if !slices.ContainsFunc(s.dirs, func(dir *directory) bool { return dir.failure == nil }) {
		return nil, errors.Join(s.dirs[0].failure, s.Close())
	}
	if s.ledger.records > manyRecords {
		s.background.Go(debug.FreeOSMemory)
	}
	s.background.Go(s.keepLeases)
	for _, dir := range s.dirs {
		s.background.Go(func() { s.upkeep(dir) })
	}
	for d := range s.working() {
		if d.migrating.Load() {
			s.background.Go(func() { s.migrateAll(d) })
		}
	}
	return s, nil
}

// Close gives the directories up. Later changes are ignored.
func (s *Store) Close() error {
	s.changing.Lock()
	again := s.closed.Swap(true)
	s.changing.Unlock()
	if again {
		return nil
	}
	close(s.closing)
	s.background.Wait()
	var errs []error
	for d := range s.working() {
		errs = append(errs, d.close())
	}
	return errors.Join(errs...)
}

func (s *Store) openDisks() error {
	failures := make([]error, len(s.config.Dirs))
	for i, path := range s.config.Dirs {
		dir := &directory{path: path, number: i}
		s.dirs = append(s.dirs, dir)
		f, err := claim(path)
		failures[i] = err
		if errors.As(err, new(refusal)) {
			return err
		} else if err == nil {
			dir.disk.Store(newDisk(dir, f))
			dir.device = deviceOf(path)
		}
	}
	s.share()
	disks := slices.Collect(s.working())
	stale := slices.DeleteFunc(slices.Clone(disks), func(d *disk) bool {
		return !slices.ContainsFunc(disks, func(other *disk) bool { return d.format.leftBy(other.format) })
	})
	for _, d := range disks {
		failures[d.dir.number] = s.prepare(d, slices.Contains(stale, d))
		if failures[d.dir.number] != nil {
			d.failed.Store(true)
			_ = d.close() // it has failed already
		}
	}
	if !slices.Contains(failures, nil) {
		return errors.Join(failures...)
	}
	for i, err := range failures {
		if err != nil {
			s.report(s.dirs[i], err)
		}
	}
	return nil
}

func (s *Store) prepare(d *disk, stale bool) error {
	if stale {
		s.config.Logger.Warn("a disk has been out of use and may have missed purges; emptying it", "dir", d.dir.path)
		if err := d.wipe(); err != nil {
			return err
		}
	}
	if err := d.listOldFiles(); err != nil {
		return err
	}
	return d.openStripes()
}

// share divides the capacity by the sizes of the file systems. One whose size is
// not known counts as the others do on average.
func (s *Store) share() {
	sizes := make([]float64, len(s.dirs))
	var total, known float64
	for d := range s.working() {
		if size, _ := fileSystem(d.dir.path); size > 0 {
			sizes[d.dir.number] = float64(size)
			total, known = total+float64(size), known+1
		}
	}
	mean := max(total, 1) / max(known, 1)
	total = mean * float64(len(sizes))
	left := s.config.Evict.Capacity
	for i, dir := range s.dirs {
		dir.share = left
		if i < len(s.dirs)-1 {
			dir.share = min(int64(float64(s.config.Evict.Capacity)*(cmp.Or(sizes[i], mean)/total)), left)
		}
		left -= dir.share
		if d := dir.disk.Load(); d != nil {
			d.limit.Store(dir.share)
		}
	}
}

// written is a record's place in the order of writing.
type written struct {
	sequence int64
	entry    *entry
}

// restore builds the index, and gives the policy the oldest record first.
func (s *Store) restore() {
	order := make([]written, 0, s.expectedRecords())
	for i := range s.index {
		s.index[i].grow(cap(order) / shards)
	}
	var surplus []departure
	failures := map[*disk]error{}
	for d := range s.working() {
		for _, st := range d.stripes {
			dropped, err := st.slots.load(func(found slot) bool { return s.restoreSlot(st, found, &order, &surplus) })
			s.damaged.Add(dropped)
			if err != nil {
				failures[d] = err
			}
		}
	}
	for d := range s.working() {
		s.restoreOldFiles(d, &order, &surplus)
	}
	slices.SortFunc(order, func(a, b written) int { return cmp.Compare(a.sequence, b.sequence) })
	l := &s.ledger
	s.resize(l)
	l.eviction = s.config.Evict
	l.standard = newStandardPolicy(l.eviction, l)
	gone := s.account(func(*ledger) { s.adopt(l.standard, inOrder(order)) })
	s.eraseAndTrim(append(surplus, gone...))
	for d, err := range failures {
		s.fail(d, err)
	}
}

// inOrder copies the entries in batches, so that their cache misses overlap.
func inOrder(order []written) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		var copies [256]entry
		for batch := range slices.Chunk(order, len(copies)) {
			for i, w := range batch {
				copies[i] = *w.entry
			}
			for _, e := range copies[:len(batch)] {
				if !yield(e) {
					return
				}
			}
		}
	}
}

func (s *Store) expectedRecords() (n int64) {
	for d := range s.working() {
		n += int64(len(d.oldFiles))
		for _, st := range d.stripes {
			if info, err := st.slots.file.Stat(); err == nil {
				n += info.Size() / slotSize
			}
		}
	}
	return min(n, s.config.Evict.Capacity/diskBlock)
}

// restoreSlot refuses a slot whose space is another's. That, or two slots for one
// key, is what a loss of power may leave.
func (s *Store) restoreSlot(st *stripe, found slot, order *[]written, surplus *[]departure) bool {
	if !st.space.claim(found.extent()) {
		return false
	}
	// The sockets of an earlier process may still be sending.
	found.stripe, found.sent = st.number, found.cost() > segmentSize
	st.count(found.cost())
	sh := s.shard(found.key)
	if found.retired || sh.find(found.key) != nil {
		*surplus = append(*surplus, departure{entry: found.entry, from: st})
		return true
	}
	s.ledger.count(found.entry, 1)
	s.ledger.objects.add(found.entry, found.object)
	*order = append(*order, written{found.sequence, sh.add(found.entry, s.newPage)})
	if found.sequence > s.lastWrite.Load() {
		s.lastWrite.Store(found.sequence)
	}
	return true
}
