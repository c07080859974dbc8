package fetch

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/policy"
	"huecache/internal/cache/semantics"
	"huecache/internal/layout"
)

// fetchKey keeps fetches from peers apart from those from the origin. A peer's request joins
// only the latter, or one with a lower sequence number, so no two nodes ever wait for each other.
type fetchKey struct {
	key, variant string
	upward       bool
}

// Fetch is one upstream request on behalf of all who miss meanwhile. It runs in a
// goroutine of its own, so that it outlives the client that led it. state.go has its states.
type Fetch struct {
	Interims chan Interim  // for the leader
	Ready    chan struct{} // closed once the exported fields below are set

	Err error
	// Answer is the leader's. Others may call Follow if Shared is set.
	Answer Answer
	// Failure, if set, is the answer for those others.
	Failure        *Failure
	Status         int // upstream's; 0 if it could not be reached
	Shared, Stored bool
	Relayed        bool // it is a remote hit that goes to the leader alone, since the node will not keep it
	Counted        bool // the home has heard of the leader's request

	fetcher  *Fetcher
	key      fetchKey
	request  *Request
	stale    *object.Object
	options  Options // the leader's
	sent     time.Time
	sequence sequence
	// ctx passes to the transfer of the body, if there is one.
	ctx    context.Context
	cancel context.CancelCauseFunc

	// The fetcher's mu guards these.
	state   state
	clients int  // that have led or joined it, and have not left
	orphan  bool // it counts against maxOrphans
}

func (f *Fetch) run() {
	q := f.request
	q.home, q.asking = f.fetcher.Directory.Begin(f.key.key, q.name), f.sequence.noteHop
	if q.home != nil {
		defer q.home.End()
	}
	if !f.options.Uncollapsed && f.storeChanged() {
		f.Err = ErrStoreChanged
	} else {
		f.Counted = q.need.Requested && q.asksHome()
		f.Err = f.ask(f.options.Spans)
	}
	if f.Err != nil && errors.Is(context.Cause(f.ctx), ErrAbandoned) {
		f.Err = ErrAbandoned // a peer's request may have joined it since
	}
	// A transfer may go on asking in its client's goroutine.
	q.home, q.asking, q.need.Requested = nil, nil, false

	switch fill := f.Answer.fill; {
	case f.Err != nil:
		f.cancel(nil)
		f.enter(failed)
	case f.Answer.transfer != nil:
		f.enter(relaying)
	case fill == nil:
		f.cancel(nil)
		f.enter(renewed)
	case fill.object.Size == 0: // the header is all of it, so that must wait for the store
		fill.run()
		f.enter(filled)
	default:
		f.enter(filling)
		fill.run()
		f.enter(filled)
	}
}

// storeChanged reports whether another fetch has ended between the leader's lookup and now.
func (f *Fetch) storeChanged() bool {
	q := f.request
	current, _ := f.fetcher.Index.Lookup(f.key.key, q.target.Spelling, func() http.Header { return q.header })
	return current != nil && (f.stale == nil || !current.Sent.Equal(f.stale.Sent))
}

