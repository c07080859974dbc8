package peers

import (
	"cmp"
	"context"
	"time"
)

const (
	// lease is how long a node that hears from nobody goes on trusting its store.
	lease = 3 * time.Second
	// catchUpTimeout is how long after falling behind requests wait, before they revalidate.
	catchUpTimeout = time.Second
	// olderRetry is the time in which a node of an older release repeats a purge that it could not deliver.
	olderRetry = 4 * time.Second
)

// Doubt says why a stored object may have been purged without this node's knowledge.
type Doubt int

// The doubts.
const (
	NoDoubt Doubt = iota
	// Isolated says that the node has run on without hearing from the others. No purge has counted it as done.
	Isolated
	// Away says that it was stopped or out of the network, or has missed more than the log keeps.
	Away
)

// doubt never changes once it is stored.
type doubt struct {
	// horizon is for good: what is older may have been purged by entries that no log has any more.
	horizon time.Time
	// expires, if set, is when the node falls behind unless it hears from another.
	expires time.Time

	// While the node is behind, why applies to what is older than before.
	why           Doubt
	before, since time.Time // by the objects' clock, and by the real one
	over          chan struct{}
}

// Doubts judges an object that was asked for at a time.
func (p *Purger) Doubts(sent time.Time) Doubt {
	switch d := p.doubt.Load(); {
	case !sent.After(d.horizon):
		return Away
	case d.why != NoDoubt && !sent.After(d.before):
		return d.why
	case !d.expires.IsZero() && time.Until(d.expires) < 0:
		return Isolated // the process has been paused, and has yet to notice
	}
	return NoDoubt
}

// Current reports whether the node has missed no purge.
func (p *Purger) Current() bool {
	d := p.doubt.Load()
	return d.why == NoDoubt && (d.expires.IsZero() || time.Until(d.expires) >= 0)
}

// CatchUp gives a node that has just fallen behind a moment to learn what it has missed, and reports whether it has.
func (p *Purger) CatchUp(ctx context.Context) bool {
	p.mu.Lock()
	p.checkLease()
	p.mu.Unlock()
	d := p.doubt.Load()
	if d.why == NoDoubt {
		return true
	}
	ctx, cancel := context.WithDeadline(ctx, d.since.Add(catchUpTimeout))
	defer cancel()
	select {
	case <-d.over:
		return true
	case <-ctx.Done():
		return false
	}
}

func (p *Purger) loseTrack() {
	p.mu.Lock()
	defer p.mu.Unlock()
	d := *p.doubt.Load()
	d.horizon = p.Now()
	p.doubt.Store(&d)
}

// fallBehind, checkLease and judge need mu.
func (p *Purger) fallBehind(before time.Time, why Doubt) {
	if d := p.doubt.Load(); d.why == NoDoubt {
		p.doubt.Store(&doubt{
			horizon: d.horizon, why: why, before: before, since: time.Now(), over: make(chan struct{}),
		})
		p.signal()
	}
}

func (p *Purger) checkLease() {
	if d := p.doubt.Load(); !d.expires.IsZero() && time.Until(d.expires) < 0 {
		p.Meter.Logger.Warn("no peer and no controller has answered; stored objects are revalidated until one does")
		p.fallBehind(p.Now(), Isolated)
	}
}

// judge renews the lease, or ends a spell of being behind.
func (p *Purger) judge() {
	p.checkLease()
	d := *p.doubt.Load()
	if d.why != NoDoubt && !p.caughtUp(d.since) {
		return
	}
	next, heard := &doubt{horizon: d.horizon}, p.controller.matched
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
	p.doubt.Store(next)
	if d.why != NoDoubt {
		close(d.over)
	}
}

// caughtUp is true once the node has heard from every node that could have taken a purge.
// For those that it cannot reach, it takes the word of any copy of the log that is current.
func (p *Purger) caughtUp(since time.Time) bool {
	vouched, missing := p.controller.vouched.After(since), false
	for _, peer := range p.peers {
		l := peer.link
		vouched = vouched || peer.vouched.After(since)
		switch {
		case peer.matched.After(since), l.Kind == Stock && !l.Failing:
		case l.Kind == Older && !l.Failing && min(time.Since(l.Since), time.Since(since)) > olderRetry:
		case peer.outOfReach():
			missing = true
		default:
			return false
		}
	}
	return !p.joining && (vouched || !missing)
}
