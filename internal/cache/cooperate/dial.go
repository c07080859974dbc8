package cooperate

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/health"
	"huecache/internal/cache/peers"
)

// attempt is the result of a dial that has reached the peer.
type attempt struct {
	terms     terms
	kind      peers.Kind
	roundTrip time.Duration
	conn      *connection // nil unless the peer is Native
}

// dial reaches the peer as a request would, and then switches protocols.
func (l *link) dial(ctx context.Context, timeout time.Duration) (a attempt, _ error) {
	node, w := l.links.node, l.links.network.Load()
	a.terms = termsWith(w, l.peer)
	if a.terms.address == "" {
		return a, peers.ErrNoAddress
	}
	r := w.NewLinkRequest(l.peer)
	if a.terms.directory {
		r.Header.Set(peers.DirectoryField, "1")
	}
	l.health.Attempting()
	began := time.Now()
	// A connection lasts as long as this context, so a deadline will not do.
	ctx, cancel := context.WithCancelCause(ctx)
	timer := time.AfterFunc(timeout+4*l.health.Link().RoundTrip, func() { cancel(health.ErrSilent) })
	l.setAttempt(cancel)
	defer func() {
		l.setAttempt(nil)
		timer.Stop()
		if a.conn == nil {
			cancel(nil)
		}
	}()
	response, err := node.Transport.RoundTrip(r.WithContext(ctx))
	if err != nil {
		return a, cmp.Or(context.Cause(ctx), err)
	}
	roundTrips := time.Duration(2) // TCP's handshake and the request
	if a.terms.encrypted {
		roundTrips++
	}
	a.roundTrip = time.Since(began) / roundTrips
	a.kind, err = identify(w, l.peer, response)
	if a.kind != peers.Native {
		response.Body.Close()
		return a, err
	}
	socket := response.Body.(io.ReadWriteCloser)
	a.conn = &connection{
		stream: node.newStream(ctx, socket, socket), health: l.health, terms: a.terms,
		shares: a.terms.directory && response.Header[peers.DirectoryField] != nil,
		titles: response.Header[peers.TitlesField] != nil,
	}
	context.AfterFunc(a.conn.ctx, func() { cancel(nil) })
	return a, nil
}

// identify finds out who has answered. The switches give a node's address to another while it is not up.
func identify(w *peers.Network, peer address.Node, r *http.Response) (peers.Kind, error) {
	_, switched := r.Body.(io.ReadWriteCloser)
	node := r.Header.Get(peers.NodeField)
	m, _ := w.Member(peer)
	switch {
	case node == "" && (m.Plain || m.Name == "") && slices.Contains(w.Peers, peer):
		return peers.Stock, nil
	case node != strconv.Itoa(int(peer)):
		return peers.Unknown, errors.New("another cache answers at its address")
	case switched && r.StatusCode == http.StatusSwitchingProtocols:
		return peers.Native, nil
	}
	why, _ := io.ReadAll(io.LimitReader(r.Body, 200))
	if peers.ProtocolOf(r.Header) == 0 && bytes.Contains(why, []byte(refusalWithoutLinks)) {
		return peers.Older, nil
	}
	return peers.Unknown, fmt.Errorf("the peer refuses: %q", bytes.TrimSpace(why))
}

// refusalWithoutLinks is how release 0.1.0 answers a request for a link. Neither it nor 0.2.0 names a protocol
// version, so only this text tells the two apart. A peer that names a version is never judged by its words.
const refusalWithoutLinks = "does not fetch from that server"
