package peers

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/purgelog"
)

const (
	// tick is how often the purger looks at its links.
	tick = 50 * time.Millisecond
	// callEvery is how often a node calls the controller, and its peers if they cannot call it.
	callEvery = 500 * time.Millisecond
	// relayAfter is how long a node leaves it to a purge's author to tell the others.
	relayAfter = time.Second
	// resyncAfter is how long it leaves a batch to its author, unless that asks for help.
	resyncAfter = time.Minute
	// callRetry is the pause after a call that has failed.
	callRetry = 200 * time.Millisecond
)

// Call sends a message to another copy of the purge log, and returns the reply.
type Call func(context.Context, purgelog.Message) (purgelog.Message, error)

// partner is what a node knows of another copy of the log. The Purger's mu guards it.
type partner struct {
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
	// These are when the last call began: any, one that failed, one after which this node
	// had all that the partner had, and such a one to a partner that was current.
	called, failed, matched, vouched time.Time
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
	maps.DeleteFunc(p.peers, func(node address.Node, peer *partner) bool {
		_, stays := w.Member(node)
		if !stays && peer.stop != nil {
			peer.stop()
		}
		return !stays
	})
	for _, m := range w.Members {
		if p.peers[m.Node] == nil && m.Node != w.Node {
			p.peers[m.Node] = &partner{node: m.Node}
		}
	}
	p.judge()
	p.signal()
}

// Attach keeps the log in step with the controller's until ctx ends.
func (p *Purger) Attach(ctx context.Context, call Call) {
	p.mu.Lock()
	p.controller.call, p.controller.has = call, nil
	p.mu.Unlock()
	p.signal()
	<-ctx.Done()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.controller.call = nil
	if p.controller.stop != nil {
		p.controller.stop()
	}
}

func (p *Purger) run(ctx context.Context) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-p.wake:
		}
		p.mu.Lock()
		if time.Since(p.batchBegun) >= batchEvery {
			p.logBatch()
		}
		have, relayed := p.log.Have(), p.log.ToRelay()
		for _, peer := range p.peers {
			p.tend(ctx, peer, have, relayed)
		}
		if c := &p.controller; c.call != nil && c.ready() && (!c.has.Covers(relayed) && time.Since(c.called) > tick ||
			c.has == nil || c.lacks || time.Since(c.called) > callEvery) {
			p.start(ctx, c, c.call)
		}
		p.judge()
		p.mu.Unlock()
	}
}

func (c *partner) ready() bool { return c.stop == nil && time.Since(c.failed) > callRetry }

// outOfReach may hold although the link is up: a draining node keeps its connections, and gets no new ones.
func (c *partner) outOfReach() bool { return c.link.Failing || c.refused }

// tend calls a peer if there is anything to tell or to learn. Two idle nodes are silent.
func (p *Purger) tend(ctx context.Context, peer *partner, have, relayed purgelog.Vector) {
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
	d, quiet := p.doubt.Load(), time.Since(peer.called)
	// The switches send a node's connections elsewhere unless it is up.
	polls := d.why != NoDoubt || !slices.Contains(p.network.Peers, p.network.Node)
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
func (p *Purger) start(ctx context.Context, c *partner, call Call) {
	began, current := time.Now(), p.Current()
	m := p.log.Offer(c.has, c.keying)
	m.Keying = p.Store.Keying()
	m.Current, m.Author, m.Awaited = current, p.author, slices.Collect(maps.Keys(p.awaited))
	// At an older release, a prefix purge reads every head in the store before it answers.
	ctx, cancel := context.WithTimeout(ctx, signatureLife)
	c.stop, c.called = cancel, began
	p.workers.Go(func() {
		defer p.signal()
		defer cancel()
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
		p.hear(c, reply, began)
	})
}

func (p *Purger) hear(c *partner, reply purgelog.Message, began time.Time) {
	c.has, c.refused, c.lacks = purgelog.Vector{}, false, !p.log.Have().Covers(reply.Have)
	maps.Copy(c.has, reply.Have)
	c.keying, c.heard = reply.Keying, true
	if !c.lacks && c.link.Kind != Older {
		c.matched = began
		if reply.Current {
			c.vouched = began
		}
	}
	for number, objects := range reply.Found {
		if t := p.awaited[number]; t != nil {
			t.objects[c.node], t.sweeping = objects, t.sweeping || reply.Sweeping
		}
	}
	for node, number := range reply.Applied {
		if peer := p.peers[node]; peer != nil && peer.outOfReach() {
			p.confirm(peer, number)
		}
	}
	p.confirm(c, c.has[p.author])
}

func (p *Purger) confirm(c *partner, number uint64) {
	if number > c.applied {
		c.applied = number
		close(p.changed)
		p.changed = make(chan struct{})
	}
}
