package fetch

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"

	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/socket"
	"huecache/internal/cache/store"
	"huecache/internal/layout"
)

// maxFill bounds one upstream range, and the search for its end.
const maxFill = 1024 * layout.ChunkSize

// Answer is a response for one request, with at most one of a share in a fill and a transfer of its own.
type Answer struct {
	Object *object.Object
	Own    http.Header // fields for this request alone; nil unless it led a fetch
	From   observe.Source

	fill     *fill
	transfer *transfer
	// shareable says that others could have had the body, although it comes over a transfer of this request's own.
	shareable bool
}

// Private reports whether the response is for this request alone, and could not have been stored.
func (a *Answer) Private() bool { return a.transfer != nil && !a.shareable }

func (a *Answer) release() {
	a.fill.detach()
	a.transfer.end()
	a.fill, a.transfer = nil, nil
}

// Client is the request that a Reader serves.
type Client interface {
	io.Writer
	// SendRecord is Write for a span of a stored record.
	SendRecord(r *store.Record, from, to int64) (int64, error)
	// OpenPipe returns a pipe that leads to the client, or nil. SendPipe must follow. It is
	// Write for the size bytes that have been added to the pipe, and releases that.
	OpenPipe() *socket.Pipe
	SendPipe(pipe *socket.Pipe, size int64) (int64, error)
	Context() context.Context
	// SendBuffered is called before a wait for more bytes.
	SendBuffered()
	// Await waits for done, and reports false if the client leaves first.
	Await(done <-chan struct{}, interims <-chan Interim) bool
	// Upstream returns the request for the parts that are missing, unless OnlyIfCached forbids it.
	Upstream(skipPeers bool) *Request
	OnlyIfCached() bool
}

// Reader gives one client the bytes of one object, from wherever each is: a fill,
// the store, or a transfer of the client's own.
type Reader struct {
	Answer
	fetcher *Fetcher
	client  Client
	// past sums what was sent of a body without a validator. Should the stored
	// rest vanish, the client goes on in a new copy that has those same bytes.
	past  *digest
	begun bool // some of the body has been sent
	// lookedAgain is just past the last offset that got a second look in the store. None gets a third.
	lookedAgain int64
	// alone says that it starts and joins no more fills: one has given it up, or was refused what this client may get.
	alone bool
	// spare is a new copy of an inline body whose record was lost.
	spare []byte
}

// NewReader takes over an answer, which Close releases.
func (x *Fetcher) NewReader(c Client, a Answer) *Reader {
	return &Reader{Answer: a, fetcher: x, client: c}
}

// Close gives up the reader's fill or transfer.
func (r *Reader) Close() { r.release() }

func (r *Reader) Write(p []byte) (int, error) {
	r.begun = true
	if r.past != nil {
		r.past.add(p)
	}
	return r.client.Write(p)
}

func (r *Reader) sendRecord(record *store.Record, from, to int64) (int64, error) {
	if r.past != nil {
		return record.Copy(r, from, to)
	}
	n, err := r.client.SendRecord(record, from, to)
	r.begun = r.begun || n > 0
	return n, err
}

// Prepare finds a sender for the first missing byte before the header goes out,
// while a changed object can still be answered cleanly. It reports whether it
// had to ask upstream.
func (r *Reader) Prepare(spans []semantics.Span) (fetched bool, err error) {
	index, o := r.fetcher.Index, r.Object
	if r.transfer != nil {
		at := r.transfer.span.From
		for _, s := range spans {
			if s.From < at || s.To > r.transfer.span.To {
				return false, ErrUnusableRange
			}
			at = s.To
		}
		return false, nil
	}
	for i, s := range spans {
		missing := index.FirstMissing(o, s.From, s.To)
		switch {
		case missing == s.To:
			continue
		case r.fill != nil && r.fill.reaches(missing):
			after := func(a, b semantics.Span) int { return cmp.Compare(a.From, b.To) }
			if o.Validator == "" && !slices.IsSortedFunc(spans[i:], after) {
				return false, ErrUnusableRange
			}
			return false, nil
		case r.client.OnlyIfCached():
			return false, r.follow(missing)
		case o.Validator == "":
			// A fill stores a chunk and then lets it go, perhaps between the two looks.
			if r.fill != nil && index.FirstMissing(o, s.From, s.To) != missing {
				return r.Prepare(spans)
			}
			return false, ErrChanged
		}
		led := r.open(missing, s.To)
		if r.transfer != nil {
			r.transfer.span.From = s.From
			if err := r.transfer.open(); err != nil {
				return true, err
			}
			r.From = r.transfer.reply.From
			return true, nil
		}
		if r.fill == nil {
			return r.Prepare(spans)
		}
		if !r.client.Await(r.fill.opened, nil) {
			return false, context.Canceled
		}
		if led {
			r.From = r.fill.from
		}
		return led, r.fill.openErr
	}
	return false, nil
}

