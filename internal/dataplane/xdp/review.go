//go:build linux

package xdp

import (
	"runtime"
	"sync"
	"time"

	"huecache/internal/dataplane/steer"
)

const (
	reviewInterval = 2 * time.Second
	// Each collection of usage costs every content in use one packet on the full path.
	usageInterval = 16 * time.Second
	// stepsPerPause keeps a write from waiting much more than 100 µs for a review.
	stepsPerPause = 512
	// sweepInterval and ancientTicks remove a pin long before its clock wraps.
	sweepInterval = 10 * time.Minute
	ancientTicks  = tickMask / 4
)

// keepReviewing ends changes until stop closes. While no process runs they go on,
// which is safe.
func (d *Datapath) keepReviewing(stop <-chan struct{}) {
	reviews, usages, sweeps := time.Tick(reviewInterval), time.Tick(usageInterval), time.Tick(sweepInterval)
	for {
		select {
		case <-stop:
			return
		case <-reviews:
			d.inBackground(d.endChanges, d.refreshHotTable, d.rebuildPinFilter)
		case <-usages:
			d.inBackground(d.collectUsage)
		case <-sweeps:
			d.inBackground(func() { d.sweep(ancientTicks, false) })
		}
	}
}

// Review ends the changes that are over, and gives the lookup of steady contents its
// fastest form. Writes go on meanwhile.
func (d *Datapath) Review() {
	d.inBackground(d.endChanges, d.collectUsage, d.refreshHotTable, d.rebuildPinFilter)
}

func (d *Datapath) inBackground(steps ...func()) {
	d.reviewing.Lock()
	defer d.reviewing.Unlock()
	for _, step := range steps {
		step()
	}
}

// pauses returns a function for each step of a long loop that holds a lock. Now and then
// it lets others have the lock.
func pauses(lock sync.Locker) func() {
	steps := 0
	return func() {
		steps++
		if steps%stepsPerPause == 0 {
			lock.Unlock()
			runtime.Gosched()
			lock.Lock()
		}
	}
}

// idleTime is a little over steer.IdleTime, since a pinned flow shows itself once a tick.
func (d *Datapath) idleTime() time.Duration { return idleTicks * d.tick }

func (d *Datapath) refreshHotTable() { d.content.refreshHotTable() }

// collectUsage sweeps, as the end of a change does: a content that is unused may change
// at once, and a later connection must not find a pin from before that.
func (d *Datapath) collectUsage() {
	d.usage.collect(d.now, d.idleTime(), func() { d.sweep(idleTicks, false) })
}

func (d *Datapath) endChanges() {
	over := d.findOver()
	if len(over) == 0 {
		return
	}
	_, upgrade := over[change{cell: upgradeCell}]
	d.changes.sweep(upgrade) // layout 1 has only lasting pins

	d.mu.Lock()
	defer d.mu.Unlock()
	pause := pauses(&d.mu)
	for c, last := range over {
		d.changes.endIfStillOver(c, last)
		pause()
	}
	if len(d.changes.needed) == 0 {
		d.changes.needed = map[change]time.Duration{} // a map never shrinks
	}
}

func (d *Datapath) findOver() map[change]time.Duration {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.committed || len(d.changes.needed) == 0 {
		return nil
	}
	d.endIfUnused()
	d.changes.now = d.now()
	isOver := func(_ change, unneeded time.Duration) bool { return unneeded >= d.idleTime() }
	return d.changes.findOver(isOver, pauses(&d.mu))
}

// endIfUnused makes the first tables steady at once: a switch that has never steered
// a packet has no connection to keep.
func (d *Datapath) endIfUnused() {
	if d.used {
		return
	}
	counters, err := d.Counters()
	for _, count := range counters[steer.Pinned : steer.Miss+1] {
		d.used = d.used || count.Packets > 0
	}
	if err == nil && !d.used {
		d.changes.endAll()
	}
}

// Changing is how many entries are changing. A color or a partition counts once for
// each tag or slice that it has changed.
func (d *Datapath) Changing() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.changes.needed)
}
