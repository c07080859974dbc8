package cache

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/peers"
	"huecache/internal/directory"
	"huecache/internal/testenv"
)

// line returns a network whose nodes stand in a row, and in which one is the home of everything.
func (w *testNetwork) line(home address.Node) *directory.Network {
	n := &directory.Network{Homes: slices.Repeat([]address.Node{home}, directory.Slices)}
	for i := range len(w.nodes) {
		capacity := w.nodes[address.Node(i+1)].config.Capacity
		n.Peers = append(n.Peers, directory.Peer{ID: address.Node(i + 1), Capacity: capacity, OriginCost: 20})
		for j := range len(w.nodes) {
			n.Costs = append(n.Costs, float32(max(i-j, j-i)))
		}
	}
	return n
}

func (w *testNetwork) join(n *directory.Network, edit func(*Assignment)) {
	w.t.Helper()
	w.assign(func(a *Assignment) {
		a.Directory = n
		if edit != nil {
			edit(a)
		}
	})
	w.connected()
}

func (w *testNetwork) connected() {
	w.t.Helper()
	for _, n := range w.nodes {
		testenv.Eventually(w.t, "the links are up", func() bool {
			answering, all := n.Connected()
			return answering == all
		})
	}
}

func (w *testNetwork) awaitHolders(home address.Node, path string, want ...address.Node) {
	w.t.Helper()
	testenv.Eventually(w.t, fmt.Sprint("the home of ", path, " lists ", want), func() bool {
		x, _ := w.nodes[home].Explain(w.origin.URL + path)
		return slices.EqualFunc(x.Holders, want, func(h directory.Holder, id address.Node) bool { return h.Node == id })
	})
}

// crowd asks at every node at once, and opens a gate when the origin has been asked.
func (w *testNetwork) crowd(gate chan struct{}, ask func(*testNode)) {
	var clients sync.WaitGroup
	before := w.origin.count()
	for _, n := range w.nodes {
		for range 5 {
			clients.Go(func() { ask(n) })
		}
	}
	testenv.Eventually(w.t, "the origin is asked", func() bool { return w.origin.count() > before })
	time.Sleep(50 * time.Millisecond) // more waiters make a harder test; fewer fail nothing
	close(gate)
	clients.Wait()
}

func TestNewContentIsFetchedOnceAndThenFromTheNearestCopy(t *testing.T) {
	w := newTestNetwork(t, 5, Config{}, static(hello, forAnHour))
	w.join(w.line(3), nil)
	w.nodes[1].fetchPath("/a").is(200, hello).via("n1; fwd=uri-miss; fwd-status=200; stored")
	w.nodes[5].fetchPath("/a").is(200, hello).via("n1; hit")
	w.nodes[4].fetchPath("/a").is(200, hello).via("n5; hit")
	w.nodes[2].fetchPath("/a").is(200, hello).via("n1; hit")
	equal(t, "origin requests", w.origin.count(), 1)
	equal(t, "requests through the home", w.nodes[3].Stats().PeerRequests, 0)
	equal(t, "bytes saved at 5", w.nodes[5].Stats().SavedBytes, int64(len(hello)))
	x, _ := w.nodes[3].Explain(w.origin.URL + "/a")
	equal(t, "holders", len(x.Holders), 4)
	if x.Holders[0].Value <= 0 || !slices.Equal(x.Holders[3].Serves, []address.Node{5}) {
		t.Errorf("explanation = %+v", x)
	}
}

func TestCrowdAtEveryNodeMakesOneOriginFetch(t *testing.T) {
	large := content(1, 3*chunkSize+5)
	for name, c := range map[string]struct {
		body   []byte
		fields []string
	}{
		"small": {hello, []string{forAnHour}}, "chunked": {large, []string{forAnHour, tagged}},
		"without a validator": {large, []string{forAnHour}},
	} {
		t.Run(name, func(t *testing.T) {
			gate := make(chan struct{})
			w := newTestNetwork(t, 6, Config{}, func(rw http.ResponseWriter, r *http.Request) {
				<-gate
				static(c.body, c.fields...)(rw, r)
			})
			w.join(w.line(2), nil)
			w.crowd(gate, func(n *testNode) { n.fetchPath("/live").is(200, c.body) })
			equal(t, "origin requests", w.origin.count(), 1)
		})
	}
}

func TestRenewalsAndMissingPartsCrossTheTransitLinkOnce(t *testing.T) {
	body := content(2, 4*chunkSize)
	w := newTestNetwork(t, 4, Config{}, static(body, "Cache-Control: max-age=60", tagged))
	w.join(w.line(4), nil)
	for part := range 2 {
		from := part * 2 * chunkSize
		for _, id := range [][]address.Node{{1, 2, 3, 4}, {3, 4, 2, 1}}[part] {
			w.nodes[id].fetchPath("/film", fmt.Sprintf("Range: bytes=%d-%d", from, from+9)).is(206, body[from:from+10])
		}
		equal(t, "origin requests", w.origin.count(), part+1)
	}
	for _, n := range w.nodes {
		n.advance(2 * time.Minute)
	}
	for _, id := range []address.Node{3, 1, 4, 2} {
		w.nodes[id].fetchPath("/film", "Range: bytes=0-9").is(206, body[:10])
	}
	equal(t, "origin requests after they expired", w.origin.count(), 3)
	equal(t, "condition", w.origin.last().Header.Get("If-None-Match"), `"one"`)
}

