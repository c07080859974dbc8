// Package fetch gets what the store lacks, once for all who wait.
//
// A Request asks the hops of its route until one replies. A Fetch makes an object of that
// reply. The body comes over a transfer, which survives the loss of its sender. A fill stores
// it chunk by chunk, and each client's Reader takes it from there. A body that is for one client
// alone needs no fill, and is relayed. Read fetch.go first.
package fetch

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/policy"
	"huecache/internal/cache/recent"
	"huecache/internal/cache/semantics"
	"huecache/internal/layout"
)

// unshareableFor is how long requests for such a URL go upstream side by side.
const unshareableFor = 2 * time.Minute

// The errors that call for another course than failing the request.
var (
	ErrNoPeer        = errors.New("no peer has answered")
	ErrStoreChanged  = errors.New("the store has changed")
	ErrUnusableRange = errors.New("the range in the response cannot be used")
	ErrChanged       = errors.New("the object has changed at the origin")
	ErrNotStored     = errors.New("the object is not stored here")
	ErrRefused       = errors.New("the origin refuses the rest of the object")
	ErrStalled       = errors.New("the sender is silent or too slow")
)

// Router decides where a miss goes, and what the reply of each hop means; see peers.PlanRouter.
type Router interface {
	Route(peers.Miss) peers.Route
	Classify(peers.Hop, *http.Response) (peers.Sender, error)
}

// Directory deals with the homes; see cooperate.Cooperator. Begin returns nil without them.
type Directory interface {
	Begin(key string, name address.Name) peers.Home
}

// Policy decides which responses are stored; see policy.Policy.
type Policy interface{ Admit(policy.Content) bool }

// Fetcher collapses the misses of one node. Set the exported fields, but for
// Buffered, before the first use. It is safe for concurrent use.
type Fetcher struct {
	Running          context.Context // every fetch ends with it
	Index            *object.Index
	Policy           Policy
	Router           Router
	Directory        Directory
	ToOrigin, ToPeer http.RoundTripper
	Meter            *observe.Meter
	Now              func() time.Time
	// Timed, if set, hears how long an origin took to send the header of a success.
	Timed func(address.Name, time.Duration)

	// These are as in cache.Config.
	OriginTimeout, PeerTimeout    time.Duration
	PeerMinRate, Capacity, Memory int64

	// Buffered is the bytes that fills hold.
	Buffered atomic.Int64

	unshareable recent.Map[bool]     // keys whose last response served one request only, and whether it was a 200
	growing     recent.Map[bool]     // see Growing
	personal    recent.Map[struct{}] // see Personal
	refusals    recent.Map[*Failure] // see Refusing

	mu      sync.Mutex
	workers workers
	orphans int // see maxOrphans
	fetches map[fetchKey]*Fetch
	fills   map[object.BodyID][]*fill
	relays  map[string]bool // the keys of the remote hits that are being relayed
}

// Unshareable reports whether the last response for a key was of use to one request only,
// and if so, whether it was the content. After an error, the content may well be shared.
func (x *Fetcher) Unshareable(key string) (unshareable, content bool) {
	content, unshareable = x.unshareable.Since(key, x.Now().Add(-unshareableFor))
	return unshareable, unshareable && content
}

// Personal reports whether a key's content has lately been for a request with credentials alone.
func (x *Fetcher) Personal(key string) bool {
	_, personal := x.personal.Since(key, x.Now().Add(-unshareableFor))
	return personal
}

// Relayed learns from the content that has passed the fetcher by, that its key can be shared again.
func (x *Fetcher) Relayed(key string, request http.Header, response *http.Response) {
	x.noteGrowth(key, response)
	now := x.Now()
	o := x.Index.New(object.Head{Status: http.StatusOK, Header: response.Header, Sent: now, Received: now})
	span, size, _ := semantics.ParseContentRange(response.Header.Get("Content-Range"))
	if response.StatusCode == http.StatusPartialContent && span.Len() == response.ContentLength &&
		(size <= layout.ChunkSize || semantics.StrongValidator(o.Header) != "") &&
		semantics.Storable(request, o.Status, o.Header) && o.Fresh.Left(now) > 0 {
		x.unshareable.Remove(key)
		x.personal.Remove(key)
	}
}