// follow joins a fill that is under way, for a client that may start none.
func (r *Reader) follow(offset int64) error {
	r.release()
	r.fetcher.mu.Lock()
	r.fill = r.fetcher.findFill(r.Object, offset, func(f *fill) bool { return f.independent(offset) })
	r.fetcher.mu.Unlock()
	if r.fill == nil || !r.client.Await(r.fill.opened, nil) || r.fill.openErr != nil {
		return ErrNotStored
	}
	return nil
}

// open finds or starts a fill for an offset, and reports whether it started one.
// Where none can be had it makes a transfer of its own, and neither if the offset is stored by now.
func (r *Reader) open(from, to int64) bool {
	o := r.Object
	r.release()
	q := r.client.Upstream(false)
	hops := slices.Concat(q.route.Peers, q.route.Upward)
	// What an origin sends for one client's credentials goes into the store only if the object is marked for that.
	if o.Validator != "" && !r.alone && semantics.Storable(q.header, o.Status, o.Header) {
		span := semantics.Span{From: layout.ChunkStart(from), To: layout.ChunkStart(from) + layout.ChunkSize}
		for span.To < to && span.Len() < maxFill && r.fetcher.Index.FirstMissing(o, span.To, span.To+1) == span.To {
			span.To += layout.ChunkSize
		}
		span.To = min(span.To, o.Size)
		var led, stored bool
		needed := func() bool {
			stored = r.lookedAgain != from+1 && r.fetcher.Index.FirstMissing(o, from, from+1) > from
			r.lookedAgain = from + 1
			return !stored
		}
		r.fill, led = r.fetcher.joinFill(o, from, newTransfer(q, o, span, nil, hops), needed)
		if r.fill != nil || stored {
			return led
		}
	}
	r.transfer = newTransfer(q, o, semantics.Span{From: from, To: to}, nil, hops)
	r.transfer.ctx = r.client.Context()
	if r.past != nil {
		r.transfer.past = r.past.clone()
	} else if r.begun {
		r.transfer.past = nil
	}
	return true
}

// Send writes one span. With an unknown size it ends where the body does.
func (r *Reader) Send(s semantics.Span) error {
	if r.Object.Validator == "" && !r.begun && r.transfer == nil && r.Object.Inline == nil {
		r.past = newDigest(s.From)
	} else {
		r.past = r.past.skipTo(s.From)
	}
	for s.Len() > 0 {
		n, err := r.step(s)
		s.From += n
		if errors.Is(err, io.EOF) && r.Object.Size == object.UnknownSize {
			return nil
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// step writes some bytes from the start of a span, or finds out where they are.
func (r *Reader) step(s semantics.Span) (int64, error) {
	own := r.transfer
	if own != nil && own.span.From <= s.From && (s.From < own.span.To || r.Object.Size == object.UnknownSize) {
		if unwanted := s.From - own.span.From; unwanted > 0 {
			r.client.SendBuffered()
			if _, err := io.CopyN(io.Discard, own, unwanted); err != nil {
				return 0, err
			}
		}
		return r.relay(s.Len())
	}
	if r.spare != nil {
		n, err := r.Write(r.spare[s.From:s.To])
		return int64(n), err
	}
	if r.fill != nil {
		n, err := r.fill.send(r.client.Context(), r, s, r.client.SendBuffered)
		switch {
		case errors.Is(err, errDisplaced), errors.Is(err, ErrRefused):
			r.alone = true
		case errors.Is(err, object.ErrGone) && n > 0:
			return n, nil
		case !errors.Is(err, errNotInFill) && !errors.Is(err, object.ErrGone):
			return n, err
		}
	}
	n, err := r.fetcher.Index.Send(r.Object, s, r.sendRecord)
	if !errors.Is(err, object.ErrGone) {
		return n, err
	}
	if n > 0 {
		return n, nil
	}
	if r.Object.Validator == "" && r.Object.Inline != nil {
		return 0, r.fetchSpare()
	}
	r.open(s.From, s.To)
	return 0, r.client.Context().Err()
}

// fetchSpare fetches an inline body anew. Without a validator, only the lost record's checksums show it to be the same.
func (r *Reader) fetchSpare() error {
	o, q := r.Object, r.client.Upstream(false)
	whole := newTransfer(q, o, semantics.Span{From: 0, To: o.Size}, nil, slices.Concat(q.route.Peers, q.route.Upward))
	whole.ctx = r.client.Context()
	defer whole.end()
	body := make([]byte, o.Size)
	if _, err := io.ReadFull(whole, body); err != nil {
		return err
	}
	if !o.Inline.Matches(body) {
		return ErrChanged
	}
	r.spare = body
	return nil
}
