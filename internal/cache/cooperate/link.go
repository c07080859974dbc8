package cooperate

import (
	"cmp"
	"context"
	"errors"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/peers"
	"huecache/internal/directory"
)

const (
	// minPatience is the least that a request waits for a home: as with TCP's own
	// timeout, a busy peer must not pass for a dead one. See leastPatience.
	minPatience = 200 * time.Millisecond
	// probeEvery is the silence after which a peer is asked for a sign of life.
	probeEvery = 500 * time.Millisecond
	// lostAfter is how much later than that a reply may be before the path counts as broken.
	lostAfter = 250 * time.Millisecond
	// startingFor outlasts a first attempt whose SYN was lost, and the second.
	startingFor = 800 * time.Millisecond
	// firstRetry doubles up to lastRetry while a peer cannot be reached.
	firstRetry, lastRetry = 50 * time.Millisecond, time.Second
)

// link is this node's connection to a peer, over which go all its messages to that
// peer, in order. The peer sends back only the replies to lookups and to probes. One
// that takes no links is asked for one again and again, and its refusals are its signs
// of life. The session's mu guards it.
type link struct {
	*session
	peer  address.Node
	stop  context.CancelFunc
	hurry chan struct{} // cuts the wait for the next attempt short
	tried chan struct{} // closed once the attempt in progress has succeeded
	// began is when the peer last stopped answering, or when the attempt in progress did for one without links.
	began time.Time

	made time.Time

	kind    peers.Kind
	problem error     // that of the last attempt
	since   time.Time // from which the peer has answered

	out     *stream // nil while there is no connection
	terms           // what was asked of it
	shares  bool    // it carries the directory
	pending []*lookup
	heard   time.Time
	// roundTrip and deviation are smoothed as in RFC 6298.
	roundTrip, deviation time.Duration
}

// terms are what a connection must be made anew for.
type terms struct {
	address              string
	directory, encrypted bool
}

func (s *session) termsWith(peer address.Node) terms {
	return terms{s.network.HostAddress(peer), s.isPeer(peer), s.network.Encrypts(address.Content{Node: peer})}
}

// followMembers keeps a link to each other member, on the network's terms.
func (s *session) followMembers() {
	for id, l := range s.links {
		if _, stays := s.network.Member(id); !stays {
			l.stop()
			delete(s.links, id)
		} else if l.out != nil && l.terms != s.termsWith(id) {
			l.out.close()
		} else if l.out == nil {
			l.retryNow()
		}
	}
	for id, in := range s.accepted {
		if s.links[id] == nil || in.shares != (in.asked && s.isPeer(id)) {
			in.close()
			delete(s.accepted, id)
		}
	}
	for _, m := range s.network.Members {
		if s.links[m.Node] == nil && m.Node != s.network.Node {
			s.links[m.Node] = s.newLink(m.Node)
		}
	}
}

// lookup is a message that waits for its reply, or a probe.
type lookup struct {
	sent, deadline time.Time
	done           chan struct{}
	answer         *directory.Answer
}

func (s *session) newLink(peer address.Node) *link {
	l := &link{session: s, peer: peer, hurry: make(chan struct{}, 1), tried: make(chan struct{}), began: time.Now()}
	ctx, stop := context.WithCancel(s.ctx)
	l.stop, l.made = stop, l.began
	go l.run(ctx)
	return l
}

// leastPatience grows with a PeerTimeout above the default, which says that peers are slow.
func (c *Cooperator) leastPatience() time.Duration { return max(minPatience, c.PeerTimeout/10) }

// starting reports whether the link is new and has yet to connect. Its first attempts
// may fail only because the peer or the switches have not been told of this node yet.
func (l *link) starting() bool { return l.heard.IsZero() && time.Since(l.made) < startingFor }

// reachable reports whether a request for content is worth sending.
func (l *link) reachable() bool { return l.starting() || l.broken() == nil }