// Idle reports whether no fetch, fill, relay or buffer is left.
func (x *Fetcher) Idle() bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return len(x.fetches) == 0 && len(x.fills) == 0 && len(x.relays) == 0 && x.Buffered.Load() == 0
}

// Options describe what a request needs of a fetch.
type Options struct {
	Variant     string
	Stale       *object.Object   // to revalidate
	Spans       []semantics.Span // nil for the whole body
	Uncollapsed bool             // share no fetch
	// Reload says that Stale is to be replaced whatever its validators, since its bytes may be wrong.
	Reload bool
	// Requested says that the home has yet to hear of the request.
	Requested bool
	// Streams says that the client is sure to take the whole body, or else the one span in Spans.
	Streams bool
}

// Join returns the fetch for a request, and whether that request leads it.
func (x *Fetcher) Join(q *Request, options Options) (*Fetch, bool) {
	key := fetchKey{q.target.Key, options.Variant, len(q.route.Peers) == 0}
	x.mu.Lock()
	defer x.mu.Unlock()
	joinable := []fetchKey{key}
	if q.asksHome() { // a peer may have made this node fetch it
		joinable = append(joinable, fetchKey{key.key, key.variant, true})
	}
	for _, k := range joinable {
		if f := x.fetches[k]; f != nil && !options.Uncollapsed && !x.Index.Purges.Since(key.key, f.sent) {
			f.clients++
			return f, false
		}
	}
	q.need.Requested, q.need.Stale = options.Requested, options.Stale != nil
	f := &Fetch{
		Interims: make(chan Interim, 4), Ready: make(chan struct{}), sequence: newSequence(),
		fetcher: x, key: key, request: q, stale: options.Stale, options: options, sent: x.Now(), clients: 1,
	}
	f.ctx, f.cancel = context.WithCancelCause(x.Running)
	if x.fetches == nil {
		x.fetches = map[fetchKey]*Fetch{}
	}
	if !options.Uncollapsed {
		x.fetches[key] = f
	}
	x.workers.start(f)
	return f, true
}

// joinFill joins a fill that reaches an offset, or else starts one from s, unless it finds that
// none is needed: one may have stored the offset and ended since the caller looked.
func (x *Fetcher) joinFill(o *object.Object, offset int64, s *transfer, needed func() bool) (f *fill, led bool) {
	q := s.request
	if q.asker.Referred {
		x.awaitSequences(o)
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	suits := func(f *fill) bool {
		earlier := q.asker.Referred && !closed(f.opened) && f.sequence.before(q.asker.Sequence)
		return len(q.route.Peers) > 0 || earlier || f.independent(offset)
	}
	if f := x.findFill(o, offset, suits); f != nil {
		return f, false
	}
	// A small object is stored with its head or not at all.
	if o.Size <= layout.ChunkSize || !needed() {
		return nil, false
	}
	f = x.newFill(o, s, true)
	if f != nil {
		f.keep, f.wanted = true, offset
		x.listFill(f)
		go f.run()
	}
	return f, true
}

// findFill attaches to a fill that reaches an offset and that suits the caller, who holds mu.
func (x *Fetcher) findFill(o *object.Object, offset int64, suits func(*fill) bool) *fill {
	for _, f := range x.fills[o.Body] {
		if suits(f) && f.reaches(offset) {
			return f.attach()
		}
	}
	return nil
}

// listFill lets other readers of the same body find a fill. The caller holds mu.
func (x *Fetcher) listFill(f *fill) {
	body := f.object.Body
	if x.fills == nil {
		x.fills = map[object.BodyID][]*fill{}
	}
	x.fills[body] = append(x.fills[body], f)
	f.closed = func() {
		x.mu.Lock()
		defer x.mu.Unlock()
		x.fills[body] = slices.DeleteFunc(x.fills[body], func(other *fill) bool { return other == f })
		if len(x.fills[body]) == 0 {
			delete(x.fills, body)
		}
	}
}
