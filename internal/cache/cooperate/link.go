package cooperate

import (
	"context"
	"errors"
	"sync"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/health"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
)

// The pause between attempts doubles from firstRetry up to lastRetry while a peer cannot be reached.
const firstRetry, lastRetry = 50 * time.Millisecond, time.Second

// link keeps this node connected to one peer. All its messages to that peer go over the
// connection, in order, and the peer sends back only the replies to lookups and to probes.
type link struct {
	links  *links
	peer   address.Node
	health *health.Peer
	stop   context.CancelFunc
	hurry  chan struct{} // cuts the pause before the next attempt short

	mu   sync.Mutex
	conn *connection // nil while there is none
	// cancelAttempt is nil unless an attempt is under way.
	cancelAttempt context.CancelCauseFunc
}

func startLink(ls *links, peer address.Node) *link {
	ctx, stop := context.WithCancel(ls.ctx)
	l := &link{links: ls, peer: peer, health: ls.node.Health.Add(peer), stop: stop, hurry: make(chan struct{}, 1)}
	go l.run(ctx)
	return l
}

func (l *link) wantedTerms() terms { return termsWith(l.links.network.Load(), l.peer) }

func (l *link) run(ctx context.Context) {
	node := l.links.node
	backoff, warned := firstRetry, false
	for ctx.Err() == nil {
		began := time.Now()
		// A first SYN may be sent before the switches have their tables, and TCP would wait a second.
		a, err := l.dial(ctx, min(node.PeerTimeout, 2*l.health.LeastTimeout()+2*backoff))
		if err == nil && warned {
			warned = false
			node.Meter.Info("a peer can be reached again", "node", l.peer)
		}
		pause := backoff
		backoff = min(2*backoff, lastRetry)
		switch {
		case errors.Is(err, errAbandoned):
			pause, backoff = firstRetry, firstRetry
		case err != nil:
			l.health.Failed(err)
			if backoff == lastRetry && !warned && ctx.Err() == nil {
				warned = true
				node.Meter.Logger.Warn("a peer cannot be reached; its content goes to the origin",
					"node", l.peer, "error", err)
			}
		case a.kind != peers.Native:
			l.health.Reached(a.kind, a.terms.encrypted, a.roundTrip)
			l.health.Started()
			pause, backoff = health.ProbeEvery, firstRetry
		default:
			l.serve(a)
			// Only a connection that fails young says something against the next one.
			if time.Since(began) > lastRetry || a.terms != l.wantedTerms() {
				pause, backoff = 0, firstRetry
			} else if !a.conn.complete() { // the peer has ended it on hearing of this node's role
				pause, backoff = firstRetry, firstRetry
			}
		}
		select {
		case <-ctx.Done():
		case <-l.hurry:
		case <-time.After(pause):
		}
	}
}

// serve takes the replies on a new connection until that ends.
func (l *link) serve(a attempt) {
	conn, lookups := a.conn, l.links.lookups
	defer conn.close()
	if !l.adopt(a) {
		return
	}
	if conn.shares {
		lookups.open(l.peer, conn)
		defer lookups.close(l.peer, conn)
	}
	if conn.complete() {
		l.health.Started()
		conn.ready.Store(true)
	}
	conn.readReplies(lookups, l.peer)

	l.mu.Lock()
	defer l.mu.Unlock()
	l.conn = nil
}

// adopt makes a connection the link's own. It reports false if the network has changed since the attempt began.
func (l *link) adopt(a attempt) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if a.terms != l.wantedTerms() {
		return false
	}
	l.conn = a.conn
	l.health.Reached(peers.Native, a.terms.encrypted, a.roundTrip)
	return true
}

func (l *link) connection() *connection {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.conn
}

// follow replaces a connection whose terms the network has changed, and tries at once if there is none.
func (l *link) follow() {
	conn := l.connection()
	if conn == nil {
		l.retryNow()
	} else if conn.terms != l.wantedTerms() {
		conn.close()
	}
}

var errAbandoned = errors.New("the network has changed during the attempt")

// abandonAttempt ends an attempt whose SYN may have been lost before the network changed.
func (l *link) abandonAttempt() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.cancelAttempt != nil {
		l.cancelAttempt(errAbandoned)
	}
}

func (l *link) setAttempt(cancel context.CancelCauseFunc) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cancelAttempt = cancel
}

func (l *link) retryNow() {
	select {
	case l.hurry <- struct{}{}:
	default:
	}
}

// check probes a quiet peer, and gives up a connection that has gone silent.
func (l *link) check() {
	conn := l.connection()
	if conn == nil {
		return
	}
	switch l.health.Check() {
	case health.Probe:
		conn.ask(nil, nil)
	case health.Close:
		l.links.node.Meter.Reached(observe.LinkSilence)
		conn.close()
	case health.Wait:
	}
}

// answers reports whether the peer is connected on the network's terms, and not late with a reply.
func (l *link) answers() bool {
	conn := l.connection()
	return conn != nil && conn.ready.Load() && conn.terms == l.wantedTerms() && !l.health.Late()
}
