package cache

import (
	"bytes"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"huecache/internal/cache/observe"
	"huecache/internal/testenv"
)

const (
	immutableRule = "origins: [http://a.test], immutable: true, force_lifetime: 365d"
	atMirror      = "Host: a.test"
	reload        = "Cache-Control: no-cache"
)

// mirroredNetwork has a.test answer with whatever handler is current.
func mirroredNetwork(t *testing.T, size int) (*testNetwork, *atomic.Value) {
	var current atomic.Value
	c := Config{Rules: writeRules(t, immutableRule)}
	w := newTestNetwork(t, size, c, func(w http.ResponseWriter, r *http.Request) {
		current.Load().(http.HandlerFunc)(w, r)
	})
	w.set(func() { w.names = map[string]string{"a.test:80": authority(w.origin.URL)} })
	w.join(w.line(1), nil)
	return w, &current
}

func TestAForcedReloadReplacesAnImmutableObject(t *testing.T) {
	for _, size := range []int{1000, 2*chunkSize + 1} {
		w, mirror := mirroredNetwork(t, 1)
		n, wrong, right := w.nodes[1], content(1, size), content(2, size)
		mirror.Store(static(wrong, tagged))
		n.fetchPath("/", atMirror).is(200, wrong)
		mirror.Store(static(right, tagged)) // neither size nor tag shows the difference
		n.fetchPath("/", atMirror, "Cache-Control: max-age=0").is(200, wrong)
		n.fetchPath("/", atMirror, "Pragma: no-cache").is(200, right)
		n.fetchPath("/", atMirror).is(200, right).via("hit")
	}
}

func TestAReloadAtOneNodeHealsTheOthers(t *testing.T) {
	w, mirror := mirroredNetwork(t, 3)
	portal := []byte("down for maintenance")
	mirror.Store(static(portal))
	w.nodes[1].fetchPath("/", atMirror).is(200, portal)
	w.nodes[2].fetchPath("/", atMirror).is(200, portal)
	mirror.Store(static(hello))
	w.nodes[3].fetchPath("/", atMirror, reload).is(200, hello)
	for _, n := range w.nodes {
		testenv.Eventually(t, "each node is healed", func() bool {
			return bytes.Equal(n.fetchPath("/", atMirror).body, hello)
		})
	}
}

func TestReloadsAreBounded(t *testing.T) {
	w, mirror := mirroredNetwork(t, 1)
	n := w.nodes[1]
	mirror.Store(static(hello))
	const objects = 40
	for range 4 {
		for i := range objects {
			n.fetchPath(fmt.Sprint("/", i), atMirror, reload).is(200, hello)
		}
	}
	equal(t, "origin requests", w.origin.count(), objects+32)
	equal(t, "reloads refused", n.Meter().TimesReached(observe.Reloads), 3*objects-32)

	n.advance(2 * time.Minute)
	mirror.Store(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(503) }))
	n.fetchPath("/0", atMirror, reload).is(200, hello)
	equal(t, "origin requests in the next minute", w.origin.count(), objects+33)
}
