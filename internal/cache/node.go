// Package cache puts a cache node together from its parts: serve answers requests,
// target resolves them, object keeps responses in the store, fetch gets the missing
// ones from peers or the origin, cooperate finds those peers, policy admits, and observe counts.
//
// Start with connect in node.go, which shows what each part needs.
// The public package huecache/cache adds the node's life cycle.
package cache

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"huecache/internal/address"
	"huecache/internal/cache/cooperate"
	"huecache/internal/cache/fetch"
	"huecache/internal/cache/health"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/origin"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/policy"
	"huecache/internal/cache/serve"
	"huecache/internal/cache/socket"
	"huecache/internal/cache/store"
	"huecache/internal/cache/target"
	"huecache/internal/cache/upstream"
	"huecache/internal/directory"
	"huecache/internal/inputs/rules"
	"huecache/internal/policy/evict"
	"huecache/internal/protocol/nodeinfo"
)

// Node is a cache. It is safe for concurrent use.
type Node struct {
	config           Config
	stop             context.CancelFunc
	toOrigin, toPeer *upstream.Transport
	toUnlisted       *upstream.Transport
	rules            *rules.Source
	ruled            *origin.Transport
	store            *store.Store
	members          *peers.Membership
	purger           *peers.Purger
	tls              *peers.TLS
	health           *health.Monitor
	policy           *policy.Policy
	cooperator       *cooperate.Cooperator
	handler          *serve.Handler
	service          atomic.Pointer[service]
	assigning        sync.Mutex
}

// New opens the store and returns a node that is ready to serve.
func New(c Config) (*Node, error) {
	c, err := c.withDefaults()
	if err != nil {
		return nil, err
	}
	n := &Node{config: c, rules: new(rules.Source)}
	if c.Rules != "" {
		n.rules, err = rules.Open(c.Rules)
		if err != nil {
			return nil, err
		}
	}
	resolver, err := target.NewResolver(target.Config{
		Origins: c.Origins, Rules: n.rules, IgnoreQuery: c.IgnoreQuery, Resolve: c.Resolve, Now: c.Now,
		PassUnlisted: c.PassUnlisted,
		Colored: func() bool {
			w := n.Network()
			return w.Color != 0 || len(w.Tags) > 0
		},
	})
	if err != nil {
		return nil, err
	}
	configured := Assignment{Name: c.Name, Parent: c.Parent, Intercept: c.Intercept, PeerKey: []byte(c.Token)}
	n.members, err = peers.NewMembership(configured)
	if err != nil {
		return nil, err
	}
	n.service.Store(c.configuredService())
	err = n.members.Assign(Assignment{Service: nodeinfo.Service{Clients: n.service.Load().clients}})
	if err != nil {
		return nil, err
	}
	n.tls, err = peers.NewTLS(c.Cert)
	if err != nil {
		return nil, err
	}
	n.members.Plain = !n.Speaks()
	n.store, err = store.Open(store.Config{
		Dirs: append([]string{c.Dir}, c.MoreDirs...), Memory: c.Memory, Logger: c.Logger,
		Evict: evict.Config{Policy: c.Policy, Capacity: c.Capacity, Jump: c.Jump, Split: c.Split},
	})
	if err != nil {
		return nil, err
	}
	n.connect(resolver)
	return n, nil
}

