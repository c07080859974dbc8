package peers

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"huecache/internal/address"
	"huecache/internal/protocol/purgelog"
)

const (
	// tick is how often the purger looks at its links, and idleTick how often while all is in step.
	tick, idleTick = 50 * time.Millisecond, 250 * time.Millisecond
	// callEvery is how often a node calls the controller while purges may need that way round,
	// and its peers if they cannot call it.
	callEvery = 500 * time.Millisecond
	// idleCallEvery is how often it calls the controller otherwise.
	idleCallEvery = 10 * time.Second
	// relayAfter is how long a node leaves it to a purge's author to tell the others.
	relayAfter = time.Second
	// resyncAfter is how long it leaves a batch to its author, unless that asks for help.
	resyncAfter = time.Minute
	// callRetry is the pause after a call that has failed.
	callRetry = 200 * time.Millisecond
)

// Call sends a message to another copy of the purge log, and returns the reply.
type Call func(context.Context, purgelog.Message) (purgelog.Message, error)

// replica is what a node knows of another copy of the log. The Purger's mu guards it.
type replica struct {
	node address.Node // 0 for the controller
	link Link
	call Call               // the controller's, while there is a session
	stop context.CancelFunc // ends the call in progress, if any

	has     purgelog.Vector // nil while unknown
	heard   bool            // it has said its keying
	keying  string
	applied uint64 // of this author's numbers
	refused bool   // the last call has failed
	lacks   bool   // it has more than this node
	current bool   // its last reply said that it has missed no purge

	// author is the peer's name in the log, and reported the last of its purges whose count it has been sent.
	author   purgelog.Author
	reported count

	announced time.Time // when the controller last said that its log has grown
	called    time.Time // when the last call began
	failed    time.Time // when the last call failed
	// matched is when the last call began after which this node had all that the replica had.
	// matchedCurrent is the same for a call at which the replica was current.
	matched, matchedCurrent time.Time
}

// Assign follows a new network.
func (p *Purger) Assign(w *Network) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if w.Cooperates() && !p.network.Cooperates() {
		p.fallBehind(p.Now(), Away)
	}
	before, now := p.network.Directory, w.Directory
	if now != nil && (before == nil || !slices.Equal(now.Homes, before.Homes)) {
		p.homesChanged = p.Now()
	}
	p.network, p.joining = w, false
	maps.DeleteFunc(p.peers, func(node address.Node, peer *replica) bool {
		_, stays := w.Member(node)
		if !stays && peer.stop != nil {
			peer.stop()
		}
		return !stays
	})
	for _, m := range w.Members {
		if p.peers[m.Node] == nil && m.Node != w.Node {
			p.peers[m.Node] = &replica{node: m.Node}
		}
	}
	p.updateSync()
	p.signal()
}

// Attach keeps the log in step with the controller's until ctx ends.
// news has a signal whenever the controller's log may have grown.
func (p *Purger) Attach(ctx context.Context, call Call, news <-chan struct{}) {
	p.mu.Lock()
	p.controller.call, p.controller.has = call, nil
	p.mu.Unlock()
	p.signal()
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-news:
			p.mu.Lock()
			p.controller.announced = time.Now()
			p.mu.Unlock()
			p.signal()
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.controller.call = nil
	if p.controller.stop != nil {
		p.controller.stop()
	}
}

func (p *Purger) run(ctx context.Context) {
	timer := time.NewTimer(tick)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-timer.C:
		case <-p.wake:
		}
		timer.Reset(p.step(ctx))
	}
}

// step makes the calls that are due, and returns the time until the next step.
func (p *Purger) step(ctx context.Context) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.batchBegun) >= batchEvery {
		p.logBatch()
	}
	have, relayed := p.log.Have(), p.log.ToRelay()
	// While every peer can be reached, each purge comes from its author.
	direct := p.Current() && slices.Contains(p.network.Peers, p.network.Node)
	confirmed := true
	for _, peer := range p.peers {
		p.callIfDue(ctx, peer, have, relayed)
		direct = direct && !peer.outOfReach()
		confirmed = confirmed && (peer.link.Kind == Stock || peer.applied >= have[p.author])
	}
	c := &p.controller
	untold := c.call != nil && !c.has.Covers(relayed)
	interval := callEvery
	switch {
	case c.has == nil || c.lacks:
		interval = 0
	case untold:
		interval = tick
	case direct && c.current && c.called.After(c.announced):
		interval = idleCallEvery
	}
	if c.call != nil && c.ready() && time.Since(c.called) >= interval {
		p.start(ctx, c, c.call)
	}
	p.updateSync()
	if direct && confirmed && !untold {
		return idleTick
	}
	return tick
}

