package fetch

import (
	"math"
	"slices"
	"sync/atomic"

	"huecache/internal/cache/object"
	"huecache/internal/cache/peers"
)

// turn is a fetch's or a fill's place among the network's fetches of one object. A peer's request
// waits only for a fetch with an earlier turn, so the waits never form a circle.
type turn struct {
	known    chan struct{} // closed once the fetch asks its first hop
	number   atomic.Int64
	detoured chan struct{} // closed once that hop has failed it
}

// upwardTurn is that of a fetch that asks a parent or the origin, and so waits for no peer.
const upwardTurn = -1

func newTurn() turn { return turn{known: make(chan struct{}), detoured: make(chan struct{})} }

// take notes the hop that the fetch asks next. A turn never gets later, since others
// may be waiting already. So the hop that it returns has no later one either.
func (t *turn) take(h peers.Hop) peers.Hop {
	if h.Kind == peers.CopyHop && h.Sequence == peers.NoSequence {
		return h // the home has yet to answer
	}
	first := !closed(t.known)
	if !first && !closed(t.detoured) {
		close(t.detoured)
	}
	switch {
	case h.Kind == peers.OriginHop || h.Kind == peers.ParentHop:
		t.number.Store(upwardTurn)
	case first && h.Kind == peers.CopyHop:
		t.number.Store(int64(h.Sequence))
	case first: // whoever has the content address may ask anyone
		t.number.Store(math.MaxInt64)
	}
	if first {
		close(t.known)
	}
	if own := t.number.Load(); h.Kind == peers.CopyHop && own != upwardTurn {
		h.Sequence = uint32(min(own, int64(h.Sequence)))
	}
	return h
}

// before reports whether a request with a turn may wait for this one.
func (t *turn) before(other uint32) bool { return closed(t.known) && t.number.Load() < int64(other) }

// awaitTurns waits until each fill of an object has a turn or a sender. A home answers at once, or is given up on.
func (x *Fetcher) awaitTurns(o *object.Object) {
	x.mu.Lock()
	fills := slices.Clone(x.fills[o.Body])
	x.mu.Unlock()
	for _, f := range fills {
		select {
		case <-f.turn.known:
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

// Earlier returns a fetch for which a peer's request with a turn may wait, or nil.
func (x *Fetcher) Earlier(key, variant string, turn uint32) *Fetch {
	for _, upward := range []bool{true, false} {
		x.mu.Lock()
		f := x.fetches[fetchKey{key, variant, upward}]
		x.mu.Unlock()
		if f == nil || x.Index.Purges.Since(key, f.sent) {
			continue
		}
		// A home answers at once, or is given up on. But a fetch may be asking a keeper
		// first, so a request to a keeper does not wait here.
		if turn != peers.NoSequence {
			select {
			case <-f.turn.known:
			case <-f.Ready:
			}
		}
		if closed(f.Ready) || f.turn.before(turn) {
			x.mu.Lock()
			f.clients++
			x.mu.Unlock()
			return f
		}
	}
	return nil
}

// Detoured is closed when a peer that waits for the fetch had better go on to its own next source, as the fetch has.
// Peers that waited for one another would otherwise each try an unreachable origin in turn.
func (f *Fetch) Detoured() <-chan struct{} {
	if f.turn.number.Load() == upwardTurn {
		return nil
	}
	return f.turn.detoured
}
