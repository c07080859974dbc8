package rig

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Origin is an HTTP handler that serves an Object at every path, fresh for a day. An unsafe
// method, such as POST, publishes a new version. The zero value is ready, and safe for concurrent use.
type Origin struct {
	sent atomic.Int64

	mu      sync.Mutex
	objects map[string]*history // by path
}

// history is what has happened to one object.
type history struct {
	fetches int
	// latest is the version that the origin serves. No cache may serve one before purgedBefore.
	latest, purgedBefore int
}

// update runs a function on an object's history, and returns a copy of the result.
func (o *Origin) update(path string, change func(*history)) history {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.objects == nil {
		o.objects = map[string]*history{}
	}
	if o.objects[path] == nil {
		o.objects[path] = new(history)
	}
	change(o.objects[path])
	return *o.objects[path]
}

func (o *Origin) history(path string) history { return o.update(path, func(*history) {}) }

func (o *Origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path := r.URL.Path
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		_, _ = io.Copy(io.Discard, r.Body) // the body does not matter
		o.Publish(path)
		return
	}
	version := o.update(path, func(h *history) { h.fetches++ }).latest
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Cache-Control", "max-age=86400")
	w.Header().Set("Etag", fmt.Sprintf(`"%d"`, version))
	http.ServeContent(w, r, "", time.Time{}, countedBody{ObjectAt(path).Body(version), &o.sent})
}

// Publish changes an object, and returns its new version.
func (o *Origin) Publish(path string) int {
	return o.update(path, func(h *history) { h.latest++ }).latest
}

// Version returns an object's latest version.
func (o *Origin) Version(path string) int { return o.history(path).latest }

// Purged notes that a purge has removed all versions of an object before one.
// From then on, a Client takes an older version for an error.
func (o *Origin) Purged(path string, before int) {
	o.update(path, func(h *history) { h.purgedBefore = max(h.purgedBefore, before) })
}

// Fetches counts the GET and HEAD requests so far, for the paths with a prefix.
func (o *Origin) Fetches(prefix string) (sum int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for path, h := range o.objects {
		if strings.HasPrefix(path, prefix) {
			sum += h.fetches
		}
	}
	return sum
}

// SentBytes counts the bytes of all bodies so far.
func (o *Origin) SentBytes() int64 { return o.sent.Load() }

type countedBody struct {
	io.ReadSeeker
	bytes *atomic.Int64
}

func (c countedBody) Read(p []byte) (int, error) {
	n, err := c.ReadSeeker.Read(p)
	c.bytes.Add(int64(n))
	return n, err
}
