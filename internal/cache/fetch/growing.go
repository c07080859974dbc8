package fetch

import (
	"context"
	"net/http"
	"strings"
	"time"

	"huecache/internal/cache/object"
	"huecache/internal/layout"
)

// A low-latency player asks for ranges of a segment that its origin is still writing. Such a
// range has no total length, so it cannot be stored. The node fetches the whole segment in
// its place, once, and answers every range from that fill.

// growingFor is how long an origin's word that a body is growing holds.
const growingFor = 10 * time.Second

// Growing reports whether a key's origin has lately answered a range before knowing the body's length.
func (x *Fetcher) Growing(key string) bool {
	growing, known := x.growing.Since(key, x.Now().Add(-growingFor))
	return growing && known
}

// noteGrowth reports whether a response is a part of a growing body.
func (x *Fetcher) noteGrowth(key string, r *http.Response) bool {
	if r.StatusCode != http.StatusPartialContent {
		return false
	}
	growing := strings.HasSuffix(r.Header.Get("Content-Range"), "/*")
	if growing || x.Growing(key) {
		x.growing.Put(key, growing, x.Now())
	}
	return growing
}

// knownToGrow spares the request for a chunk of a growing body, whose whole was not to be had.
func (f *Fetch) knownToGrow() error {
	switch {
	case !f.fetcher.Growing(f.key.key):
		return nil
	case f.key.upward || f.request.asksHome():
		return ErrUnusableRange
	}
	return ErrNoPeer // the node may be fetching the whole for a peer
}

// askWhole trades a part of a growing body for all of it, from the same sender. It returns nil for a part
// that starts late, as the body may have no end, and if the sender holds the whole back or cuts it off.
func (f *Fetch) askWhole(part *reply, from int64) *reply {
	part.close()
	if from >= layout.ChunkSize {
		return nil
	}
	ctx, cancel := context.WithCancel(f.ctx)
	late := time.AfterFunc(f.fetcher.PeerTimeout/2, cancel)
	whole, err := f.request.ask(ctx, part.hop, nil, nil)
	if late.Stop() && err == nil && whole.StatusCode == http.StatusOK && whole.ContentLength == object.UnknownSize {
		end := whole.cancel
		whole.cancel = func(cause error) { end(cause); cancel() }
		return whole
	}
	cancel()
	if err == nil {
		whole.close()
	}
	return nil
}

// Grown waits until the body has a byte at an offset. It reports false if it ends before, or is not shared.
func (r *Reader) Grown(offset int64) bool {
	f := r.fill
	if f == nil {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	_, err := f.await(r.client.Context(), offset, func() {})
	return err == nil || offset < f.base
}
