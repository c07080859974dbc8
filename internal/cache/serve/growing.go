package serve

import (
	"net/http"

	"huecache/internal/cache/fetch"
	"huecache/internal/cache/semantics"
	"huecache/internal/layout"
)

// needsPart reports whether a whole body of unknown length may be a worse answer than the origin's.
func needsPart(r *request, a fetch.Answer) bool {
	switch asked := r.in.Header.Get("Range"); {
	case asked == "":
		return false
	case r.handler.Fetcher.Growing(r.target.Key):
		return true
	case asked == "bytes=0-": // some players always send this
		return false
	}
	// A fetch's leader has seen the origin ignore a chunk's range, which may only have been too long yet.
	return a.Own == nil || r.role != Peer && a.Object.Header.Get("Accept-Ranges") == "bytes"
}

// selectGrowing is selectParts for a range of a body of unknown length. It returns
// no span where only the origin can say what the answer is.
func selectGrowing(r *request, body *fetch.Reader) []semantics.Span {
	fields, stored := r.in.Header, body.Object.Header
	spans := semantics.ParseRange(fields.Get("Range"))
	if len(spans) != 1 || spans[0].To == semantics.Open || r.in.Method != http.MethodGet ||
		!r.handler.Fetcher.Growing(r.target.Key) ||
		!semantics.RangeApplies(fields, stored) || semantics.NotModified(fields, stored) {
		return nil
	}
	s := &spans[0]
	if r.role == Peer { // it has asked for a chunk, and needs only to learn that the body grows
		s.To = s.From + 1
	}
	last := s.To - 1
	if endless(*s) {
		last = s.From
	}
	if !body.Grown(last) {
		return nil
	}
	return spans
}

// endless reports whether a range asks for a body as it grows, by naming an end beyond any body's (RFC 8673).
func endless(s semantics.Span) bool { return s.To > layout.MaxSize }
