package health

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"huecache/internal/cache/peers"
	"huecache/internal/protocol/nodeinfo"
)

const (
	// ProbeEvery is the silence after which a peer is asked for a sign of life.
	ProbeEvery = 500 * time.Millisecond
	// minReplyTimeout is the least that a reply may take: as with TCP's own
	// timeout, a busy peer must not pass for a dead one.
	minReplyTimeout = 200 * time.Millisecond
	// lostAfter is how much later than its deadline a reply may be before the path counts as broken.
	lostAfter = 250 * time.Millisecond
	// startingFor outlasts a first attempt whose SYN was lost, and the second.
	startingFor = 800 * time.Millisecond
)

// ErrSilent is the problem of a peer that has let a timeout pass.
var ErrSilent = errors.New("it does not answer")

// Peer judges the path to one other cache. The link to that cache tells it of each
// attempt to connect, each question and each reply. It is safe for concurrent use.
//
// A peer is late once a reply has missed its deadline, and requests then do without its
// directory. It is broken a little later, or when an attempt to connect has failed, and
// requests then do without its content too, which costs more.
type Peer struct {
	// timeout is the silence after which a connection is given up.
	timeout time.Duration

	mu        sync.Mutex
	kind      peers.Kind
	connected bool
	encrypted bool
	problem   error // that of the last attempt
	// since is when the peer began to answer without a break, and heard when it last did.
	since, heard time.Time
	// waitingSince is when the connection ended, or when the attempt in progress began. It is zero between attempts.
	waitingSince time.Time
	// startingUntil is when failed attempts begin to count against a peer that is new.
	startingUntil time.Time
	unanswered    []question // oldest first
	// roundTrip and deviation are smoothed as in RFC 6298.
	roundTrip, deviation time.Duration
}

// question is a lookup or a probe that waits for its reply.
type question struct{ sent, deadline time.Time }

func newPeer(timeout time.Duration) *Peer {
	p := &Peer{timeout: timeout, waitingSince: time.Now()}
	p.Expect()
	return p
}

// LeastTimeout is the least that a reply may take. It grows with a peer timeout
// above the default, which says that peers are slow.
func (p *Peer) LeastTimeout() time.Duration { return max(minReplyTimeout, p.timeout/10) }

// Expect notes that the controller has just announced the peer, or a new role for it. The nodes
// and the switches do not hear of that at the same moment, so the next attempts may fail for no fault of the path.
func (p *Peer) Expect() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.startingUntil = time.Now().Add(max(startingFor, p.LeastTimeout()))
}

// Attempting notes that an attempt to connect begins.
func (p *Peer) Attempting() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.waitingSince.IsZero() {
		p.waitingSince = time.Now()
	}
}

// Failed notes that an attempt has not reached the peer.
func (p *Peer) Failed(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.problem, p.waitingSince = withoutAddresses(err), time.Time{}
}

// Reached notes that an attempt has reached the peer. Only a Native one is then connected. Any
// other takes no links, so it is asked again and again, and its refusals are its signs of life.
func (p *Peer) Reached(kind peers.Kind, encrypted bool, roundTrip time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	p.connected = kind == peers.Native
	if p.connected || p.problem != nil || p.kind != kind {
		p.since = now
	}
	p.kind, p.encrypted, p.heard = kind, encrypted, now
	p.roundTrip, p.deviation = roundTrip, roundTrip/2
	p.problem, p.waitingSince = nil, time.Time{}
}

// Started notes that the link now does all that is expected of it, so that any later failure counts.
func (p *Peer) Started() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.startingUntil = time.Time{}
}

// Disconnected notes the end of a connection. The questions on it get no reply.
func (p *Peer) Disconnected() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.connected, p.unanswered, p.waitingSince = false, nil, time.Now()
}

// Asked notes that a lookup or a probe is sent, and returns when its reply will be late.
func (p *Peer) Asked(now time.Time) (deadline time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	allowed := min(max(p.roundTrip+4*p.deviation, p.LeastTimeout()), p.timeout)
	deadline = now.Add(allowed)
	p.unanswered = append(p.unanswered, question{now, deadline})
	return deadline
}

// Replied notes the reply to the oldest question.
func (p *Peer) Replied() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.heard = time.Now()
	excess := p.heard.Sub(p.unanswered[0].sent) - p.roundTrip
	p.deviation += (excess.Abs() - p.deviation) / 4
	p.roundTrip += excess / 8
	p.unanswered = p.unanswered[1:]
}

// Action is what a connection needs.
type Action int

// The actions.
const (
	Wait  Action = iota
	Probe        // the peer has been quiet for ProbeEvery
	Close        // it has left a question unanswered for the peer timeout
)

// Check is called regularly, and says what the connection needs.
func (p *Peer) Check() Action {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case !p.connected:
	case len(p.unanswered) > 0 && time.Since(p.unanswered[0].sent) > p.timeout:
		p.problem = ErrSilent
		return Close
	case len(p.unanswered) == 0 && time.Since(p.heard) > ProbeEvery:
		return Probe
	}
	return Wait
}

// Starting reports whether the peer is newly expected, and has yet to connect.
func (p *Peer) Starting() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.starting()
}

// Late reports whether the peer has missed a reply's deadline, or is broken. One that is only reconnecting is not late.
func (p *Peer) Late() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.broken() != nil || len(p.unanswered) > 0 && !time.Now().Before(p.unanswered[0].deadline)
}

// Reachable reports whether a request for content is worth sending.
func (p *Peer) Reachable() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.starting() || p.broken() == nil
}

// ConnectionWait returns how long a request may wait for a connection that can carry its lookup. It is 0
// unless one is to be expected: the peer is starting, or its last connection has only just ended.
func (p *Peer) ConnectionWait() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.starting() || !p.connected && p.broken() == nil {
		return max(p.LeastTimeout(), time.Until(p.startingUntil))
	}
	return 0
}

// Link sums up what is known of the peer.
func (p *Peer) Link() peers.Link {
	p.mu.Lock()
	defer p.mu.Unlock()
	return peers.Link{Kind: p.kind, Failing: p.broken() != nil, Since: p.since, Heard: p.heard, RoundTrip: p.roundTrip}
}

// path is the peer's row in the node's report. It reports false while the first attempt is under way.
func (p *Peer) path() (_ nodeinfo.Path, tried bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.broken(); err != nil {
		return nodeinfo.Path{Encrypted: p.encrypted, Problem: err.Error()}, true
	}
	milliseconds := float64(p.roundTrip.Round(time.Microsecond)) / float64(time.Millisecond)
	return nodeinfo.Path{Encrypted: p.encrypted, RoundTripMS: milliseconds}, !p.heard.IsZero()
}

// starting needs mu.
func (p *Peer) starting() bool { return !p.startingUntil.IsZero() && time.Until(p.startingUntil) > 0 }

// broken says why requests would not get through. It needs mu.
func (p *Peer) broken() error {
	switch {
	case p.problem != nil:
		return p.problem
	case len(p.unanswered) > 0 && time.Since(p.unanswered[0].deadline) > lostAfter:
		return ErrSilent
	case !p.waitingSince.IsZero() && time.Since(p.waitingSince) > p.LeastTimeout()+lostAfter+4*p.roundTrip:
		return ErrSilent
	}
	return nil
}

// withoutAddresses leaves the addresses and ports out of an error, so that one problem reads the same for all peers.
func withoutAddresses(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return ErrSilent
	}
	op, ok := errors.AsType[*net.OpError](err)
	switch {
	case !ok || op.Source == nil && op.Addr == nil:
		return err
	case op.Timeout():
		return ErrSilent
	}
	return op.Err
}