// awaitConnection keeps a network's first requests from overtaking its first
// connections. It releases mu while it waits.
func (l *link) awaitConnection() {
	if l.out != nil || !l.reachable() {
		return
	}
	tried, patience := l.tried, max(l.leastPatience(), startingFor-time.Since(l.made))
	l.mu.Unlock()
	defer l.mu.Lock()
	wait(tried, time.Now().Add(min(patience, cmp.Or(l.LookupWait, patience))))
}

// awaitedUntil is how long a request waits for the reply to a lookup.
func (l *link) awaitedUntil(p *lookup) time.Time {
	switch {
	case l.LookupWait == 0 || p.sent.Add(l.LookupWait).After(p.deadline):
		return p.deadline
	case l.roundTrip > l.LookupWait:
		return p.sent
	}
	return p.sent.Add(l.LookupWait)
}

// answers reports whether the peer is connected, and not late with a reply.
func (l *link) answers() bool {
	return l.out != nil && (len(l.pending) == 0 || time.Now().Before(l.pending[0].deadline))
}

// failing reports whether a request had better do without the peer's directory. A new
// connection gets the benefit of the doubt.
func (l *link) failing() bool { return l.broken() != nil || l.out != nil && !l.answers() }

var errSilent = errors.New("it does not answer")

// broken says why requests would not get through. It is slower to say so than failing,
// since to do without a peer's content costs more than to do without its directory.
func (l *link) broken() error {
	switch {
	case l.problem != nil:
		return l.problem
	case l.out != nil && len(l.pending) > 0 && time.Since(l.pending[0].deadline) > lostAfter,
		l.out == nil && !l.began.IsZero() && time.Since(l.began) > l.leastPatience()+lostAfter+4*l.roundTrip:
		return errSilent
	}
	return nil
}

func (l *link) retryNow() {
	select {
	case l.hurry <- struct{}{}:
	default:
	}
}

// lookUp sends a message that has a lookup, or a probe for nil.
func (l *link) lookUp(m *directory.Message) *lookup {
	now, patience := time.Now(), min(max(l.roundTrip+4*l.deviation, l.leastPatience()), l.PeerTimeout)
	p := &lookup{sent: now, deadline: now.Add(patience), done: make(chan struct{})}
	l.pending = append(l.pending, p)
	l.out.send(m)
	return p
}

// watch probes a quiet peer, and gives up a connection that has gone silent.
func (l *link) watch() {
	switch {
	case l.out == nil:
	case len(l.pending) > 0 && time.Since(l.pending[0].sent) > l.PeerTimeout:
		l.problem = errSilent
		l.out.close()
	case len(l.pending) == 0 && time.Since(l.heard) > probeEvery:
		l.lookUp(nil)
	}
}

// serve takes the replies on a new connection until that ends.
func (l *link) serve(c connection) error {
	l.mu.Lock()
	if l.links[l.peer] != l || c.terms != l.termsWith(l.peer) { // the network has changed meanwhile
		l.mu.Unlock()
		c.out.close()
		return nil
	}
	if c.shares {
		l.member.Open(l.peer, c.titles)
	}
	close(l.tried)
	l.out, l.terms, l.shares, l.kind, l.problem = c.out, c.terms, c.shares, peers.Native, nil
	l.since, l.heard, l.roundTrip, l.deviation = time.Now(), time.Now(), c.roundTrip, c.roundTrip/2
	l.mu.Unlock()
	err := c.out.receive(l.reply)

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.shares && l.links[l.peer] == l {
		l.member.Close(l.peer)
	}
	for _, p := range l.pending {
		close(p.done)
	}
	l.out, l.shares, l.pending, l.tried, l.began = nil, false, nil, make(chan struct{}), time.Now()
	return err
}

func (l *link) reply(m *directory.Message) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.pending) == 0 {
		return errors.New("a reply to nothing")
	}
	p := l.pending[0]
	l.pending, l.heard = l.pending[1:], time.Now()
	late := l.heard.Sub(p.sent) - l.roundTrip
	l.deviation += (late.Abs() - l.deviation) / 4
	l.roundTrip += late / 8
	if m != nil && l.shares {
		p.answer = m.Answer
		l.member.Receive(l.peer, directory.Message{Asked: m.Asked, Values: m.Values})
	}
	close(p.done)
	return nil
}
