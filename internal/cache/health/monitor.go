// Package health decides whether a cache can reach its peers, its parent and its origins.
//
// It has two kinds of evidence. A Peer holds what the link to another cache shows, whose
// probes package cooperate sends all the time. Trials follow up real requests that were slow
// or failed, and so also find a path that passes small probes and loses large packets.
// The Monitor puts the two together, for routing a miss and for the node's report to its
// controller. Read monitor.go first.
package health

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/protocol/nodeinfo"
)

// trialTimeout is the time that a trial's new connection has. One to a peer also gets its round trips.
const trialTimeout = 700 * time.Millisecond

// trialPadding fills a packet in each direction, even with jumbo frames.
var trialPadding = strings.Repeat("x", 10_000)

// Config connects a Monitor to its node.
type Config struct {
	Running context.Context // trials end with it
	Network func() *peers.Network
	Meter   *observe.Meter
	// PeerTimeout is the silence after which a connection to a peer is given up.
	PeerTimeout time.Duration
	// ToPeer carries the requests to peers and to the parent, and ToOrigin those to origins.
	ToPeer, ToOrigin http.RoundTripper
	// DialOrigin opens the connection of an origin's trial.
	DialOrigin func(ctx context.Context, network, addr string) (net.Conn, error)
}

// Monitor knows the health of all of one node's paths. It is safe for concurrent use.
type Monitor struct {
	config       Config
	peers        sync.Map // of *Peer, by address.Node
	cacheTrials  trials[cacheID]
	originTrials trials[string] // by host:port
}

// cacheID is the parent, or else a node. Node 0 stands for the content addresses whose node is unknown.
type cacheID struct {
	parent string
	node   address.Node
}

// NewMonitor returns a monitor that knows of no trouble yet.
func NewMonitor(c Config) *Monitor {
	m := &Monitor{config: c}
	m.cacheTrials = trials[cacheID]{
		next: c.ToPeer, running: c.Running, meter: c.Meter, serverOf: m.cacheOf, try: m.tryCache,
	}
	m.originTrials = trials[string]{
		next: c.ToOrigin, running: c.Running, meter: c.Meter, serverOf: originOf, try: m.tryOrigin,
	}
	return m
}

// ToPeer returns Config.ToPeer, with the monitor watching its requests.
func (m *Monitor) ToPeer() http.RoundTripper { return &m.cacheTrials }

// ToOrigin returns Config.ToOrigin, with the monitor watching its requests.
func (m *Monitor) ToOrigin() http.RoundTripper { return &m.originTrials }

func (m *Monitor) cacheOf(r *http.Request) (id cacheID, addr string) {
	w := m.config.Network()
	if content, isPeer := w.Split(r.URL.Host); isPeer {
		return cacheID{node: w.Destination(content)}, r.URL.Host
	}
	return cacheID{parent: r.URL.Host}, r.URL.Host
}

func originOf(r *http.Request) (id, addr string) { return hostPort(r.URL), hostPort(r.URL) }

func hostPort(u *url.URL) string {
	port := "80"
	if u.Scheme == "https" {
		port = "443"
	}
	return net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port))
}

// tryCache reports why a new connection to a peer listener would not carry a request, or nil.
func (m *Monitor) tryCache(ctx context.Context, id cacheID, addr string) error {
	ctx, cancel := context.WithTimeout(ctx, trialTimeout+4*m.Link(id.node).RoundTrip)
	defer cancel()
	w := m.config.Network()
	if _, isPeer := w.Split(addr); id.node != address.AnyNode && !isPeer {
		addr = cmp.Or(w.HostAddress(id.node), addr) // the peer has moved since the request that began the trial
	}
	r := w.NewLinkRequest(address.AnyNode)
	r.URL.Host = addr
	r.Header.Set(peers.TrialField, trialPadding)
	response, err := m.config.ToPeer.RoundTrip(r.WithContext(ctx))
	if err != nil {
		return withoutAddresses(err)
	}
	return response.Body.Close()
}

