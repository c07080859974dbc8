package cache

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/peers"
	"huecache/internal/protocol/purgelog"
	"huecache/internal/testenv"
)

// newSettledNetwork has three nodes, of which the second is every content's home and has long been.
func newSettledNetwork(t *testing.T) *testNetwork {
	w := newTestNetwork(t, 3, Config{}, static(hello, forAnHour, tagged))
	w.join(w.line(2), nil)
	w.awaitCaughtUp()
	w.advance(time.Minute)
	return w
}

func (w *testNetwork) awaitCaughtUp() {
	for _, n := range w.nodes {
		testenv.Eventually(w.t, "the nodes have caught up", func() bool { return !n.Paths().Behind })
	}
}

// countPurgeCalls counts those that reach a node from now on.
func (w *testNetwork) countPurgeCalls(id address.Node) *atomic.Int64 {
	calls := new(atomic.Int64)
	s := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		if r.Method == peers.PurgeMethod {
			calls.Add(1)
		}
		w.nodes[id].Handler(Peer).ServeHTTP(rw, r)
	}))
	w.t.Cleanup(s.Close)
	w.set(func() { w.addrs[id] = s.Listener.Addr().String() })
	for _, n := range w.nodes {
		n.toPeer.CloseIdleConnections()
	}
	return calls
}

func TestAPostWaitsOnlyIfItsHomeKnowsACopy(t *testing.T) {
	const posts = 200
	w := newSettledNetwork(t)
	calls := w.countPurgeCalls(3)
	for i := range posts {
		w.nodes[1].do(http.MethodPost, fmt.Sprint("/beacon?", i))
	}
	if calls.Load() > posts/4 {
		t.Errorf("%d POSTs have cost a node that is not their home %d calls", posts, calls.Load())
	}
	for _, poster := range []address.Node{1, 2} {
		path := fmt.Sprint("/held/", poster)
		w.nodes[3].fetchPath(path).via("stored")
		w.nodes[poster].do(http.MethodPost, path)
		equal(t, "still stored after the POST's answer", w.nodes[3].Holds(w.origin.URL+path), false)
	}
}

func TestACopyThatItsHomeDoesNotKnowIsInvalidatedToo(t *testing.T) {
	w := newSettledNetwork(t)
	// Node 3 takes itself for the home, and so tells node 2 nothing.
	w.assign(func(a *Assignment) { a.Directory = w.line(max(a.Node, 2)) })
	w.nodes[3].fetchPath("/a").via("stored")
	w.nodes[1].do(http.MethodPost, "/a")
	testenv.Eventually(t, "the copy is gone", func() bool { return !w.nodes[3].Holds(w.origin.URL + "/a") })
}

func TestPostsDoNotVoidAnAbsentStore(t *testing.T) {
	w := newSettledNetwork(t)
	away := w.nodes[3]
	away.fetchPath("/kept").via("stored")
	away.fetchPath("/changed").via("stored")
	check(t, away.Assign(Assignment{}))
	noWait, cancel := context.WithCancel(t.Context())
	cancel()
	w.nodes[1].do(http.MethodPost, "/changed")
	long := strings.Repeat("x", 8000)
	for i := range 2 * purgelog.MaxBytes / len(long) {
		w.nodes[1].purger.Invalidate(noWait, fmt.Sprint(w.origin.URL, "/beacon?", i, long))
	}
	w.join(w.line(2), nil)
	w.awaitCaughtUp()
	away.fetchPath("/kept").via("n3; hit")
	equal(t, "what a POST has changed is stored", away.Holds(w.origin.URL+"/changed"), false)
}

func TestANodeWithOtherKeysIsSentTheURL(t *testing.T) {
	w := newTestNetwork(t, 2, Config{}, static(hello, forAnHour))
	other := Config{Dial: w.nodes[2].config.Dial, IgnoreQuery: true}
	w.nodes[2].stop()
	w.nodes[2] = newNode(t, w.origin.URL, other)
	w.set(func() { w.addrs[2], w.owner = w.nodes[2].peerAddr, 2 })
	w.join(nil, nil)
	w.awaitCaughtUp()
	w.nodes[2].fetchPath("/a?1").via("stored")
	w.nodes[1].do(http.MethodPost, "/a?2")
	testenv.Eventually(t, "the copy is gone", func() bool { return !w.nodes[2].Holds(w.origin.URL + "/a") })
}