// ask asks for the whole object, or for the chunks under the first wanted span.
func (f *Fetch) ask(wanted []semantics.Span) error {
	extra := http.Header{}
	if len(wanted) > 0 {
		if err := f.knownToGrow(); err != nil {
			return err
		}
		// The size is not known yet, so a suffix starts with the first chunk.
		span := semantics.Span{From: 0, To: layout.ChunkSize}
		if first := wanted[0]; first.From >= 0 {
			span = semantics.Span{From: layout.ChunkStart(first.From), To: layout.ChunkEnd(first.To)}
		}
		extra.Set("Range", span.Range())
	}
	// The validators of an error page are not the resource's: a file that has since appeared may be older.
	validates := f.stale != nil && f.stale.Status < http.StatusMultipleChoices && !f.options.Reload
	if validates {
		if tag := f.stale.Header.Get("Etag"); tag != "" {
			extra.Set("If-None-Match", tag)
		}
		if date := f.stale.Header.Get("Last-Modified"); date != "" {
			extra.Set("If-Modified-Since", date)
		}
	}
	r, rest, err := f.request.first(f.ctx, extra, f.Interims)
	if failure, ok := errors.AsType[*Failure](err); ok {
		if failure.Answered {
			f.Status = failure.Status
		}
		f.share(failure)
	}
	if err != nil {
		return err
	}
	if len(wanted) > 0 && f.fetcher.noteGrowth(f.key.key, r.Response) {
		r = f.askWhole(r, wanted[0].From)
		if r == nil {
			return ErrUnusableRange
		}
	}
	if home := f.request.home; home != nil {
		home.Settle()
	}
	f.Status = r.StatusCode
	f.Answer = Answer{From: r.From, Own: r.takeOwn()}
	if r.StatusCode == http.StatusNotModified && validates {
		r.close()
		return f.confirm(r.Header)
	}
	h := object.Head{
		Key: f.key.key, Status: r.StatusCode, Header: r.Header, Size: r.ContentLength,
		Sent: f.sent, Received: f.fetcher.Now(), Body: object.NewBodyID(),
	}
	span := semantics.Span{From: 0, To: semantics.Open}
	if h.Size != object.UnknownSize {
		span.To = h.Size
	}
	if h.Status == http.StatusPartialContent || h.Status == http.StatusRequestedRangeNotSatisfiable && wanted != nil {
		var ok bool
		span, h.Size, ok = semantics.ParseContentRange(r.Header.Get("Content-Range"))
		if !ok || h.Status != http.StatusPartialContent {
			r.close()
			return ErrUnusableRange
		}
		h.Status = http.StatusOK
		delete(h.Header, "Content-Range")
	}
	delete(h.Header, "Content-Length")
	o := f.newObject(h)
	if f.stale != nil && !f.options.Reload && o.Chunked() && o.SameBytes(f.stale) {
		o.Body = f.stale.Body // the origin ignores conditions, and the stored chunks are still good
	}
	s := newTransfer(f.request, o, span, r, rest)
	s.ctx, s.cancel = f.ctx, f.cancel
	f.accept(o, s, wanted != nil && r.StatusCode != http.StatusPartialContent)
	return nil
}

// newObject completes a head with what depends on the request.
func (f *Fetch) newObject(h object.Head) *object.Object {
	q := f.request
	names, _ := semantics.VaryNames(h.Header)
	h.Variant = object.Variant(q.target.Spelling, names, q.header)
	return f.fetcher.Index.New(h)
}

// accept decides who may have a new response, and whether it is stored.
func (f *Fetch) accept(o *object.Object, s *transfer, rangeIgnored bool) {
	x := f.fetcher
	f.Answer.Object = o
	whole := s.span.From == 0 && s.span.To >= o.Size
	chunked := o.Chunked()
	aligned := s.span.From == layout.ChunkStart(s.span.From) &&
		(s.span.To == o.Size || s.span.To == layout.ChunkStart(s.span.To))
	usable := (whole || chunked && aligned) && o.Size <= layout.MaxSize && s.reply.delimited()
	if o.Size > layout.MaxSize {
		x.Meter.Reached(observe.ObjectSize)
	}
	if !f.judge(o, usable) {
		f.Answer.transfer = s
		f.share(f.request.overload(s.reply.Response))
		return
	}
	admitted := f.stale != nil || x.Policy.Admit(policy.Content{
		Name: f.request.name, URL: f.request.target.URL, Key: o.Key, Size: max(o.Size, 0),
	})
	if f.relayRemoteHit(o, s, admitted) {
		return
	}
	fill := x.newFill(o, s, admitted)
	if fill == nil {
		f.Answer.transfer = s // out of memory for buffers
		return
	}
	if rangeIgnored {
		fill.takeWhole()
	}
	f.Shared, f.Stored, f.Answer.fill = true, admitted, fill
	if f.Stored && chunked {
		stored := x.Index.Save(o.Head, f.request.name, nil)
		if stored != nil {
			fill.object, f.Answer.Object = stored, stored
		} else {
			f.Stored = false
		}
	}
	f.Stored = f.Stored && (chunked || layout.Footprint(o.Size) <= x.Capacity)
	fill.keep, fill.withHead = f.Stored, !chunked
	if f.stale != nil && f.stale.Inline == nil && f.stale.Body != o.Body {
		f.fetcher.Index.Drop(f.stale)
	}
	if chunked {
		x.mu.Lock()
		defer x.mu.Unlock()
		x.listFill(fill)
		return
	}
	fill.closed = func() {
		x.mu.Lock()
		defer x.mu.Unlock()
		x.unlist(f)
	}
}

