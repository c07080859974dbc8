package serve

import (
	"net/http"
	"sync"
	"time"

	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/recent"
)

// An immutable object is never validated, so only a forced reload can replace one whose bytes are wrong (RFC 8246
// section 2). Some clients force a reload with every request, and must not turn the cache off.
const (
	reloadPeriod = time.Minute
	// An object is reloaded once in that period. These bound the objects.
	reloadsPerClient, reloadsPerNode = 32, 256
)

// reloadBudget counts the reloads of the current period. Its zero value is ready, and it is safe for concurrent use.
type reloadBudget struct {
	objects recent.Map[struct{}]

	mu       sync.Mutex
	began    time.Time
	total    int
	byClient map[string]int
}

// take reports whether a client may reload the object with a key, and counts it if so.
func (b *reloadBudget) take(key, client string, now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if now.Sub(b.began) >= reloadPeriod {
		b.began, b.total, b.byClient = now, 0, map[string]int{}
	}
	_, reloaded := b.objects.Since(key, now.Add(-reloadPeriod))
	if reloaded || b.total == reloadsPerNode || b.byClient[client] == reloadsPerClient {
		return false
	}
	b.objects.Put(key, struct{}{}, now)
	b.total++
	b.byClient[client]++
	return true
}

// admitReload is the phase that lets a forced reload pass an immutable copy. A node that
// has none passes the request on, and the one that has the copy reloads it.
func admitReload(r *request) result {
	if !r.wantsReload || r.stored == nil {
		return next
	}
	h := r.handler
	r.wantsReload = false
	if !h.reloads.take(r.target.Key+"\n"+r.variant, r.forwarded().Get("X-Forwarded-For"), h.Now()) {
		h.Meter.Reached(observe.Reloads)
		return next
	}
	r.reloads, r.uncollapsed, r.skipPeers = true, true, true
	r.directives = r.directives.Without("only-if-cached") // a peer's, which does not forbid renewing a copy
	r.forwarded().Set("Cache-Control", "no-cache")
	return next
}

// spreadReload makes the other nodes drop their copies, if a reload has shown this node's to be wrong.
func spreadReload(r *request, wrong, right *object.Object) {
	differs := right.Size != object.UnknownSize && right.Size != wrong.Size ||
		right.Header["Etag"] != nil && right.Header.Get("Etag") != wrong.Header.Get("Etag")
	if right.Status == http.StatusOK && differs && !r.target.Unverified() {
		go r.handler.Purger.Invalidate(r.handler.Running, r.target.Key)
	}
}
