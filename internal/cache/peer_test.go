package cache

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/peers"
)

// testNetwork stands in for the switches: a host address reaches its node, and
// a content address the owner, or with no owner the asker itself.
type testNetwork struct {
	t      *testing.T
	origin *testOrigin
	nodes  map[address.Node]*testNode

	mu      sync.Mutex
	owner   address.Node
	addrs   map[address.Node]string
	dialled []address.Content
	names   map[string]string       // the listeners behind host:port; nothing else but loopback has a route
	tap     func(net.Conn) net.Conn // if set, sees each new connection to a peer
}

func newTestNetwork(t *testing.T, size int, c Config, handler http.HandlerFunc) *testNetwork {
	w := &testNetwork{
		t: t, origin: newOrigin(t, handler), nodes: map[address.Node]*testNode{}, addrs: map[address.Node]string{},
	}
	for id := address.Node(1); int(id) <= size; id++ {
		c.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
			to := w.route(id, addr)
			if to == "" {
				return nil, errors.New("no route")
			}
			conn, err := new(net.Dialer).DialContext(ctx, network, to)
			w.mu.Lock()
			defer w.mu.Unlock()
			if err == nil && to != addr && w.tap != nil {
				conn = w.tap(conn)
			}
			return conn, err
		}
		w.nodes[id] = newNode(t, w.origin.URL, c)
		w.addrs[id] = w.nodes[id].peerAddr
	}
	w.assign(func(*Assignment) {})
	w.connected()
	return w
}

// hostHash is in the addresses that links dial.
const hostHash = 1

func (w *testNetwork) route(asker address.Node, addr string) string {
	w.mu.Lock()
	defer w.mu.Unlock()
	literal, err := netip.ParseAddrPort(addr)
	if err != nil {
		return w.names[addr]
	}
	c, ok := address.DefaultSite.Split(literal.Addr())
	if literal.Addr().IsLoopback() {
		return addr
	}
	if !ok { // no test leaves the machine
		return w.names[addr]
	}
	if c.Hash != hostHash {
		w.dialled = append(w.dialled, c)
	}
	for _, node := range []address.Node{c.Node, w.owner} {
		if node != 0 {
			return w.addrs[node]
		}
	}
	return w.addrs[asker]
}

func (w *testNetwork) assign(edit func(*Assignment)) {
	for id, n := range w.nodes {
		a := Assignment{
			Site: address.DefaultSite, Node: id, Name: fmt.Sprint("n", id), PeerPort: 81, PeerKey: []byte("key"),
		}
		for peer := range w.nodes {
			a.Peers = append(a.Peers, peer)
		}
		edit(&a)
		check(w.t, n.Assign(a))
	}
}

func (w *testNetwork) set(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

func (w *testNetwork) hash(path string) address.Hash { return address.HashKey(w.origin.URL + path) }

// impair puts a fault between a node's peer handler and the network.
func (w *testNetwork) impair(id address.Node, fault func(http.ResponseWriter, *http.Request) http.ResponseWriter) {
	s := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet { // purges pass
			rw = fault(rw, r)
		}
		w.nodes[id].Handler(Peer).ServeHTTP(rw, r)
	}))
	w.t.Cleanup(s.Close)
	w.set(func() { w.addrs[id] = s.Listener.Addr().String() })
	for _, n := range w.nodes {
		n.toPeer.CloseIdleConnections() // those of the purge log would lead past the fault
	}
}

func TestMissGoesToTheContentAddress(t *testing.T) {
	w := newTestNetwork(t, 3, Config{}, static(hello, forAnHour))
	w.set(func() { w.owner = 2 })
	hash := w.hash("/a")
	w.assign(func(a *Assignment) { a.Tags = map[address.Hash]address.Mask{hash: 0b110} })
	w.nodes[1].fetchPath("/a").is(200, hello).via("n2; fwd=uri-miss; fwd-status=200; stored, n1; fwd=uri-miss")
	r := w.nodes[3].fetchPath("/a").is(200, hello).via("n2; hit")
	equal(t, "Via", r.Header.Get("Via"), "1.1 n2, 1.1 n3")
	equal(t, "private fields", r.Header.Get(peers.SourceField)+r.Header.Get(peers.NodeField), "")
	equal(t, "address", w.dialled[0], address.Content{Mask: 0b110, Hash: hash})
	equal(t, "origin requests", w.origin.count(), 1)
	equal(t, "fetches of 1", w.nodes[1].Stats().OriginFetches, 1)
	equal(t, "remote hits of 3", w.nodes[3].Stats().RemoteHits, 1)
	equal(t, "client requests of 2", w.nodes[2].Stats().Requests, 0)
	equal(t, "demand at 2", len(w.nodes[2].DrainDemand()), 0)
	equal(t, "demand at 3", w.nodes[3].DrainDemand()[0],
		Demand{Key: w.origin.URL + "/a", URL: w.origin.URL + "/a", Hash: hash, Size: 12, Requests: 1})
}

