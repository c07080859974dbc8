package fetch

import (
	"net/http"
	"strings"

	"huecache/internal/cache/buffers"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/upstream"
	"huecache/internal/layout"
)

// A relay passes a transfer's bytes straight to one client, with no fill between them. It serves the
// responses that may not be shared, and the remote hits that this node will not keep.

// maxRelays bounds the remote hits that are relayed at one time. Each holds a connection to its peer
// for as long as its client takes, whereas a fill reads a small object at once.
const maxRelays = 1024

// relayRemoteHit makes the fetch's response a relay to its leader, if a fill would be of no use. It
// reports whether it has. admitted says that the node's admission policy would store the object.
func (f *Fetch) relayRemoteHit(o *object.Object, s *transfer, admitted bool) bool {
	storedAtPeer := s.reply.From == observe.Remote && !strings.Contains(f.Answer.Own.Get("Cache-Status"), "fwd=")
	if !storedAtPeer || o.Status != http.StatusOK || o.Size <= 0 || f.stale != nil || !f.leaderTakes(s) {
		return false
	}
	if admitted && !f.storeDeclines(o) {
		return false
	}
	if !f.reserveRelay() {
		return false
	}
	s.ended = f.endRelay
	f.Relayed = true
	f.Answer.transfer, f.Answer.shareable = s, true
	return true
}

// leaderTakes reports whether the leader's client reads a transfer to its end, and needs nothing
// besides. Leaving a transfer early would cost the connection to the peer.
func (f *Fetch) leaderTakes(s *transfer) bool {
	if !f.options.Streams {
		return false
	}
	wanted := semantics.Span{From: 0, To: s.object.Size}
	if len(f.options.Spans) > 0 {
		wanted = f.options.Spans[0]
	}
	return wanted.From >= s.span.From && wanted.From < s.span.To && min(wanted.To, s.object.Size) == s.span.To
}

// storeDeclines reports whether the store is known to refuse an object.
func (f *Fetch) storeDeclines(o *object.Object) bool {
	firstRecord := layout.Footprint(min(o.Size, layout.ChunkSize))
	if o.Chunked() {
		firstRecord = layout.Footprint(0) // the head
	}
	home := f.request.home
	return home != nil && home.Declines(firstRecord)
}

// reserveRelay closes the fetch to other requests, unless there is a crowd for its object. A crowd
// shares a fill, so that it costs the peer few transfers, and the origin few if that peer fails.
func (f *Fetch) reserveRelay() bool {
	x := f.fetcher
	x.mu.Lock()
	defer x.mu.Unlock()
	if f.clients != 1 || x.relays[f.key.key] {
		return false
	}
	if len(x.relays) >= maxRelays {
		x.Meter.Reached(observe.Relays)
		return false
	}
	if x.relays == nil {
		x.relays = map[string]bool{}
	}
	x.relays[f.key.key] = true
	x.unlist(f)
	return true
}

func (f *Fetch) endRelay() {
	x := f.fetcher
	x.mu.Lock()
	defer x.mu.Unlock()
	delete(x.relays, f.key.key)
}

// relay passes on the next bytes of the reader's own transfer, at most limit of them. What has
// already arrived goes in one large step. Only if there is nothing does it wait for the sender.
func (r *Reader) relay(limit int64) (int64, error) {
	if body := r.transfer.relayable(); body != nil {
		n, err := r.relayArrived(body, min(limit, r.transfer.span.Len()))
		if n > 0 || err != nil {
			return n, err
		}
	}
	r.client.SendBuffered()
	buffer := buffers.Take(min(limit, buffers.Medium))
	defer buffer.Release()
	n, err := r.transfer.Read(buffer.Bytes[:min(int64(len(buffer.Bytes)), limit)])
	if n > 0 {
		n, err = r.Write(buffer.Bytes[:n])
	}
	return int64(n), err
}

func (r *Reader) relayArrived(body upstream.Relayable, limit int64) (int64, error) {
	// Without a validator, the bytes must be seen, so that another copy can be proved to have the same.
	unseen := r.past == nil && r.transfer.past == nil
	if unseen && limit > buffers.Small && body.Splices() {
		pipe := r.client.OpenPipe()
		if pipe != nil {
			n := body.SpliceArrived(pipe, limit)
			r.transfer.advance(n)
			r.begun = r.begun || n > 0
			return r.client.SendPipe(pipe, int64(n))
		}
	}
	buffer := buffers.Take(limit)
	defer buffer.Release()
	n := body.ReadArrived(buffer.Bytes[:min(int64(len(buffer.Bytes)), limit)])
	if n == 0 {
		return 0, nil
	}
	r.transfer.advance(n)
	if r.transfer.past != nil {
		r.transfer.past.add(buffer.Bytes[:n])
	}
	n, err := r.Write(buffer.Bytes[:n])
	return int64(n), err
}

// relayable returns the body of the current reply, or nil if that must be read in the ordinary
// way. One whose digest is being checked is wrapped in that check, and so is never relayable.
func (s *transfer) relayable() upstream.Relayable {
	if s.reply == nil || s.span.Len() <= 0 {
		return nil
	}
	body, _ := s.reply.Body.(upstream.Relayable)
	return body
}

// advance notes bytes that have been taken from the relayable body.
func (s *transfer) advance(n int) {
	s.span.From += int64(n)
	s.reply.count(n)
}
