package serve

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"huecache/internal/cache/observe"
	"huecache/internal/protocol/nodeinfo"
)

// Fetch requests an origin URL as a client would, discards the body, and tells where the time went.
// It reads until the body or ctx ends. The request is counted and stored like any client's.
func (h *Handler) Fetch(ctx context.Context, url string) nodeinfo.Fetched {
	t, ok := h.Resolver.ForURL(url)
	if !ok {
		return nodeinfo.Fetched{Steps: []nodeinfo.Step{}, Problem: "no origin and no rule of the node covers this URL"}
	}
	in := &http.Request{
		Method: http.MethodGet, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: http.Header{"User-Agent": {"huecache-explain"}},
	}
	in.URL, in.Host = t.Upstream()
	r := h.newRequest(Client, discard{ctx, http.Header{}}, in.WithContext(ctx))
	r.target, r.usage = t, h.newUsage()
	r.usage.trace = newTrace(r.usage.start, r.network)
	r.usage.trace.KeepSteps = true

	whole := serveToEnd(r)
	fetched := nodeinfo.Fetched{
		Bytes: r.written, TotalMS: observe.Milliseconds(time.Since(r.usage.start)), Steps: r.usage.trace.Steps(),
	}
	if r.status != 0 && r.status != observe.ClientLeft {
		fetched.Status, fetched.Source, fetched.CacheStatus = r.status, string(r.source), r.Header().Get("Cache-Status")
		fetched.FirstByteMS = observe.Milliseconds(r.usage.firstByte)
		fetched.Peer, _ = r.usage.trace.Upstream()
	}
	switch {
	case ctx.Err() != nil && fetched.Status == 0:
		fetched.Steps = withUnfinishedWait(fetched.Steps, fetched.TotalMS)
		fetched.Problem = fmt.Sprintf("the node stopped waiting after %.0f s", fetched.TotalMS/1000)
	case ctx.Err() != nil:
		fetched.Problem = fmt.Sprintf("the node stopped waiting after %.0f s", fetched.TotalMS/1000)
	case !whole:
		fetched.Problem = "its source broke off"
	}
	r.usage.end(&r.target, r.status)
	return fetched
}

// withUnfinishedWait adds the wait in which a request has ended, which no step records.
func withUnfinishedWait(steps []nodeinfo.Step, totalMS float64) []nodeinfo.Step {
	next, startMS := 0, 0.0 // just after the last wait that has ended
	for i, step := range steps {
		if step.Kind != nodeinfo.DNSStep && step.Kind != nodeinfo.ConnectStep && step.Kind != nodeinfo.TLSStep {
			startMS = step.StartMS + step.DurationMS
		}
		if step.StartMS <= startMS {
			next = i + 1
		}
	}
	wait := nodeinfo.Step{Kind: nodeinfo.UnfinishedStep, StartMS: startMS, DurationMS: totalMS - startMS}
	return slices.Insert(steps, next, wait)
}

// serveToEnd runs a request that has no HTTP server above it, and reports false if its body was cut short.
func serveToEnd(r *request) (whole bool) {
	// httputil.ReverseProxy tells of a broken body only where it finds a server to recover its panic.
	r.in = r.in.WithContext(context.WithValue(r.Context(), http.ServerContextKey, new(http.Server)))
	defer func() {
		cause := recover()
		if cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // it is never wrapped
			panic(cause)
		}
	}()
	run(r, readDirectives, serveObject)
	return true
}