func TestPrivateResponseIsNotSharedThroughTheHome(t *testing.T) {
	gate := make(chan struct{})
	w := newTestNetwork(t, 3, Config{}, func(rw http.ResponseWriter, r *http.Request) {
		<-gate
		static([]byte(r.Header.Get("Cookie")), "Cache-Control: private")(rw, r)
	})
	w.join(w.line(1), nil)
	var viewers atomic.Int64
	w.crowd(gate, func(n *testNode) {
		cookie := fmt.Sprint("viewer=", viewers.Add(1))
		n.fetchPath("/me", "Cookie: "+cookie).is(200, []byte(cookie))
	})
	equal(t, "origin requests", w.origin.count(), 15)
	w.awaitHolders(1, "/me")
}

func TestPlannedMoveCopiesFromTheOldHolder(t *testing.T) {
	for _, placedOnly := range []bool{false, true} {
		w := newTestNetwork(t, 3, Config{PlacedOnly: placedOnly}, static(hello, forAnHour))
		hash := w.hash("/a")
		place := func(holder address.Node) {
			w.set(func() { w.owner = holder })
			w.join(w.line(2), func(a *Assignment) {
				a.Placed, a.WholePlan = map[address.Hash]bool{hash: a.Node == holder}, placedOnly
				a.Hot = map[address.Hash]address.Node{hash: holder}
			})
		}
		place(1)
		w.nodes[1].fetchPath("/a").is(200, hello)
		place(3)
		w.nodes[2].fetchPath("/a").is(200, hello).via("n1; hit").via("n3; fwd=uri-miss; fwd-status=200; stored")
		equal(t, "origin requests", w.origin.count(), 1)
		equal(t, "copy at 3", w.nodes[3].Holds(w.origin.URL+"/a"), true)
		equal(t, "copy at 2", w.nodes[2].Holds(w.origin.URL+"/a"), !placedOnly)
	}
}

func TestClientsThatCannotBeRedirectedAreServedThroughTheHome(t *testing.T) {
	w := newTestNetwork(t, 3, Config{}, static(hello, forAnHour))
	w.join(w.line(3), func(a *Assignment) {
		a.Subscribers = map[netip.Prefix]address.Node{
			netip.MustParsePrefix("127.0.0.0/8"): 1, netip.MustParsePrefix("127.0.0.0/30"): 2,
		}
	})
	for _, role := range []Role{Direct, Peer} {
		path := fmt.Sprint("/", role)
		w.nodes[1].fetchPath(path).is(200, hello)
		s := httptest.NewServer(w.nodes[3].Handler(role))
		response, err := http.Get(s.URL + path)
		check(t, err)
		finish(t, response).is(200, hello).via("n1; hit")
		s.Close()
	}
	equal(t, "origin requests", w.origin.count(), 2)
	demand := w.nodes[3].DrainDemand()
	if len(demand) != 1 || demand[0].Viewer != 2 {
		t.Errorf("demand at the home = %+v, want the direct request, at node 2", demand)
	}
}

