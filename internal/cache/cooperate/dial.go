package cooperate

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"huecache/internal/cache/peers"
	"huecache/internal/directory"
)

// olderRefusal is how a release without links answers a request for one from a network that it serves.
const olderRefusal = "does not fetch from that server"

// connection is the result of an attempt that has reached the peer.
type connection struct {
	terms
	kind      peers.Kind
	out       *stream // nil unless the peer is Native
	shares    bool
	titles    bool // the peer takes views and titles
	roundTrip time.Duration
}

func (l *link) run(ctx context.Context) {
	for pause, warned := firstRetry, false; ctx.Err() == nil; {
		start := time.Now()
		// A first SYN may be sent before the switches have their tables, and TCP would wait a second.
		c, err := l.dial(ctx, min(l.PeerTimeout, 2*l.leastPatience()+2*pause))
		wait := pause
		pause = min(2*pause, lastRetry)
		if c.out == nil {
			l.note(c, err)
		} else if err = l.serve(c); time.Since(start) > lastRetry {
			wait, pause = 0, firstRetry
		}
		switch {
		case c.kind != peers.Unknown && warned:
			warned = false
			l.Meter.Info("a peer can be reached again", "node", l.peer)
		case c.kind == peers.Unknown && pause == lastRetry && !warned && ctx.Err() == nil:
			warned = true
			l.Meter.Logger.Warn("a peer cannot be reached; its content goes to the origin",
				"node", l.peer, "error", err)
		}
		if c.kind == peers.Older || c.kind == peers.Stock {
			wait, pause = probeEvery, firstRetry
		}
		select {
		case <-ctx.Done():
		case <-l.hurry:
		case <-time.After(wait):
		}
	}
}

// note records an attempt that has made no connection.
func (l *link) note(c connection, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		if l.problem != nil || l.kind != c.kind {
			l.since = time.Now()
		}
		l.kind, l.terms, l.heard, l.roundTrip = c.kind, c.terms, time.Now(), c.roundTrip
	}
	l.problem, l.began = err, time.Time{}
}

// asLink makes a request into one for a link. Its method is one that a stock cache refuses by itself.
func asLink(r *http.Request) *http.Request {
	r.Method = http.MethodTrace
	r.Header["Connection"], r.Header["Upgrade"] = []string{"Upgrade"}, []string{directory.Protocol}
	return r
}

// dial reaches the peer as a request would, and then switches protocols.
func (l *link) dial(ctx context.Context, patience time.Duration) (c connection, _ error) {
	l.mu.Lock()
	w, start := l.network, time.Now()
	c.terms, patience = l.termsWith(l.peer), patience+4*l.roundTrip
	if l.began.IsZero() {
		l.began = start
	}
	l.mu.Unlock()
	if c.address == "" {
		return c, errors.New("the controller has not heard from it yet")
	}
	r := asLink(w.NewRequest("", l.peer, directory.Protocol))
	if c.directory {
		r.Header.Set(peers.DirectoryField, "1")
	}
	dialing, cancel := context.WithCancelCause(ctx)
	timer := time.AfterFunc(patience, func() { cancel(errSilent) })
	response, err := l.Transport.RoundTrip(r.WithContext(dialing))
	defer func() {
		timer.Stop()
		if c.out == nil {
			cancel(nil)
		}
	}()
	if err != nil {
		return c, plainly(err)
	}
	c.roundTrip = time.Since(start) / 2
	if c.encrypted {
		c.roundTrip = time.Since(start) / 3
	}
	c.kind, err = l.identify(w, response)
	if c.kind != peers.Native {
		response.Body.Close()
		return c, err
	}
	conn := response.Body.(io.ReadWriteCloser)
	c.out = newStream(dialing, conn, conn, &l.sent)
	c.shares = c.directory && response.Header[peers.DirectoryField] != nil
	c.titles = response.Header[peers.TitlesField] != nil
	context.AfterFunc(c.out.ctx, func() { cancel(nil) })
	return c, nil
}

// identify finds out who has answered. The switches give a node's address to another while it is not up.
func (l *link) identify(w *peers.Network, r *http.Response) (peers.Kind, error) {
	_, switched := r.Body.(io.ReadWriteCloser)
	node := r.Header.Get(peers.NodeField)
	m, _ := w.Member(l.peer)
	switch {
	case node == "" && (m.Plain || m.Name == "") && slices.Contains(w.Peers, l.peer):
		return peers.Stock, nil
	case node != strconv.Itoa(int(l.peer)):
		return peers.Unknown, errors.New("another cache answers at its address")
	case switched && r.StatusCode == http.StatusSwitchingProtocols:
		return peers.Native, nil
	}
	why, _ := io.ReadAll(io.LimitReader(r.Body, 200))
	if bytes.Contains(why, []byte(olderRefusal)) {
		return peers.Older, nil
	}
	return peers.Unknown, fmt.Errorf("the peer refuses: %q", bytes.TrimSpace(why))
}

// plainly leaves the addresses and ports out of an error.
func plainly(err error) error {
	var op *net.OpError
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return errSilent
	case !errors.As(err, &op) || op.Source == nil && op.Addr == nil:
		return err
	case op.Timeout():
		return errSilent
	}
	return op.Err
}

// trialPadding fills a packet in each direction, even with jumbo frames.
var trialPadding = strings.Repeat("x", 10_000)

// Try reports why a new connection to a peer port's host:port would not carry a request, or nil.
func (c *Cooperator) Try(ctx context.Context, w *peers.Network, addr string) error {
	r := asLink(w.NewRequest("", 0, ""))
	r.URL.Host, r.Header[peers.TrialField] = addr, []string{trialPadding}
	response, err := c.Transport.RoundTrip(r.WithContext(ctx))
	if err != nil {
		return plainly(err)
	}
	return response.Body.Close()
}
