package serve

import (
	"cmp"
	"context"
	"net/http"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"huecache/internal/cache/object"
	"huecache/internal/cache/target"
)

// prefetchers bounds the load that a new placement puts on the origin.
const prefetchers = 4

// discard is the client of the node's own requests.
type discard struct {
	ctx    context.Context
	header http.Header
}

func (d discard) Header() http.Header         { return d.header }
func (d discard) WriteHeader(int)             {}
func (d discard) Write(p []byte) (int, error) { return len(p), d.ctx.Err() }

func (h *Handler) backgroundRequest(ctx context.Context, t target.Target) *request {
	in := &http.Request{Method: http.MethodGet, Proto: "HTTP/1.1", Header: http.Header{}}
	r := h.newRequest(background, discard{ctx, http.Header{}}, in.WithContext(ctx))
	r.target = t
	return r
}

// refresh revalidates an object in the background, once however many ask.
func refresh(trigger *request, o *object.Object) {
	if !o.Refreshing.CompareAndSwap(false, true) {
		return
	}
	r := trigger.handler.backgroundRequest(trigger.handler.Running, trigger.target)
	r.refreshing, r.forward, r.steered = true, trigger.forwarded().Clone(), trigger.steered
	if r.forward["Authorization"] != nil {
		r.traits |= hasCredentials
	}
	// A peer must not answer with its own stale copy.
	r.forward.Set("Cache-Control", "min-fresh=0")
	go func() {
		defer o.Refreshing.Store(false)
		run(r, readDirectives, serveObject)
	}()
}

type prefetchState struct {
	cancel context.CancelFunc
	tried  map[string]*atomic.Bool
}

// Prefetch replaces the running prefetch, and takes one caller at a time. A controller repeats
// its list with every assignment, so what has been tried stays done while it stays listed.
func (h *Handler) Prefetch(urls []string) {
	tried := make(map[string]*atomic.Bool, len(urls))
	for _, url := range urls {
		tried[url] = cmp.Or(h.prefetch.tried[url], new(atomic.Bool))
	}
	if h.prefetch.cancel != nil {
		h.prefetch.cancel()
	}
	ctx, cancel := context.WithCancel(h.Running)
	h.prefetch = prefetchState{cancel, tried}
	go h.fetchAll(ctx, urls, tried)
}

// Prefetching reports whether any URL is still to be tried. It must not overlap with Prefetch.
func (h *Handler) Prefetching() bool {
	for _, tried := range h.prefetch.tried {
		if !tried.Load() {
			return true
		}
	}
	return false
}

// fetchAll fetches URLs as a client would, and skips those of unknown origins.
func (h *Handler) fetchAll(ctx context.Context, urls []string, tried map[string]*atomic.Bool) {
	var group errgroup.Group
	group.SetLimit(prefetchers)
	for _, url := range urls {
		if t, ok := h.Resolver.ForURL(url); !ok {
			tried[url].Store(true)
		} else if ctx.Err() == nil && !tried[url].Load() {
			group.Go(func() error {
				serveObject(h.backgroundRequest(ctx, t))
				if ctx.Err() == nil {
					tried[url].Store(true)
				}
				return nil
			})
		}
	}
	_ = group.Wait() // a failure leaves the object to its first request
}