// judge reports whether a response may be shared, and remembers the answer for
// the next requests. A refusal, or a request that is itself personal, says
// nothing of the URL.
func (f *Fetch) judge(o *object.Object, usable bool) bool {
	full := o.Header
	if cookies := f.Answer.Own["Set-Cookie"]; cookies != nil {
		full = full.Clone()
		full["Set-Cookie"] = cookies
	}
	request := f.request.header
	storable := usable && semantics.Storable(request, o.Status, full)
	refused := semantics.Refusal(o.Status)
	if refused && f.stale != nil && !semantics.Refusal(f.stale.Status) {
		return false // not even one with a lifetime takes the place of a good copy
	}
	fresh := f.stale != nil && f.stale.Fresh.Left(o.Received) > 0
	personal := request["Authorization"] != nil || semantics.RequestDirectives(request).Has("no-store")
	if !storable && personal && o.Status == http.StatusOK {
		f.fetcher.personal.Put(o.Key, struct{}{}, f.fetcher.Now())
	}
	if !storable && (refused || personal || fresh && semantics.Personal(o.Status, o.Header)) {
		return false
	}
	if storable && o.Fresh.Left(o.Received) > 0 {
		f.fetcher.unshareable.Remove(o.Key)
	} else if o.Status != http.StatusNotFound { // a live segment is asked for just before it exists
		f.fetcher.unshareable.Put(o.Key, o.Status == http.StatusOK, f.fetcher.Now())
	}
	if !storable && f.stale != nil {
		f.fetcher.Index.Drop(f.stale)
	}
	return storable
}

// confirm applies a 304 to the stale object.
func (f *Fetch) confirm(update http.Header) error {
	stale := f.stale
	var body bytes.Buffer
	var err error
	if stale.Inline != nil {
		body.Grow(int(stale.Size))
		_, err = stale.Inline.Copy(&body, 0, stale.Size)
	}
	if err != nil || semantics.Contradicts(update, stale.Header) {
		f.fetcher.Index.Drop(stale)
		return ErrStoreChanged
	}
	h := stale.Head
	h.Header, h.Sent, h.Received = semantics.Refreshed(h.Header, update), f.sent, f.fetcher.Now()
	o := f.newObject(h)
	o.ShareBody(stale)
	f.Shared = f.judge(o, true)
	if f.Shared {
		o = cmp.Or(f.fetcher.Index.Save(o.Head, f.request.name, body.Bytes()), o)
	}
	f.Answer.Object = o
	return nil
}

// Failed reports an error in the sense of stale-if-error.
func (f *Fetch) Failed() bool {
	return semantics.ServerError(f.Status) ||
		f.Status == 0 && !errors.Is(f.Err, ErrNoPeer) && !errors.Is(f.Err, ErrStoreChanged) &&
			!errors.Is(f.Err, ErrAbandoned)
}

// Abandon gives up the leader's share of a fetch.
func (f *Fetch) Abandon() {
	<-f.Ready
	answer := f.Answer // followers still read the fetch's own
	answer.release()
}

// Follow returns an answer for a request that has joined a shared fetch.
func (f *Fetch) Follow() Answer {
	a := Answer{Object: f.Answer.Object, From: observe.Local, fill: f.Answer.fill.attach()}
	if stored := a.fill.storedInline(); stored != nil { // the fill may have let its bytes go
		a.release()
		a.Object = stored
	}
	return a
}
