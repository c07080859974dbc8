package fetch

import (
	"context"
	"fmt"
	"slices"

	"huecache/internal/cache/observe"
)

// state is how far a fetch has come. Only enter changes it.
type state int

const (
	asking   state = iota // it waits for a header, and other requests may join it
	filling               // a fill takes the body, for all who have joined
	filled                // that fill has ended, whole or not
	relaying              // the response is for the leader alone
	renewed               // upstream has confirmed the stale copy
	failed                // there is no response; see Fetch.Err
)

// successors lists the states that can follow each. An empty body is filled before any request sees its header.
var successors = map[state][]state{
	asking:  {filling, filled, relaying, renewed, failed},
	filling: {filled},
}

func (s state) String() string {
	return [...]string{"asking", "filling", "filled", "relaying", "renewed", "failed"}[s]
}

func (s state) final() bool { return s != asking && s != filling }

// maxOrphans bounds the fetches that go on after all their clients have left. They warm the
// cache for the next client, but one that cancels its requests must not pile them up at the origin.
const maxOrphans = 128

// ErrAbandoned ends a fetch beyond that bound. It is no fault of the upstream's.
var ErrAbandoned = fmt.Errorf("no client waits for the fetch: %w", context.Canceled)

// enter moves a fetch to its next state.
func (f *Fetch) enter(next state) {
	x := f.fetcher
	x.mu.Lock()
	defer x.mu.Unlock()
	if !slices.Contains(successors[f.state], next) {
		panic(fmt.Sprintf("a fetch that is %s cannot be %s next", f.state, next))
	}
	// Until its head is stored, an object is found through its fetch.
	if next != filling || !f.Answer.fill.withHead {
		x.unlist(f)
	}
	if next.final() && f.orphan {
		x.orphans--
	}
	if f.state == asking {
		close(f.Ready)
	}
	f.state = next
}

// unlist lets no more requests join a fetch. The caller holds mu.
func (x *Fetcher) unlist(f *Fetch) {
	if x.fetches[f.key] == f {
		delete(x.fetches, f.key)
	}
}

// Leave says that the client of a request which has led or joined the fetch is gone.
func (f *Fetch) Leave() {
	x := f.fetcher
	x.mu.Lock()
	defer x.mu.Unlock()
	f.clients--
	switch {
	case f.clients > 0 || f.orphan || f.state.final():
	case f.state == filling && f.Answer.fill.hasReaders(): // they have found the fill through its stored head
	case x.orphans < maxOrphans:
		f.orphan = true
		x.orphans++
	default:
		x.Meter.Reached(observe.OrphanFetches)
		x.unlist(f)
		f.cancel(ErrAbandoned)
	}
}

// Clients returns how many requests have led or joined the fetches that can still be joined, and have not left.
func (x *Fetcher) Clients() (n int) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, f := range x.fetches {
		n += f.clients
	}
	return n
}
