package store

import (
	"errors"
	"os"
	"os/signal"
	"time"
)

const (
	tick = 100 * time.Millisecond
	// checkPeriod is how often a disk is asked whether it is still there, or has
	// room again.
	checkPeriod = time.Second
	// syncPeriod is how often the files are synced, which is when a disk owns up to
	// writes that it has lost.
	syncPeriod = 10 * time.Second
)

// upkeep looks after one directory until the store closes.
func (s *Store) upkeep(dir *directory) {
	if d := dir.disk.Load(); d != nil {
		for _, st := range d.stripes {
			st.sweep(s.closed.Load)
		}
	}
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for n := time.Duration(1); ; n++ {
		select {
		case <-s.closing:
			return
		case now := <-ticker.C:
			s.offerTouches()
			s.tend(dir, now, n%(checkPeriod/tick) == 0, n%(syncPeriod/tick) == 0)
		}
	}
}

// tend shares the changing lock only while it may evict, since Sync would wait for it.
func (s *Store) tend(dir *directory, now time.Time, check, sync bool) {
	d := dir.disk.Load()
	working := d != nil && !d.failed.Load()
	var err error
	if working {
		s.reclaimRetired(d, now)
		if check {
			err = d.present()
		}
		if sync && err == nil {
			err = errors.Join(d.sync(), d.syncData())
		}
	}
	if !check && err == nil {
		return
	}
	s.changing.RLock()
	defer s.changing.RUnlock()
	if err != nil {
		s.fail(d, err)
	}
	if working && err == nil {
		s.regrow(d)
	} else {
		s.revive(dir, time.Now())
	}
}

// keepLeases lets other programs open the stripes, and notices when they are done.
func (s *Store) keepLeases() {
	opened := make(chan os.Signal, 1)
	notifyOpens(opened)
	defer signal.Stop(opened)
	ticker := time.NewTicker(checkPeriod / 4)
	defer ticker.Stop()
	for due := false; ; {
		for d := range s.working() {
			for _, st := range d.stripes {
				if due || exclusive(st.pages.epoch()) {
					st.pages.renew()
				}
			}
		}
		select {
		case <-s.closing:
			return
		case <-opened:
			due = false
		case <-ticker.C:
			due = true
		}
	}
}

// Sync makes the deletions so far survive a loss of power. A disk that cannot is
// dropped, and only the loss of the last is an error.
func (s *Store) Sync() error {
	// A record may have left the index, and not yet its disk.
	s.changing.Lock()
	closed := s.closed.Load()
	s.changing.Unlock()
	if closed {
		return os.ErrClosed
	}
	failures := map[*disk]error{}
	for d := range s.working() {
		err := d.sync()
		if err == nil && d.migrating.Load() {
			err = syncAll(d.format.file)
		}
		if err != nil {
			failures[d] = err
		}
	}
	s.changing.RLock()
	defer s.changing.RUnlock()
	if s.closed.Load() {
		return os.ErrClosed
	}
	for d, err := range failures {
		s.fail(d, err)
	}
	s.noteWorking()
	for range s.working() {
		return nil
	}
	return errNoDisk
}
