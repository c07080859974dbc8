package peers

import (
	"cmp"
	"context"
	"time"

	"huecache/internal/cache/observe"
)

const (
	// lease is how long a node that hears from nobody goes on trusting its store.
	lease = 3 * time.Second
	// catchUpTimeout is how long after falling behind requests wait, before they revalidate.
	catchUpTimeout = time.Second
	// olderRetry is the time in which a node of an older release repeats a purge that it could not deliver.
	olderRetry = 4 * time.Second
)

// PurgeGap says why a stored object may have been purged without this node's knowledge.
type PurgeGap int

// The kinds of gap.
const (
	NoGap PurgeGap = iota
	// Isolated says that the node has run on without hearing from the others. No purge has counted it as done.
	Isolated
	// Away says that it was stopped or out of the network, or has missed more than the log keeps.
	Away
)

// syncState says how far the node's copy of the purge log can be trusted. It never changes once it is stored.
type syncState struct {
	// horizon is for good: what is older may have been purged by entries that no log has any more.
	horizon time.Time
	// expires, if set, is when the node falls behind unless it hears from another.
	expires time.Time

	// While the node is behind, gap applies to what is older than before.
	gap           PurgeGap
	before, since time.Time     // by the objects' clock, and by the real one
	closed        chan struct{} // when the node has caught up
}

// GapFor says whether an object that was fetched at a time may have been purged since.
func (p *Purger) GapFor(sent time.Time) PurgeGap {
	d := p.sync.Load()
	switch {
	case !sent.After(d.horizon):
		return Away
	case d.gap != NoGap && !sent.After(d.before):
		return d.gap
	case !d.expires.IsZero() && time.Until(d.expires) < 0:
		return Isolated // the process has been paused, and has yet to notice
	}
	return NoGap
}

// Current reports whether the node has missed no purge.
func (p *Purger) Current() bool {
	d := p.sync.Load()
	return d.gap == NoGap && (d.expires.IsZero() || time.Until(d.expires) >= 0)
}

// CatchUp gives a node that has just fallen behind a moment to learn what it has missed, and reports whether it has.
func (p *Purger) CatchUp(ctx context.Context) bool {
	p.mu.Lock()
	p.checkLease()
	p.mu.Unlock()
	d := p.sync.Load()
	if d.gap == NoGap {
		return true
	}
	ctx, cancel := context.WithDeadline(ctx, d.since.Add(catchUpTimeout))
	defer cancel()
	select {
	case <-d.closed:
		return true
	case <-ctx.Done():
		p.Meter.Reached(observe.CatchUpWait)
		return false
	}
}

// raiseHorizon makes every object that is stored now be revalidated once.
func (p *Purger) raiseHorizon() {
	p.mu.Lock()
	defer p.mu.Unlock()
	d := *p.sync.Load()
	d.horizon = p.Now()
	p.sync.Store(&d)
}

// fallBehind, checkLease and updateSync need mu.
func (p *Purger) fallBehind(before time.Time, gap PurgeGap) {
	if d := p.sync.Load(); d.gap == NoGap {
		p.sync.Store(&syncState{
			horizon: d.horizon, gap: gap, before: before, since: time.Now(), closed: make(chan struct{}),
		})
		p.signal()
	}
}

func (p *Purger) checkLease() {
	if d := p.sync.Load(); !d.expires.IsZero() && time.Until(d.expires) < 0 {
		p.Meter.Reached(observe.PurgeLease)
		p.Meter.Logger.Warn("no peer and no controller has answered; stored objects are revalidated until one does")
		p.fallBehind(p.Now(), Isolated)
	}
}

// updateSync renews the lease, or ends a spell of being behind.
func (p *Purger) updateSync() {
	p.checkLease()
	d := *p.sync.Load()
	if d.gap != NoGap && !p.caughtUp(d.since) {
		return
	}
	next, heard := &syncState{horizon: d.horizon}, p.controller.matched
	for _, peer := range p.peers {
		if peer.link.Kind == Stock { // it takes no purges, so it calls for no lease and renews none
			continue
		}
		if peer.link.Heard.After(heard) {
			heard = peer.link.Heard
		}
		next.expires = cmp.Or(d.expires, time.Now().Add(lease))
	}
	if renewed := heard.Add(lease); !next.expires.IsZero() && renewed.After(next.expires) {
		next.expires = renewed
	}
	p.sync.Store(next)
	if d.gap != NoGap {
		close(d.closed)
	}
}

// caughtUp is true once the node has heard from every node that could have taken a purge.
// For those that it cannot reach, it takes the word of any copy of the log that is current.
func (p *Purger) caughtUp(since time.Time) bool {
	heardCurrent, missing := p.controller.matchedCurrent.After(since), false
	for _, peer := range p.peers {
		l := peer.link
		heardCurrent = heardCurrent || peer.matchedCurrent.After(since)
		switch {
		case peer.matched.After(since), l.Kind == Stock && !l.Failing:
		case l.Kind == Older && !l.Failing && min(time.Since(l.Since), time.Since(since)) > olderRetry:
		case peer.outOfReach():
			missing = true
		default:
			return false
		}
	}
	return !p.joining && (heardCurrent || !missing)
}