func (c *replica) ready() bool { return c.stop == nil && time.Since(c.failed) > callRetry }

// outOfReach may hold although the link is up: a draining node keeps its connections, and gets no new ones.
func (c *replica) outOfReach() bool { return c.link.Failing || c.refused }

// callIfDue calls a peer if there is anything to tell or to learn. Two idle nodes are silent.
func (p *Purger) callIfDue(ctx context.Context, peer *replica, have, relayed purgelog.Vector) {
	l := p.Link(peer.node)
	if !l.Since.Equal(peer.link.Since) { // it may have restarted, or taken purges meanwhile
		peer.has, peer.refused = nil, false
		if peer.stop != nil {
			peer.stop()
		}
	}
	peer.link = l
	if l.Failing || !peer.ready() {
		return
	}
	d, quiet := p.sync.Load(), time.Since(peer.called)
	// The switches send a node's connections elsewhere unless it is up.
	polls := d.gap != NoGap || !slices.Contains(p.network.Peers, p.network.Node)
	switch {
	case l.Kind == Older && (peer.has == nil || peer.applied < have[p.author]):
		p.start(ctx, peer, p.olderCall(peer))
	case l.Kind != Native:
	case peer.has == nil || peer.lacks || peer.applied < have[p.author] || peer.called.Before(d.since),
		quiet > relayAfter && !peer.has.Covers(relayed), quiet > resyncAfter && !peer.has.Covers(have),
		quiet > callEvery && polls:
		p.start(ctx, peer, p.nativeCall(p.network, peer.node))
	}
}

// start makes one call in the background.
func (p *Purger) start(ctx context.Context, c *replica, call Call) {
	began, current := time.Now(), p.Current()
	m := p.log.Offer(c.has, c.keying)
	m.Keying = p.Store.Keying()
	m.Current, m.Author, m.Awaited = current, p.author, slices.Collect(maps.Keys(p.awaited))
	counts := p.unreportedCounts(c)
	// At an older release, a prefix purge reads every head in the store before it answers.
	ctx, cancel := context.WithTimeout(ctx, signatureLife)
	c.stop, c.called = cancel, began
	p.workers.Go(func() {
		defer p.signal()
		defer cancel()
		addCounts(&m, counts)
		reply, err := call(ctx, m)
		if err == nil {
			err = p.apply(reply.Runs)
		} else if c.node != address.AnyNode && ctx.Err() == nil {
			p.Meter.Warn("a node has not confirmed the purges", "node", c.node, "error", err)
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		c.stop = nil
		if err != nil {
			c.refused = !errors.Is(ctx.Err(), context.Canceled)
			c.failed = time.Now()
			return
		}
		if len(counts) > 0 {
			c.reported = counts[len(counts)-1]
		}
		p.hear(c, m, reply, began)
	})
}

// hear takes the reply to a call.
func (p *Purger) hear(c *replica, call, reply purgelog.Message, began time.Time) {
	c.has, c.refused, c.lacks = purgelog.Vector{}, false, !p.log.Have().Covers(reply.Have)
	maps.Copy(c.has, reply.Have)
	c.keying, c.heard, c.current = reply.Keying, true, reply.Current
	c.author = cmp.Or(reply.Author, c.author)
	if !c.lacks && c.link.Kind != Older {
		c.matched = began
		if reply.Current {
			c.matchedCurrent = began
		}
	}
	p.takeCounts(c.node, reply)
	for node, number := range reply.Applied {
		if peer := p.peers[node]; peer != nil && peer.outOfReach() {
			p.confirm(peer, number)
		}
	}
	// The peer may have learnt of a purge by another way while this call was under way. Its reply then
	// lacks the count, so that purge is left for the next call to confirm.
	applied := c.has[p.author]
	for number := range p.awaited {
		if !slices.Contains(call.Awaited, number) && c.link.Kind == Native {
			applied = min(applied, number-1)
		}
	}
	p.confirm(c, applied)
}

func (p *Purger) confirm(c *replica, number uint64) {
	if number > c.applied {
		c.applied = number
		close(p.changed)
		p.changed = make(chan struct{})
	}
}
