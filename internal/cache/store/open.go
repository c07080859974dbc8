package store

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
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
	s := assemble(config)
	if err := s.disks.open(config.Dirs, config.Evict.Capacity); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	(&restorer{Store: s}).restore()
	s.health.noteWorking()
	if !slices.ContainsFunc(s.disks.dirs, func(dir *directory) bool { return dir.failure == nil }) {
		return nil, errors.Join(s.disks.dirs[0].failure, s.Close())
	}
	if s.ledger.records > manyRecords {
		s.background.Go(debug.FreeOSMemory)
	}
	s.background.Go(s.upkeep.keepLeases)
	for _, dir := range s.disks.dirs {
		s.background.Go(func() { s.upkeep.run(dir) })
	}
	for d := range s.disks.working() {
		if d.migrating.Load() {
			s.background.Go(func() { s.migrator.migrateAll(d) })
		}
	}
	return s, nil
}

// assemble connects the parts of a store that has no disks yet.
func assemble(config Config) *Store {
	locks := new(changeLocks)
	ix := &index{memoryLimit: config.Memory}
	disks := &diskSet{log: config.Logger}
	l := &ledger{index: ix, disks: disks, objects: newObjects(), placed: func(Label) bool { return false }}
	l.published.Store(new(totals))
	health := &diskHealth{disks: disks, index: ix, ledger: l}
	er := &eraser{fail: health.fail}
	health.eraser = er
	w := &writer{locks: locks, index: ix, ledger: l, disks: disks, health: health, eraser: er}
	m := &migrator{w}
	return &Store{
		config: config, locks: locks, index: ix, disks: disks, ledger: l,
		health: health, eraser: er, writer: w, migrator: m,
		loader: &loader{locks: locks, index: ix, ledger: l, disks: disks, writer: w, migrator: m},
		upkeep: &upkeep{
			locks: locks, ledger: l, disks: disks, health: health, eraser: er, closing: make(chan struct{}),
		},
	}
}

// Sync makes the deletions so far survive a loss of power. A disk that cannot is
// dropped, and only the loss of the last is an error.
func (s *Store) Sync() error {
	// A record may have left the index, and not yet its disk.
	s.locks.changing.Lock()
	closed := s.locks.closed.Load()
	s.locks.changing.Unlock()
	if closed {
		return os.ErrClosed
	}
	failures := map[*disk]error{}
	for d := range s.disks.working() {
		err := d.sync()
		if err == nil && d.migrating.Load() {
			err = syncAll(d.format.file)
		}
		if err != nil {
			failures[d] = err
		}
	}
	s.locks.changing.RLock()
	defer s.locks.changing.RUnlock()
	if s.locks.closed.Load() {
		return os.ErrClosed
	}
	for d, err := range failures {
		s.health.fail(d, err)
	}
	s.health.noteWorking()
	for range s.disks.working() {
		return nil
	}
	return errNoDisk
}

// Close gives the directories up. Later changes are ignored.
func (s *Store) Close() error {
	s.locks.changing.Lock()
	again := s.locks.closed.Swap(true)
	s.locks.changing.Unlock()
	if again {
		return nil
	}
	close(s.upkeep.closing)
	s.background.Wait()
	var errs []error
	for d := range s.disks.working() {
		errs = append(errs, d.close())
	}
	return errors.Join(errs...)
}
