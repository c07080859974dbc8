package serve

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"time"

	"huecache/internal/cache/fetch"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/store"
)

// writeSlice is how much a client must read within the idle timeout.
const writeSlice = 256 << 10

// unreachableGrace is how long a peer's request waits when this node cannot reach
// the origin. It lets a fetch that has another source answer first.
const unreachableGrace = 50 * time.Millisecond

// writer is a request's response. It counts what is written, and leaves a client that does not read.
type writer struct {
	http.ResponseWriter
	handler *Handler
	role    Role
	in      *http.Request
	status  int
	written int64
	usage   usage
	// originUnreachable, if set, reports whether the peer that asks should stop waiting for this node.
	originUnreachable func() bool
	// failedOver, once closed, says that the peer should go on to its next source.
	failedOver <-chan struct{}
}

func (w *writer) Context() context.Context { return w.in.Context() }

func (w *writer) WriteHeader(status int) {
	if status >= http.StatusOK {
		w.status = status
		w.usage.begin()
	} else if !w.in.ProtoAtLeast(1, 1) {
		return // HTTP/1.0 would take it for the answer
	}
	w.extendDeadline()
	w.ResponseWriter.WriteHeader(status)
}

func (w *writer) Write(p []byte) (total int, err error) {
	w.status = cmp.Or(w.status, http.StatusOK)
	w.usage.begin()
	for total < len(p) && err == nil {
		slice := p[total:min(total+writeSlice, len(p))]
		w.count(int64(len(slice)))
		w.extendDeadline()
		var n int
		n, err = w.ResponseWriter.Write(slice)
		total += n
	}
	w.written += int64(total)
	w.usage.sent(int64(total))
	return total, err
}

// SendRecord writes a span of a stored record, without a copy where the connection allows.
func (w *writer) SendRecord(r *store.Record, from, to int64) (int64, error) {
	if shared, ok := w.ResponseWriter.(multiplexedResponse); ok {
		return w.copyMultiplexed(shared, r, from, to)
	}
	direct, ok := w.ResponseWriter.(*response)
	if !ok {
		return r.Copy(w, from, to)
	}
	w.count(to - from)
	n, err := direct.sendRecord(r, from, to)
	if errors.Is(err, store.ErrGone) {
		w.count(n - (to - from)) // the rest will come from elsewhere
	}
	w.written += n
	w.usage.sent(n)
	return n, err
}

// multiplexedResponse is a response that shares its connection with others; see package h2.
type multiplexedResponse interface {
	WhenWritable(write func(room int64) error) error
}

func (w *writer) copyMultiplexed(shared multiplexedResponse, r *store.Record, from, to int64) (sent int64, err error) {
	r = r.Hold()
	if r == nil { // it may be evicted between two writes
		return 0, store.ErrGone
	}
	defer r.Release()
	for from+sent < to && err == nil {
		err = shared.WhenWritable(func(room int64) error {
			n, err := r.Copy(w, from+sent, min(from+sent+room, to))
			sent += n
			return err
		})
	}
	return sent, err
}

// count is called ahead of the write, so that the counter is right once the client has the bytes.
func (w *writer) count(bytes int64) {
	if w.role.isClient() && !w.usage.isOwnError() {
		w.handler.Meter.ClientBytes.Add(bytes)
	}
}

// Unwrap serves http.ResponseController.
func (w *writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// extendDeadline and SendBuffered may be unsupported; a broken connection shows in the next write.
func (w *writer) extendDeadline() {
	switch w.ResponseWriter.(type) {
	case *response, multiplexedResponse:
		return // these set their own
	}
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(w.handler.IdleTimeout))
}

func (w *writer) SendBuffered() {
	w.extendDeadline()
	_ = http.NewResponseController(w.ResponseWriter).Flush()
}

// Await waits for upstream, and reports false if the client leaves first or should. It
// relays interim responses, and tells a waiting peer that this node is alive, so
// that a slow origin is not taken for a dead peer.
func (w *writer) Await(done <-chan struct{}, interims <-chan fetch.Interim) bool {
	var pulse <-chan time.Time
	if w.role == Peer {
		ticker := time.NewTicker(max(w.handler.PeerTimeout/4, time.Millisecond))
		defer ticker.Stop()
		pulse = ticker.C
	}
	for {
		if w.originUnreachable != nil && w.originUnreachable() {
			select {
			case <-done:
			case <-time.After(unreachableGrace):
				return false
			}
		}
		select {
		case <-done:
			for len(interims) > 0 {
				w.writeInterim(<-interims)
			}
			return true
		case <-w.in.Context().Done():
			return false
		case <-w.failedOver:
			return false
		case i := <-interims:
			w.writeInterim(i)
		case <-pulse:
			w.writeInterim(fetch.Interim{Status: http.StatusProcessing, Header: http.Header{peers.PulseField: {"1"}}})
		}
	}
}

func (w *writer) writeInterim(i fetch.Interim) {
	h := w.Header()
	maps.Copy(h, i.Header)
	w.WriteHeader(i.Status)
	for name := range i.Header {
		delete(h, name)
	}
}
