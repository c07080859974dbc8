package cooperate

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/health"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/store"
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/testenv"
)

// testNode is a Cooperator with a peer listener on loopback, and with the test in place of its store.
type testNode struct {
	*Cooperator
	id      address.Node
	members *peers.Membership
	server  *httptest.Server
	policy  store.Policy
	// refusing makes the listener refuse links, as a node does that has no assignment.
	refusing atomic.Bool
}

// testNetwork has nodes 1, 2, ... in a row.
type testNetwork struct {
	t     *testing.T
	nodes []*testNode
}

// newTestNetwork assigns nothing yet. Its timeouts are so long that no reply is ever late.
func newTestNetwork(t *testing.T, size int) *testNetwork {
	w := &testNetwork{t: t}
	for i := range size {
		w.nodes = append(w.nodes, newTestNode(t, address.Node(i+1)))
	}
	return w
}

func newTestNode(t *testing.T, id address.Node) *testNode {
	members, err := peers.NewMembership(nodeinfo.Assignment{Name: fmt.Sprint("n", id)})
	if err != nil {
		t.Fatal(err)
	}
	const timeout = 10 * testenv.Patience
	n := &testNode{id: id, members: members}
	transport, meter := &http.Transport{DialContext: dialLoopback}, observe.NewMeter(t.Context(), nil)
	n.Cooperator = &Cooperator{
		Running: t.Context(), Transport: transport, Meter: meter, Capacity: 1e9, Memory: 1 << 20, PeerTimeout: timeout,
		SetPolicy: func(p store.Policy) { n.policy = p },
		Health: health.NewMonitor(health.Config{
			Running: t.Context(), Network: members.Current, Meter: meter, PeerTimeout: timeout, ToPeer: transport,
		}),
	}
	n.server = httptest.NewServer(n)
	t.Cleanup(n.server.Close)
	return n
}

func dialLoopback(ctx context.Context, network, addr string) (net.Conn, error) {
	if to, err := netip.ParseAddrPort(addr); err != nil || !to.Addr().IsLoopback() {
		return nil, errors.New("no test leaves loopback")
	}
	return new(net.Dialer).DialContext(ctx, network, addr)
}

func (n *testNode) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set(peers.NodeField, strconv.Itoa(int(n.id)))
	if n.refusing.Load() {
		http.Error(w, "not yet", http.StatusForbidden)
	} else if err := n.Accept(w, r); err != nil {
		http.Error(w, err.Error(), http.StatusForbidden)
	}
}

// assignment has all nodes as members. Those in up share a directory, in which one is the home of everything.
func (w *testNetwork) assignment(to *testNode, home address.Node, up ...address.Node) nodeinfo.Assignment {
	a := nodeinfo.Assignment{Site: address.DefaultSite, Node: to.id, PeerKey: []byte("key"), OffSite: true, Peers: up}
	for _, n := range w.nodes {
		a.Members = append(a.Members, nodeinfo.Member{
			Node: n.id, Name: fmt.Sprint("n", n.id), OffSite: true,
			Address: n.server.Listener.Addr().(*net.TCPAddr).AddrPort(),
		})
	}
	a.Directory = &directory.Network{Homes: slices.Repeat([]address.Node{home}, directory.Slices)}
	for _, from := range up {
		a.Directory.Peers = append(a.Directory.Peers, directory.Peer{ID: from, Capacity: 1e9, OriginCost: 20})
		for _, to := range up {
			a.Directory.Costs = append(a.Directory.Costs, float32(max(from, to)-min(from, to)))
		}
	}
	return a
}

func (w *testNetwork) assign(n *testNode, a nodeinfo.Assignment) {
	w.t.Helper()
	if err := n.members.Assign(a); err != nil {
		w.t.Fatal(err)
	}
	n.Assign(n.members.Current())
}

// join puts every node into one directory, and waits for the links.
func (w *testNetwork) join(home address.Node) *testNetwork {
	w.t.Helper()
	var all []address.Node
	for _, n := range w.nodes {
		all = append(all, n.id)
	}
	for _, n := range w.nodes {
		w.assign(n, w.assignment(n, home, all...))
	}
	for _, n := range w.nodes {
		testenv.Eventually(w.t, "the links are up", func() bool {
			answering, all := n.Connected()
			return answering == all
		})
	}
	return w
}

func nameOf(key string) address.Name { return address.Name{Key: key, Hash: address.HashKey(key)} }

// recordOf is the only record of the object with a key.
func recordOf(key string, size int64) store.Resident {
	id := object.ID(key)
	return store.Resident{Key: id, Size: size, Tag: store.Tag{Object: id, Label: store.Label(nameOf(key).Hash)}}
}

// fetch takes a miss through all its steps, stores the object, and returns the sources that the home named.
func (n *testNode) fetch(key string) (sources []address.Node) {
	m := n.Begin(key, nameOf(key))
	defer m.End()
	for _, hop := range m.Sources(peers.Need{Requested: true}, peers.Hop{Kind: peers.HomeHop}) {
		if hop.Kind == peers.CopyHop {
			sources = append(sources, hop.Node)
		}
	}
	m.Settle()
	n.policy.Admit(recordOf(key, 1000))
	return sources
}

func (n *testNode) awaitHolders(t *testing.T, key string, want ...address.Node) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprint("the home of ", key, " lists ", want), func() bool {
		x, _ := n.Explain(key, nameOf(key))
		return slices.EqualFunc(x.Holders, want, func(h directory.Holder, id address.Node) bool { return h.Node == id })
	})
}

func (n *testNode) stats() (s nodeinfo.Stats) {
	n.AddStats(&s)
	return s
}

// linkTo returns a node's link to a peer.
func (n *testNode) linkTo(peer address.Node) *link {
	all := n.session.Load().links.all()
	return all[slices.IndexFunc(all, func(l *link) bool { return l.peer == peer })]
}

// hold takes a lock until the result is called, or the test ends.
func hold(t *testing.T, mu *sync.Mutex) (release func()) {
	mu.Lock()
	release = sync.OnceFunc(mu.Unlock)
	t.Cleanup(release)
	return release
}

// awaitProbe waits until a node has had a new sign of life from a peer.
func (n *testNode) awaitProbe(t *testing.T, peer address.Node) {
	t.Helper()
	since := time.Now()
	testenv.Eventually(t, "a probe is answered", func() bool { return n.Health.Link(peer).Heard.After(since) })
}