func (m *Monitor) tryOrigin(ctx context.Context, _, addr string) error {
	ctx, cancel := context.WithTimeout(ctx, trialTimeout)
	defer cancel()
	conn, err := m.config.DialOrigin(ctx, "tcp", addr)
	if err != nil {
		return err
	}
	conn.Close()
	return nil
}

// Add begins to follow a peer, in place of any earlier record of it.
func (m *Monitor) Add(node address.Node) *Peer {
	p := newPeer(m.config.PeerTimeout)
	m.peers.Store(node, p)
	return p
}

// Remove forgets a peer.
func (m *Monitor) Remove(node address.Node) { m.peers.Delete(node) }

// Peer returns the record of a peer, or nil for a node that is none.
func (m *Monitor) Peer(node address.Node) *Peer {
	found, _ := m.peers.Load(node)
	p, _ := found.(*Peer)
	return p
}

// Link sums up what the link to a peer shows. It is zero for a node that is no peer.
func (m *Monitor) Link(node address.Node) peers.Link {
	if p := m.Peer(node); p != nil {
		return p.Link()
	}
	return peers.Link{}
}

// WorthAsking reports whether to send a request to a peer that a home has named as a source.
func (m *Monitor) WorthAsking(node address.Node) bool {
	p := m.Peer(node)
	return p != nil && (p.Starting() || !p.Late() && m.cacheTrials.failure(cacheID{node: node}) == nil)
}

// Usable reports whether a request to the host:port of the parent, of a peer or of a
// content can be expected to get through.
func (m *Monitor) Usable(w *peers.Network, addr string) bool {
	if addr == w.Parent {
		return m.cacheTrials.failure(cacheID{parent: addr}) == nil
	}
	content, _ := w.Split(addr)
	node := w.Destination(content)
	if m.cacheTrials.failure(cacheID{node: node}) != nil {
		return false
	}
	if p := m.Peer(node); p != nil && slices.Contains(w.Peers, node) {
		return p.Reachable()
	}
	// The switch sends another cache what is meant for one that is not up. Which is not
	// known here, so the address is usable unless no peer at all can be reached.
	anyPeer := false
	for _, other := range w.Peers {
		p := m.Peer(other)
		if p == nil {
			continue
		}
		if p.Reachable() {
			return true
		}
		anyPeer = true
	}
	return !anyPeer
}

// OriginUnreachable reports whether new connections to the server of a URL fail.
func (m *Monitor) OriginUnreachable(u *url.URL) bool {
	return m.originTrials.failure(hostPort(u)) != nil
}

// Paths describes the path to each peer that has been tried, by rising node.
func (m *Monitor) Paths() (paths []nodeinfo.Path) {
	for key, value := range m.peers.Range {
		node := key.(address.Node)
		path, tried := value.(*Peer).path()
		path.Node = node
		if err := m.cacheTrials.failure(cacheID{node: node}); err != nil && path.Problem == "" {
			path.Problem = fmt.Sprintf("it answers probes, but not requests for content: %v", err)
			path.RoundTripMS, tried = 0, true
		}
		if tried {
			paths = append(paths, path)
		}
	}
	slices.SortFunc(paths, func(a, b nodeinfo.Path) int { return cmp.Compare(a.Node, b.Node) })
	return paths
}

// Unreachable lists, as host:port, the parent and those of some origins that cannot be reached.
// Other servers are left out, since intercepted clients ask for servers that are nobody's concern.
func (m *Monitor) Unreachable(originURLs []string) (servers []string) {
	parent := m.config.Network().Parent
	if parent != "" && m.cacheTrials.failed(cacheID{parent: parent}) {
		servers = append(servers, parent)
	}
	for _, origin := range originURLs {
		u, err := url.Parse(origin)
		if err == nil && m.originTrials.failed(hostPort(u)) {
			servers = append(servers, hostPort(u))
		}
	}
	slices.Sort(servers)
	return slices.Compact(servers)
}