// connect makes the remaining parts, and gives each the others that it needs.
func (n *Node) connect(resolver *target.Resolver) {
	c := n.config
	running, stop := context.WithCancel(context.Background())
	n.stop = stop
	n.toOrigin, n.toPeer = newTransports(c, n.tls, n.Network)
	meter := observe.NewMeter(running, c.Logger)
	n.health = n.newHealthMonitor(running, meter)
	n.toUnlisted = newUnlistedTransport(c, n.toOrigin.Standard, n.Network)
	countIdleLimit(meter, n.toOrigin, n.toPeer, n.toUnlisted)
	n.ruled = origin.NewTransport(origin.Config{
		Direct: n.health.ToOrigin(), Unlisted: n.toUnlisted, DialUnlisted: n.toUnlisted.Standard.DialContext,
		Settings: n.toOrigin.Standard, Timeout: c.OriginTimeout, Now: c.Now, Warn: meter.Warn,
	})
	n.followRules(running, resolver, meter)
	index := object.NewIndex(n.store, object.Config{MaxAdaptiveTTL: c.MaxAdaptiveTTL, Now: c.Now, Warn: meter.Warn})
	n.cooperator = &cooperate.Cooperator{
		Running: running, Transport: n.toPeer, TLS: n.tls, Health: n.health, Meter: meter,
		SetPolicy: n.store.SetPolicy, Capacity: c.Capacity, Memory: c.DirectoryMemory, PlacedOnly: c.PlacedOnly,
		PeerTimeout: c.PeerTimeout, LookupWait: c.LookupWait,
	}
	n.policy = policy.New(policy.Config{
		Placed:     func(name address.Name) bool { return n.Network().Keeps(name) },
		PlacedOnly: func() bool { return c.PlacedOnly || n.Network().PlacedOnly },
		Threshold:  c.Threshold, Timer: c.Timer, Now: c.Now, Home: n.cooperator.Used,
	})
	n.policy.Demand.Full = func() { meter.Reached(observe.DemandTable) }
	n.purger = &peers.Purger{
		Members: n.members, Transport: n.toPeer, Store: purgeStore{n, index, resolver}, Meter: meter,
		Link: n.health.Link, Now: c.Now,
	}
	n.purger.Start(running, filepath.Join(c.Dir, purgeFile), c.Joins)
	fetcher := &fetch.Fetcher{
		Running: running, Index: index, Policy: n.policy, Meter: meter, Now: c.Now,
		Router: peers.PlanRouter{Usable: n.health.Usable}, Directory: n.cooperator,
		ToOrigin: n.ruled, ToPeer: origin.FromPeers{Next: n.health.ToPeer(), Warn: meter.Warn},
		OriginTimeout: c.OriginTimeout, PeerTimeout: c.PeerTimeout,
		PeerMinRate: c.PeerMinRate, Capacity: c.Capacity, Memory: c.Memory, Timed: n.policy.Demand.Timed,
	}
	n.handler = &serve.Handler{
		Running: running, Network: n.members.Current, Resolver: resolver, Index: index, Fetcher: fetcher,
		Policy: n.policy, Purger: n.purger, Directory: n.cooperator, Meter: meter, Now: c.Now,
		PeerTLS: n.tls, Tunnels: serve.Tunnels{Dial: n.ruled.Dial}, Unreachable: n.unreachable,
		Instance: "huecache-" + strings.ToLower(rand.Text()[:12]),
		Peers:    c.Peers, Token: c.Token, MaxConnections: c.MaxConnections,
		IdleTimeout: c.IdleTimeout, PeerTimeout: c.PeerTimeout, StaleOnOutage: c.StaleOnOutage,
		StopTimeout: c.StopTimeout,
	}
	if c.AccessLog != nil {
		n.handler.AccessLog = &observe.AccessLog{To: c.AccessLog, Format: c.LogFormat, Logger: meter.Logger}
	}
}

// Close ends every fetch, flushes the log and gives the directory up.
func (n *Node) Close() error {
	n.stop()
	n.purger.Wait()
	n.toOrigin.CloseIdleConnections()
	n.toUnlisted.CloseIdleConnections()
	n.ruled.CloseIdleConnections()
	n.toPeer.CloseIdleConnections()
	defer n.handler.Index.Close()
	return errors.Join(n.handler.AccessLog.Flush(), n.store.Close())
}

// Listen opens a TCP listener with the socket options that a role needs.
func (n *Node) Listen(ctx context.Context, role Role, addr string) (net.Listener, error) {
	return socket.Listen(ctx, addr, role == Intercept, role == Peer && n.config.FastOpen)
}

// Serve answers a listener's connections until ctx ends; see serve.Handler.Serve.
func (n *Node) Serve(ctx context.Context, l net.Listener, options ServeOptions) error {
	return n.handler.Serve(ctx, l, options)
}

// Handler returns the handler for a role.
func (n *Node) Handler(role Role) http.Handler { return n.handler.For(role) }

// ServeHTTP answers a client.
func (n *Node) ServeHTTP(w http.ResponseWriter, r *http.Request) { n.Handler(Client).ServeHTTP(w, r) }

// Network returns the current assignment, with the settings of the Config merged in.
func (n *Node) Network() *peers.Network { return n.members.Current() }

