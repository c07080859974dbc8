package fetch

import (
	"math"
	"slices"
	"sync/atomic"

	"huecache/internal/cache/object"
	"huecache/internal/cache/peers"
)

// sequence is a fetch's or a fill's place in the order of the network's fetches of one object. The
// object's home numbers the lookups as they come. A peer's request waits only for a fetch with a
// lower number than its own, so the waits never form a circle.
type sequence struct {
	known      chan struct{} // closed once the fetch asks its first hop
	number     atomic.Int64
	failedOver chan struct{} // closed once that hop has failed, and the fetch asks the next
}

// upwardNumber is that of a fetch that asks a parent or the origin, and so waits for no peer.
const upwardNumber = -1

func newSequence() sequence {
	return sequence{known: make(chan struct{}), failedOver: make(chan struct{})}
}

// noteHop notes the hop that the fetch asks next. The fetch's number never rises, since others
// may be waiting for it already. So the hop that it returns has no higher number either.
func (s *sequence) noteHop(h peers.Hop) peers.Hop {
	if h.Kind == peers.CopyHop && h.Sequence == peers.NoSequence {
		return h // the home has yet to answer
	}
	first := !closed(s.known)
	if !first && !closed(s.failedOver) {
		close(s.failedOver)
	}
	switch {
	case h.Kind == peers.OriginHop || h.Kind == peers.ParentHop:
		s.number.Store(upwardNumber)
	case first && h.Kind == peers.CopyHop:
		s.number.Store(int64(h.Sequence))
	case first: // whoever has the content address may ask anyone
		s.number.Store(math.MaxInt64)
	}
	if first {
		close(s.known)
	}
	if own := s.number.Load(); h.Kind == peers.CopyHop && own != upwardNumber {
		h.Sequence = uint32(min(own, int64(h.Sequence)))
	}
	return h
}

// before reports whether a request with another number may wait for this fetch.
func (s *sequence) before(other uint32) bool {
	return closed(s.known) && s.number.Load() < int64(other)
}

// awaitSequences waits until each fill of an object has a number or a sender. That is
// soon, since a home answers at once or is given up on.
func (x *Fetcher) awaitSequences(o *object.Object) {
	x.mu.Lock()
	fills := slices.Clone(x.fills[o.Body])
	x.mu.Unlock()
	for _, f := range fills {
		select {
		case <-f.sequence.known:
		case <-f.opened:
		}
	}
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// Earlier returns a fetch for which a peer's request with a sequence number may wait, or nil.
func (x *Fetcher) Earlier(key, variant string, number uint32) *Fetch {
	for _, upward := range []bool{true, false} {
		x.mu.Lock()
		f := x.fetches[fetchKey{key, variant, upward}]
		x.mu.Unlock()
		if f == nil || x.Index.Purges.Since(key, f.sent) {
			continue
		}
		// A home answers at once, or is given up on. But a fetch may be asking a keeper
		// first, so a request to a keeper does not wait here.
		if number != peers.NoSequence {
			select {
			case <-f.sequence.known:
			case <-f.Ready:
			}
		}
		if closed(f.Ready) || f.sequence.before(number) {
			x.mu.Lock()
			f.clients++
			x.mu.Unlock()
			return f
		}
	}
	return nil
}

// FailedOver is closed when the fetch has gone on to its next source. A peer that waits for it should then do
// the same, or peers that wait for one another would try an unreachable origin one after another.
func (f *Fetch) FailedOver() <-chan struct{} {
	if f.sequence.number.Load() == upwardNumber {
		return nil
	}
	return f.sequence.failedOver
}