func TestSwitchPicksTheAsker(t *testing.T) {
	w := newTestNetwork(t, 1, Config{}, static(hello, forAnHour))
	var group sync.WaitGroup
	for range 10 {
		group.Go(func() { w.nodes[1].fetchPath("/").is(200, hello) })
	}
	group.Wait()
	s := w.nodes[1].Stats()
	equal(t, "origin requests, fetches, failures", [3]int64{int64(w.origin.count()), s.OriginFetches, s.PeerFailures},
		[3]int64{1, 1, 0})
}

func TestTwoPeersNeverForwardToEachOther(t *testing.T) {
	body := content(1, 2*chunkSize)
	w := newTestNetwork(t, 2, Config{}, static(body, forAnHour, tagged))
	// Each is told that the other has everything.
	w.assign(func(a *Assignment) {
		a.Via = map[address.Hash]address.Node{}
		for i := range 10 {
			a.Via[w.hash(fmt.Sprint("/", i))] = 3 - a.Node
		}
	})
	for i := range 10 {
		var group sync.WaitGroup
		for _, n := range w.nodes {
			group.Go(func() { n.fetchPath(fmt.Sprint("/", i)).is(200, body) })
		}
		group.Wait()
	}
	for _, n := range w.nodes {
		wantIdle(t, n)
		equal(t, "peer failures", n.Stats().PeerFailures, 0)
	}
	if got := len(w.origin.last().Header["Via"]); got > 2 {
		t.Errorf("a request passed %d nodes", got)
	}
}

func TestOwnerAsksOnlyHolders(t *testing.T) {
	w := newTestNetwork(t, 2, Config{}, static(hello, forAnHour))
	w.nodes[2].fetchPath("/moved")
	w.set(func() { w.dialled = nil })
	w.assign(func(a *Assignment) {
		a.Placed = map[address.Hash]bool{w.hash("/moved"): true, w.hash("/new"): true}
		a.Holders = map[address.Hash][]address.Node{w.hash("/moved"): {1, 2}, w.hash("/new"): {1, 2}}
	})
	w.nodes[1].fetchPath("/moved").is(200, hello).via("n2; hit")
	w.nodes[1].fetchPath("/new").is(200, hello)
	equal(t, "the holder fetched for the owner", w.nodes[2].Holds(w.origin.URL+"/new"), false)
	equal(t, "a content address was dialled",
		slices.ContainsFunc(w.dialled, func(c address.Content) bool { return c.Node == 0 }), false)
}

// trickle sends a few bytes at a time.
type trickle struct{ http.ResponseWriter }

func (w trickle) Write(p []byte) (int, error) {
	for i := range p {
		if _, err := w.ResponseWriter.Write(p[i : i+1]); err != nil {
			return i, err
		}
		w.ResponseWriter.(http.Flusher).Flush()
		time.Sleep(time.Millisecond)
	}
	return len(p), nil
}

func TestClientSeesAWholeBodyWhateverThePeerDoes(t *testing.T) {
	body := content(1, 3*chunkSize)
	type fault = func(http.ResponseWriter, *http.Request) http.ResponseWriter
	faults := map[string]fault{
		"dead": nil,
		"silent": func(_ http.ResponseWriter, r *http.Request) http.ResponseWriter {
			<-r.Context().Done()
			panic(http.ErrAbortHandler)
		},
		"dies": func(w http.ResponseWriter, _ *http.Request) http.ResponseWriter {
			return &cutWriter{ResponseWriter: w, left: chunkSize + 99}
		},
		"hangs": func(w http.ResponseWriter, r *http.Request) http.ResponseWriter {
			return &cutWriter{w, chunkSize + 99, func() { <-r.Context().Done() }}
		},
		"trickles": func(w http.ResponseWriter, _ *http.Request) http.ResponseWriter { return trickle{w} },
	}
	for name, fault := range faults {
		for _, validator := range []string{tagged, "Other: none"} {
			t.Run(name+"/"+validator[:4], func(t *testing.T) {
				t.Parallel()
				w := newTestNetwork(t, 2, Config{PeerTimeout: 500 * time.Millisecond},
					static(body, forAnHour, validator))
				w.nodes[2].fetchPath("/").is(200, body)
				w.impair(2, fault)
				if fault == nil {
					w.set(func() { w.addrs[2] = "" })
				}
				w.set(func() { w.owner = 2 })
				w.nodes[1].fetchPath("/").is(200, body)
				w.nodes[1].fetchPath("/").is(200, body).via("n1; hit")
				s := w.nodes[1].Stats()
				equal(t, "failures and resumptions", s.PeerFailures+s.Resumed, 1)
				equal(t, "bytes from the origin", s.OriginBytes < int64(len(body)), validator == tagged &&
					s.PeerBytes > 0)
			})
		}
	}
}

