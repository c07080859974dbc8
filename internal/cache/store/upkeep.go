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
	// syncPeriod is how often the files are synced, which is when a disk reports the
	// writes that it has lost.
	syncPeriod = 10 * time.Second
)

// upkeep is the store's work in the background.
type upkeep struct {
	locks   *changeLocks
	ledger  *ledger
	disks   *diskSet
	health  *diskHealth
	eraser  *eraser
	closing chan struct{}
}

// run looks after one directory until the store closes.
func (u *upkeep) run(dir *directory) {
	if d := dir.disk.Load(); d != nil {
		for _, st := range d.stripes {
			st.sweep(u.locks.closed.Load)
		}
	}
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for n := time.Duration(1); ; n++ {
		select {
		case <-u.closing:
			return
		case now := <-ticker.C:
			u.ledger.offerTouches()
			u.tend(dir, now, n%(checkPeriod/tick) == 0, n%(syncPeriod/tick) == 0)
		}
	}
}

// tend shares the changing lock only while it may evict, since Sync would wait for it.
func (u *upkeep) tend(dir *directory, now time.Time, check, sync bool) {
	d := dir.disk.Load()
	working := d != nil && !d.failed.Load()
	var err error
	if working {
		u.eraser.reclaimRetired(d, now)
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
	u.locks.changing.RLock()
	defer u.locks.changing.RUnlock()
	if err != nil {
		u.health.fail(d, err)
	}
	if working && err == nil {
		u.health.regrow(d)
	} else {
		u.health.revive(dir, time.Now())
	}
}

// keepLeases lets other programs open the stripes, and notices when they are done.
func (u *upkeep) keepLeases() {
	opened := make(chan os.Signal, 1)
	notifyOpens(opened)
	defer signal.Stop(opened)
	ticker := time.NewTicker(checkPeriod / 4)
	defer ticker.Stop()
	for due := false; ; {
		for d := range u.disks.working() {
			for _, st := range d.stripes {
				if due || exclusive(st.pages.epoch()) {
					st.pages.renew()
				}
			}
		}
		select {
		case <-u.closing:
			return
		case <-opened:
			due = false
		case <-ticker.C:
			due = true
		}
	}
}
