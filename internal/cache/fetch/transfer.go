package fetch

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"

	"huecache/internal/cache/object"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
)

var errNoSource = errors.New("no source is left")

// transfer reads a span of one response's body. When its sender fails it goes on
// from the next hop, provided that it can prove the bytes to be the same body's:
// by a strong validator, or else by comparing all that it has read so far.
type transfer struct {
	request *Request
	object  *object.Object
	span    semantics.Span // From advances
	hops    []peers.Hop
	reply   *reply // nil until opened
	ctx     context.Context
	cancel  context.CancelCauseFunc // of ctx, if that is the transfer's own
	ended   func()                  // if set, is called once the transfer is given up
	past    *digest                 // of a body without a validator, up to span.From
	opened  int64                   // where the reply started
	broken  bool                    // a reply was lost
	shared  bool                    // its bytes go to the store
	// widens lets the span become the whole body if the sender ignores the range, and widened says that it has.
	widens, widened bool
}

func newTransfer(q *Request, o *object.Object, span semantics.Span, r *reply, hops []peers.Hop) *transfer {
	s := &transfer{request: q, object: o, span: span, reply: r, hops: hops, ctx: q.fetcher.Running, opened: span.From}
	if o.Validator == "" {
		s.past = newDigest(span.From)
	}
	return s
}

// Read returns io.EOF only at the true end of the span.
func (s *transfer) Read(p []byte) (int, error) {
	for s.span.Len() > 0 {
		if s.reply == nil {
			if err := s.open(); err != nil {
				return 0, err
			}
		}
		n, err := s.reply.Read(p[:min(int64(len(p)), s.span.Len())])
		if int64(n) == s.span.Len() && !s.endsRight() {
			s.close()
			s.hops, s.past = nil, nil
			return 0, ErrChanged
		}
		s.span.From += int64(n)
		if s.past != nil {
			s.past.add(p[:n])
		}
		if errors.Is(err, io.EOF) && s.object.Size == object.UnknownSize {
			s.span.To = s.span.From
		}
		if err != nil && s.span.Len() > 0 {
			s.lose()
		}
		if n > 0 {
			return n, nil
		}
	}
	return 0, io.EOF
}

// endsRight checks the size of a second copy that has not declared it, before the
// span's last bytes are given out.
func (s *transfer) endsRight() bool {
	if s.object.Validator != "" || s.reply.ContentLength != object.UnknownSize ||
		s.reply.StatusCode == http.StatusPartialContent {
		return true
	}
	rest := s.object.Size - s.span.To
	n, err := io.CopyN(io.Discard, s.reply, rest+1)
	return n == rest && errors.Is(err, io.EOF)
}

// lose gives up a reply that broke in its body.
func (s *transfer) lose() {
	r := s.reply
	s.close()
	if s.ctx.Err() != nil { // it was given up, through no fault of its sender's
		s.hops = nil
	} else if r.hop.Kind != peers.OriginHop {
		s.request.fetcher.Meter.Resets.Add(1)
		s.hops = slices.DeleteFunc(slices.Clone(s.hops), func(h peers.Hop) bool {
			return (h.Kind == peers.HolderHop || h.Kind == peers.CopyHop) && h.Node == r.Node
		})
	} else if s.object.Validator != "" && s.span.From > s.opened {
		s.hops = []peers.Hop{r.hop}
	}
	s.broken = true
}

func (s *transfer) open() error {
	extra := http.Header{}
	if s.object.Validator != "" {
		extra = http.Header{"Range": {s.span.Range()}, "If-Range": {s.object.Validator}}
	} else if s.past == nil {
		return errNoSource
	}
	var err error
	s.reply, s.hops, err = s.request.walk(s.ctx, s.hops, extra, nil, s.seek)
	if err != nil {
		return err
	}
	s.opened = s.span.From
	if s.broken {
		s.request.fetcher.Meter.Resumed.Add(1)
	}
	return nil
}

// seek checks that a reply is of the same body, and reads up to span.From.
func (s *transfer) seek(r *reply) error {
	o := s.object
	status, start, size := r.StatusCode, int64(0), r.ContentLength
	if status == http.StatusPartialContent && o.Validator != "" {
		span, whole, ok := semantics.ParseContentRange(r.Header.Get("Content-Range"))
		if !ok || span.From > s.span.From || span.To <= s.span.From {
			return ErrUnusableRange
		}
		status, start, size = http.StatusOK, span.From, whole
	}
	if failure := s.request.overload(r.Response); failure != nil && status != o.Status {
		return errors.Join(ErrRefused, failure)
	}
	// A 416 says that the object has shrunk.
	if status != o.Status && status != http.StatusRequestedRangeNotSatisfiable &&
		(semantics.Refusal(status) || semantics.Personal(status, nil)) || s.shared && semantics.Withheld(r.Header) {
		return ErrRefused
	}
	same := func(name string) bool { return r.Header.Get(name) == o.Header.Get(name) }
	// A 206 to If-Range may leave out what the client already has (RFC 9110 section 15.3.7).
	sameOrOmitted := func(name string) bool {
		return same(name) || r.StatusCode == http.StatusPartialContent && r.Header[name] == nil
	}
	switch {
	case status != o.Status, size != o.Size && size != object.UnknownSize && o.Size != object.UnknownSize:
		return ErrChanged
	case !same("Etag"), !sameOrOmitted("Content-Encoding"),
		o.Header["Etag"] == nil && !sameOrOmitted("Last-Modified"):
		return ErrChanged
	case o.Validator == "" && (!same("Content-Type") || !r.delimited()):
		return ErrChanged
	}
	if s.widens && r.StatusCode == http.StatusOK {
		s.span, s.widened = semantics.Span{From: 0, To: o.Size}, true
	}
	if s.past != nil {
		return s.past.verify(r)
	}
	if _, err := io.CopyN(io.Discard, r, s.span.From-start); err != nil {
		return errNoSource
	}
	return nil
}

// end gives the transfer up for good.
func (s *transfer) end() {
	if s == nil {
		return
	}
	s.close()
	if s.cancel != nil {
		s.cancel(nil)
	}
	if s.ended != nil {
		s.ended()
		s.ended = nil
	}
}

func (s *transfer) close() {
	if s.reply != nil {
		s.reply.close()
		s.reply = nil
	}
}