func TestResumesFromAnotherCopy(t *testing.T) {
	body := content(1, 3*chunkSize)
	w := newTestNetwork(t, 3, Config{}, static(body, forAnHour, tagged))
	w.nodes[2].fetchPath("/")
	w.nodes[3].fetchPath("/")
	w.assign(func(a *Assignment) { a.Holders = map[address.Hash][]address.Node{w.hash("/"): {2, 3}} })
	w.impair(2, func(rw http.ResponseWriter, _ *http.Request) http.ResponseWriter {
		return &cutWriter{ResponseWriter: rw, left: 1000}
	})
	asked := make(chan string, 1)
	w.impair(3, func(rw http.ResponseWriter, r *http.Request) http.ResponseWriter {
		asked <- r.Header.Get("Range") + " " + r.Header.Get("If-Range")
		return rw
	})
	w.set(func() { w.owner = 2 })
	w.nodes[1].fetchPath("/").is(200, body)
	if len(asked) == 0 {
		t.Fatal("the other copy was not asked")
	}
	equal(t, "the request to the other copy", <-asked, fmt.Sprintf(`bytes=1000-%d "one"`, len(body)-1))
	equal(t, "origin requests", w.origin.count(), 2)
	equal(t, "resets", w.nodes[1].Stats().Resets, 1)
}

func TestNeverResumesIntoAnotherVersion(t *testing.T) {
	for _, validator := range []string{"Etag", "Other"} {
		var w *testNetwork
		w = newTestNetwork(t, 2, Config{}, func(rw http.ResponseWriter, r *http.Request) {
			version := w.origin.count()
			static(content(byte(version), 5000), forAnHour, fmt.Sprintf(`%s: "%d"`, validator, version))(rw, r)
		})
		w.nodes[2].fetchPath("/")
		w.impair(2, func(rw http.ResponseWriter, _ *http.Request) http.ResponseWriter {
			return &cutWriter{ResponseWriter: rw, left: 1000}
		})
		w.set(func() { w.owner = 2 })
		if r := w.nodes[1].fetchPath("/"); r.err == nil || len(r.body) > 1000 {
			t.Errorf("%s: got %d bytes and error %v", validator, len(r.body), r.err)
		}
		equal(t, "objects", w.nodes[1].Stats().Objects, 0)
	}
}

func TestSlowOriginIsNotTakenForADeadPeer(t *testing.T) {
	t.Parallel()
	w := newTestNetwork(t, 2, Config{PeerTimeout: 1500 * time.Millisecond},
		func(rw http.ResponseWriter, r *http.Request) {
			time.Sleep(2 * time.Second)
			static(hello, forAnHour)(rw, r)
		})
	w.set(func() { w.owner = 2 })
	w.nodes[1].fetchPath("/").is(200, hello).via("n2; fwd")
	equal(t, "origin requests", w.origin.count(), 1)
}

func TestGroupSharesOneConnection(t *testing.T) {
	w := newTestNetwork(t, 2, Config{}, static(hello, forAnHour))
	w.set(func() { w.owner = 2 })
	w.assign(func(a *Assignment) {
		a.Rules.Groups = []string{"/title/"}
		a.Placed = map[address.Hash]bool{w.hash("/title/"): a.Node == 2}
	})
	for i := range 20 {
		w.nodes[1].fetchPath(fmt.Sprint("/title/", i/2)).is(200, hello)
	}
	// A connection goes back to the pool a moment after its last byte.
	if len(w.dialled) > 5 {
		t.Errorf("ten segments took %d connections", len(w.dialled))
	}
	d := w.nodes[1].DrainDemand()[0]
	equal(t, "the group's size and requests", [2]int64{d.Size, d.Requests}, [2]int64{120, 20})
	w.nodes[1].fetchPath("/title/last")
	d = w.nodes[1].DrainDemand()[0]
	equal(t, "the same after a drain", [2]int64{d.Size, d.Requests}, [2]int64{132, 1})
}

func TestQuerySettingsAreSeparate(t *testing.T) {
	for _, store := range []bool{false, true} {
		w := newTestNetwork(t, 1, Config{IgnoreQuery: store}, static(hello, forAnHour))
		w.assign(func(a *Assignment) { a.Rules.IgnoreQuery = !store })
		n := w.nodes[1]
		n.fetchPath("/?a")
		n.fetchPath("/?b")
		a, _ := n.Locate(w.origin.URL + "/?a")
		b, _ := n.Locate(w.origin.URL + "/?b")
		equal(t, "one stored object", w.origin.count() == 1, store)
		equal(t, "one address", a == b, !store)
	}
}

func TestParentFetchesOnlyWhatAChildKeeps(t *testing.T) {
	origin := newOrigin(t, static(hello, forAnHour))
	parent := newNode(t, origin.URL, Config{Name: "parent"})
	first, second := newNode(t, origin.URL, Config{Parent: parent.peerAddr}),
		newNode(t, origin.URL, Config{Parent: parent.peerAddr})
	check(t, first.Assign(Assignment{Placed: map[address.Hash]bool{address.HashKey(origin.URL + "/kept"): true}}))
	first.fetchPath("/kept").is(200, hello)
	first.fetchPath("/other").is(200, hello)
	second.fetchPath("/kept").is(200, hello).via("parent; hit")
	equal(t, "the parent's objects", parent.Stats().Objects, 1)
	equal(t, "parent hits", second.Stats().ParentHits, 1)
}
