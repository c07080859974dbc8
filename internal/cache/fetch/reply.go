package fetch

import (
	"context"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
)

// reply is an upstream response whose body fails when its sender is too slow.
type reply struct {
	*http.Response
	peers.Sender
	fetcher *Fetcher
	hop     peers.Hop
	account observe.Account

	cancel   context.CancelCauseFunc
	watchdog *time.Timer
	// The sender must deliver a quota of bytes within timeout. Only the time
	// spent waiting for it counts, so a slow client is not held against it.
	timeout, waited time.Duration
	got             int64
}

// pace returns how many bytes the sender must deliver, and in what time.
func (r *reply) pace() (quota int64, timeout time.Duration) {
	// A body of unknown length may be a live stream, which pauses as it likes.
	if r.hop.Kind == peers.OriginHop || r.ContentLength == object.UnknownSize {
		return 1, r.fetcher.OriginTimeout
	}
	return int64(r.timeout.Seconds() * float64(r.fetcher.PeerMinRate)), r.timeout
}

func (r *reply) Read(p []byte) (int, error) {
	_, timeout := r.pace()
	start := time.Now()
	r.watchdog.Reset(timeout - r.waited)
	n, err := r.Body.Read(p)
	r.watchdog.Stop()
	r.waited += time.Since(start)
	r.count(n)
	return n, err
}

// count notes bytes of the body that have been received.
func (r *reply) count(n int) {
	x := r.fetcher
	r.got += int64(n)
	if quota, _ := r.pace(); r.got >= quota {
		r.got, r.waited = 0, 0
	}
	if r.hop.Kind == peers.OriginHop {
		x.Meter.CountOriginBytes(r.account, int64(n))
	} else {
		x.Meter.PeerBytes.Add(int64(n))
	}
	if r.From == observe.Remote {
		x.Meter.SavedBytes.Add(int64(n))
	}
}

// takeOwn removes the fields that are for the requester alone, and returns them.
func (r *reply) takeOwn() http.Header {
	own := semantics.TakeOwn(r.Header)
	if r.From != observe.Origin {
		clear(own) // an older node or a stock cache repeats what the origin has sent to another client
	}
	if status := r.Header["Cache-Status"]; status != nil {
		own["Cache-Status"] = status
		delete(r.Header, "Cache-Status")
	}
	return own
}

// delimited reports whether a cut in the body would be noticed. It would not be where closing the
// connection ends the body.
func (r *reply) delimited() bool {
	return r.ContentLength != object.UnknownSize || r.ProtoMajor > 1 || len(r.TransferEncoding) > 0
}

func (r *reply) close() {
	r.Body.Close()
	r.cancel(nil)
}

// OriginBody counts the body of a response that is passed through, and calls cancel when the origin stalls.
func (x *Fetcher) OriginBody(body io.Reader, account observe.Account, cancel context.CancelCauseFunc) io.Reader {
	r := &reply{Response: &http.Response{Body: io.NopCloser(body)}, fetcher: x, account: account}
	r.watchdog = time.AfterFunc(time.Hour, func() { cancel(ErrStalled) })
	r.watchdog.Stop()
	return r
}

// CleanResponse removes the fields that are not passed on, and adds a missing date.
func CleanResponse(h http.Header, now time.Time) {
	semantics.TidyNames(h)
	semantics.StripHopByHop(h)
	maps.DeleteFunc(h, func(name string, _ []string) bool { return strings.HasPrefix(name, peers.FieldPrefix) })
	if h["Date"] == nil {
		h.Set("Date", now.UTC().Format(http.TimeFormat))
	}
}