// stall relays connections until it is told to stop reading.
func (w *testNetwork) stall(id address.Node) (stalled *sync.RWMutex) {
	stalled = new(sync.RWMutex)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(w.t, err)
	w.t.Cleanup(func() { l.Close() })
	w.set(func() { w.addrs[id] = l.Addr().String() })
	relay := func(from, to net.Conn) {
		defer to.Close()
		_, _ = io.Copy(writerFunc(func(p []byte) (int, error) {
			stalled.RLock()
			defer stalled.RUnlock()
			return to.Write(p)
		}), from)
	}
	go func() {
		for in, err := l.Accept(); err == nil; in, err = l.Accept() {
			if out, err := net.Dial("tcp", w.nodes[id].peerAddr); err == nil {
				go relay(in, out)
				go relay(out, in)
			}
		}
	}()
	return stalled
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestSlowOrDeadHomeCostsNoRequest(t *testing.T) {
	w := newTestNetwork(t, 3, Config{}, static(hello, forAnHour))
	stalled := w.stall(3)
	w.join(w.line(3), nil)
	stalled.Lock()
	for i := range 20 {
		w.nodes[1].fetchPath(fmt.Sprint("/", i)).is(200, hello).via("stored")
	}
	equal(t, "failed lookups", w.nodes[1].Stats().LookupFailures, 20)
	stalled.Unlock()
	w.connected()
	w.awaitHolders(3, "/19", 1)
	w.nodes[2].fetchPath("/19").is(200, hello).via("n1; hit")

	w.nodes[3].stop()
	w.nodes[2].fetchPath("/new").is(200, hello)
	w.nodes[2].fetchPath("/new").is(200, hello).via("n2; hit")
}

func TestDirectoryIsRebuiltFromTheHolders(t *testing.T) {
	w := newTestNetwork(t, 3, Config{}, static(hello, forAnHour))
	w.nodes[1].fetchPath("/before").is(200, hello) // stored before there was a directory
	w.join(w.line(2), nil)
	w.awaitHolders(2, "/before", 1)
	w.join(w.line(3), nil)
	w.awaitHolders(3, "/before", 1)
	w.awaitHolders(2, "/before")

	check(t, w.nodes[3].Assign(Assignment{})) // it forgets all, as in a restart
	w.join(w.line(3), nil)
	w.awaitHolders(3, "/before", 1)
	w.nodes[2].fetchPath("/before").is(200, hello).via("n1; hit")
}

func TestWrongEntryCostsADetourAndNoBodyGoesThroughIt(t *testing.T) {
	w := newTestNetwork(t, 3, Config{}, static(hello, forAnHour))
	w.join(w.line(3), nil)
	w.nodes[1].fetchPath("/a").is(200, hello)
	// Node 1 loses its copy behind the directory's back.
	w.nodes[1].store.SetPolicy(nil)
	o, _ := w.nodes[1].handler.Index.Lookup(w.origin.URL+"/a", "", nil)
	w.nodes[1].handler.Index.Drop(o)
	w.nodes[2].fetchPath("/a").is(200, hello)
	equal(t, "origin requests", w.origin.count(), 2)
	equal(t, "copy at 1", w.nodes[1].Holds(w.origin.URL+"/a"), false)
	equal(t, "detours", w.nodes[2].Stats().LookupDetours, 1)
}

func TestScanDoesNotDisplaceWhatIsWorthMore(t *testing.T) {
	small, large := content(3, 50<<10), content(4, 5*chunkSize/2)
	w := newTestNetwork(t, 2, Config{Capacity: 4 << 20}, func(rw http.ResponseWriter, r *http.Request) {
		body := small
		if strings.HasPrefix(r.URL.Path, "/large") {
			body = large
		}
		static(body, forAnHour, tagged)(rw, r)
	})
	w.join(w.line(1), nil)
	n := w.nodes[1]
	// Between two requests for the popular object come more bytes than an LRU cache would have room for.
	for i := range 30 {
		n.fetchPath("/large").is(200, large)
		n.fetchPath(fmt.Sprint("/once/", i)).is(200, small)
		n.fetchPath(fmt.Sprint("/large/", i)).is(200, large)
	}
	if s := n.Stats(); s.LocalHits < 20 || s.StoredBytes > 4<<20 || s.StoredBytes < 2<<20 {
		t.Errorf("%d hits of 30, and %d bytes stored", s.LocalHits, s.StoredBytes)
	}
}

func TestHomeWithoutADirectoryServesItsSlicesItself(t *testing.T) {
	w := newTestNetwork(t, 3, Config{}, static(hello, forAnHour))
	n := w.line(2)
	w.set(func() { w.owner, n.Peers[1].Plain = 2, true })
	w.join(n, nil)
	w.nodes[1].fetchPath("/a").is(200, hello).via("n2; fwd=uri-miss")
	w.nodes[3].fetchPath("/a").is(200, hello).via("n2; hit")
	equal(t, "origin requests", w.origin.count(), 1)
}

func TestOnlyNodesOfTheNetworkMayTellAHome(t *testing.T) {
	w := newTestNetwork(t, 2, Config{}, static(hello, forAnHour))
	w.join(w.line(1), nil)
	for node, key := range map[string]string{"2": "another key", "9": "key"} {
		r, err := http.NewRequest(http.MethodGet, "http://"+w.nodes[1].peerAddr, nil)
		check(t, err)
		signature := peers.Signature([]byte(key), directory.Protocol+" "+node+" 1", time.Now().Unix())
		r.Header = http.Header{
			"Connection": {"Upgrade"}, "Upgrade": {directory.Protocol},
			peers.NodeField: {node}, peers.SignatureField: {signature},
		}
		response, err := http.DefaultClient.Do(r)
		check(t, err)
		equal(t, "status", finish(t, response).StatusCode, http.StatusForbidden)
	}
	equal(t, "origin requests", w.origin.count(), 0)
}

func TestRequestWaitsForAHomeNoLongerThanItIsTold(t *testing.T) {
	w := newTestNetwork(t, 2, Config{LookupWait: time.Nanosecond}, static(hello, forAnHour))
	w.join(w.line(2), nil)
	w.nodes[2].fetchPath("/a").is(200, hello)
	w.nodes[1].fetchPath("/a").is(200, hello)
	equal(t, "origin requests", w.origin.count(), 2)
	w.awaitHolders(2, "/a", 1, 2)
}
