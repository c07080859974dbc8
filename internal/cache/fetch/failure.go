package fetch

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
)

// maxRetryAfter bounds how long one response can keep the node from asking for a URL.
const maxRetryAfter = 10 * time.Second

// failureField marks a node's answer as a Failure. It holds one of the two words below.
const (
	failureField         = peers.FieldPrefix + "Failure"
	answered, unanswered = "answered", "unanswered"
)

// ErrProxyLogin stands for a 407, which concerns the node's own credentials and not its client's.
var ErrProxyLogin = errors.New("an upstream proxy refuses the node's credentials")

// Failure is an origin's failure as all share it who have waited for the fetch, here and at other nodes.
// If each asked for itself, the origin would get a crowd when it can least bear one. It holds none of the
// origin's text, which was written for one requester.
type Failure struct {
	Status int
	// Answered says that the status is the origin's own, and not a node's word for its silence.
	Answered bool
	RetryAt  time.Time // zero unless the origin has named a time
}

func (f *Failure) Error() string {
	if f.Answered {
		return fmt.Sprintf("the origin has answered %d", f.Status)
	}
	return "the origin has not answered another node"
}

// Describe sets the fields of an answer that passes the failure on.
func (f *Failure) Describe(h http.Header, now time.Time, toPeer bool) {
	if wait := f.RetryAt.Sub(now); wait > 0 {
		h.Set("Retry-After", strconv.FormatInt(int64((wait+time.Second-1)/time.Second), 10))
	}
	switch {
	case toPeer && f.Answered:
		h.Set(failureField, answered)
	case toPeer:
		h.Set(failureField, unanswered)
	}
}

func newFailure(r *http.Response, answered bool, now time.Time) *Failure {
	f := &Failure{Status: r.StatusCode, Answered: answered}
	if wait := semantics.RetryAfter(r.Header, now); wait > 0 {
		f.RetryAt = now.Add(wait)
	}
	return f
}

// failureAtPeer returns the failure that a node of this network passes on, or nil. A parent has another way out.
func failureAtPeer(h peers.Hop, r *http.Response, now time.Time) *Failure {
	word := r.Header.Get(failureField)
	if word == "" || h.Kind == peers.OriginHop || h.Kind == peers.ParentHop || !semantics.Overloaded(r.StatusCode) {
		return nil
	}
	return newFailure(r, word == answered, now)
}

// overload returns the failure that a response stands for, or nil. A 429 to a known user may be for that user alone.
func (q *Request) overload(r *http.Response) *Failure {
	if !semantics.Overloaded(r.StatusCode) || r.StatusCode == http.StatusTooManyRequests && q.namesUser() {
		return nil
	}
	return newFailure(r, true, q.fetcher.Now())
}

func (q *Request) namesUser() bool {
	return q.header["Authorization"] != nil || q.header["Cookie"] != nil
}

// share makes a failure the result for the fetch's waiters, and for those who come before its Retry-After.
func (f *Fetch) share(failure *Failure) {
	f.Failure = failure
	if failure != nil && !failure.RetryAt.IsZero() && !f.request.namesUser() {
		f.fetcher.refusals.Put(f.key.key, failure, f.fetcher.Now())
	}
}

// Refusing returns the failure with which a key's origin has asked to be left alone for now, or nil.
func (x *Fetcher) Refusing(key string) *Failure {
	now := x.Now()
	if failure, ok := x.refusals.Since(key, now.Add(-maxRetryAfter)); ok && now.Before(failure.RetryAt) {
		return failure
	}
	return nil
}