// Assign replaces what the node knows of its network. On an error nothing changes.
func (n *Node) Assign(a Assignment) error {
	n.assigning.Lock()
	defer n.assigning.Unlock()
	previous := n.Network()
	service := n.nextService(a.Service)
	a.Service.Clients = service.clients
	if err := n.members.Assign(a); err != nil {
		return err
	}
	next := n.Network()
	n.takeRules(a.RulesFile)
	n.takeService(service)
	if next.Namer != previous.Namer {
		n.policy.Demand.Drain() // it was counted under other rules
	}
	if n.config.Policy == "" {
		n.store.SetEviction(evict.Policy(next.Policy), next.HybridSplit)
	}
	n.store.Place(func(label store.Label) bool { return next.Keeps(object.NameOf(label)) })
	// An idle connection stays pinned to the node of the old tables.
	n.toPeer.CloseIdleConnections()
	n.cooperator.Assign(next)
	n.purger.Assign(next)
	if len(a.Prefetch) > 0 {
		n.handler.Prefetch(a.Prefetch)
	}
	return nil
}

// DrainDemand returns what the node's own clients have asked for since the last
// call, the most requested first. It counts only GETs of objects that may be stored.
func (n *Node) DrainDemand() []Demand { return n.policy.Demand.Drain() }

// Stats returns the node's counters. A request is in them before its client has the first byte of the answer.
func (n *Node) Stats() Stats {
	s, stored := n.handler.Meter.Stats(), n.store.Stats()
	s.Objects, s.StoredBytes, s.Capacity = stored.Marked, stored.Bytes, stored.Capacity
	s.Damaged, s.WriteErrors, s.FailedDisks = stored.Damaged, stored.WriteErrors, stored.FailedDisks
	n.cooperator.AddStats(&s)
	return s
}

// Speaks reports whether the node keeps a directory when told to. One that was given
// an eviction policy of its own does not, since the directory is a policy too.
func (n *Node) Speaks() bool { return n.config.Policy == "" || n.config.Policy == evict.Placed }

// Prefetching reports whether any URL that the node was told to fetch at once is still to come.
func (n *Node) Prefetching() bool {
	n.assigning.Lock()
	defer n.assigning.Unlock()
	return n.handler.Prefetching()
}

// PlacedOnly reports whether the node keeps nothing but what a plan gives it.
func (n *Node) PlacedOnly() bool { return n.config.PlacedOnly }

// Explain tells what the node knows, as a home, of the object at an origin URL. It
// reports false if it keeps no directory.
func (n *Node) Explain(url string) (directory.Explanation, bool) {
	t, ok := n.handler.Resolver.ForURL(url)
	if !ok {
		t.Key = url // as for an intercepted server
	}
	return n.cooperator.Explain(t.Key, n.Network().NameOf(cmp.Or(t.URL, url)))
}

// Titles returns the node's part in locating titles.
func (n *Node) Titles() *cooperate.Cooperator { return n.cooperator }

// Connected counts the peers, and those of them that answer.
func (n *Node) Connected() (answering, all int) { return n.cooperator.Connected() }

// Disks describes the directories of the store.
func (n *Node) Disks() []store.Disk { return n.store.Disks() }

// Holds reports whether the whole object at an origin URL is stored, fresh or not. It counts as a use.
func (n *Node) Holds(url string) bool {
	t, ok := n.handler.Resolver.ForURL(url)
	if !ok {
		return false
	}
	o, _ := n.handler.Index.Lookup(t.Key, t.Spelling, func() http.Header { return nil })
	return o != nil && n.handler.Index.FirstMissing(o, 0, o.Size) == o.Size
}

// Resolve returns what a client's request asks for. It reports false if the request is for no configured origin.
func (n *Node) Resolve(r *http.Request) (target.Target, bool) {
	return n.handler.Resolver.ForRequest(r)
}

// HandlerFor is Handler for one request whose target Resolve has found. A zero target is resolved anew.
func (n *Node) HandlerFor(role Role, t target.Target) http.Handler {
	return n.handler.ForTarget(role, t)
}

// Locate returns the content address of an origin URL under the current
// assignment. It reports false outside a network, and for a malformed URL.
func (n *Node) Locate(url string) (netip.Addr, bool) {
	_, query, _ := strings.Cut(url, "?")
	if t, ok := n.handler.Resolver.ForURL(url); ok && t.Rule.Rule != nil {
		url = t.URL
	}
	return n.LocateStored(url, query)
}

// LocateStored is Locate for the URL under which a content is stored, such as a
// target's. That has no color tag, so the tag comes from the client's query.
func (n *Node) LocateStored(url, query string) (netip.Addr, bool) {
	w := n.Network()
	name, err := w.Namer.Name(url)
	return w.TaggedAddress(name, w.TagIn(query)), err == nil && w.Cooperates()
}
