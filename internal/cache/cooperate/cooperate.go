// Package cooperate runs a node's part of the directory: it asks the homes where a
// miss should go, answers as a home itself, and keeps the copies that are worth most.
// The rules are in internal/directory, which the simulator runs too; this package
// adds the connections and the clock.
//
// Read cooperate.go first, and then miss.go, which follows one miss. There are three jobs,
// each with a lock of its own:
//
//   - Links (links.go, link.go, connection.go, accept.go) keep a connection to and from each
//     peer. Their probes tell package health whether the peer answers, so a node has links
//     under every strategy.
//   - Lookups (lookups.go, miss.go) run the directory.Member.
//   - Eviction (eviction.go) is the store's policy.
//
// Eviction takes the lookups' lock for one object or one batch at a time, since a copy's value
// is part of the directory. Links never hold a lock of theirs while they wait for another job's.
// A hit takes none of these locks; see uses.go.
package cooperate

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/health"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/store"
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeinfo"
)

// Cooperator is idle until an assignment puts the node in a network. Set the exported fields
// before the first use. It is safe for concurrent use.
type Cooperator struct {
	Running   context.Context // every connection ends with it
	Transport http.RoundTripper
	TLS       *peers.TLS
	Health    *health.Monitor
	Meter     *observe.Meter
	// SetPolicy is the store's; nil gives the store its own policy back.
	SetPolicy func(store.Policy)

	// These are as in cache.Config.
	Capacity, Memory        int64
	PlacedOnly              bool
	PeerTimeout, LookupWait time.Duration

	session atomic.Pointer[session] // nil outside a network
	counts  counts
	titles  titles
}

// counts are the directory's part of nodeinfo.Stats.
type counts struct{ lookups, unawaited, failures, detours, sentBytes atomic.Int64 }

// session lasts while the node has one place in a network, and either keeps a directory or keeps none.
type session struct {
	stop  context.CancelFunc
	links *links
	// These are nil without a directory.
	lookups  *lookups
	eviction *eviction
}

// Assign follows a new network. It takes one caller at a time.
func (c *Cooperator) Assign(w *peers.Network) {
	s := c.session.Load()
	if s != nil && samePlace(s.links.network.Load(), w) {
		s.follow(w)
		return
	}
	if s != nil {
		c.endSession(s)
	}
	if w.Cooperates() {
		c.startSession(w)
	}
}

// samePlace reports whether what a node knows in one network still holds in another.
func samePlace(a, b *peers.Network) bool {
	return (a.Directory == nil) == (b.Directory == nil) && a.PlacedOnly == b.PlacedOnly &&
		a.Node == b.Node && a.Site == b.Site && a.PeerPort == b.PeerPort
}

func (c *Cooperator) startSession(w *peers.Network) {
	ctx, stop := context.WithCancel(c.Running)
	s := &session{stop: stop}
	if w.Directory != nil {
		s.eviction = newEviction()
		s.lookups = newLookups(c, w, s.eviction.evicted)
		s.eviction.lookups = s.lookups
		c.SetPolicy(s.eviction)
	}
	s.links = newLinks(ctx, c, s.lookups)
	s.links.follow(w)
	c.session.Store(s)
	go s.links.keepProbing()
	if s.lookups != nil {
		go s.lookups.keepSending(ctx)
	}
}

func (c *Cooperator) endSession(s *session) {
	s.stop()
	c.session.Store(nil)
	s.links.removeAll()
	if s.lookups != nil {
		c.SetPolicy(nil)
		s.lookups.withdrawTitles()
	}
}

// follow tells the lookups before the links, so that the directory knows every peer whose link offers to carry it.
func (s *session) follow(w *peers.Network) {
	before := s.links.network.Load()
	s.links.expectChanges(before, w)
	if s.lookups != nil {
		s.lookups.follow(w)
	}
	s.links.follow(w)
	if s.eviction != nil {
		s.eviction.follow(before, w)
	}
}

// lookups returns nil unless the node keeps a directory.
func (c *Cooperator) lookups() *lookups {
	if s := c.session.Load(); s != nil {
		return s.lookups
	}
	return nil
}

// sharesDirectory reports whether a node and one of its peers both keep a directory.
func sharesDirectory(w *peers.Network, peer address.Node) bool {
	if w.Directory == nil || peer == w.Node {
		return false
	}
	i := w.Directory.Index(peer)
	return i >= 0 && !w.Directory.Peers[i].Plain
}

func keyOf(key string, name address.Name) directory.Key {
	k := directory.KeyOf(object.ID(key), uint64(name.Hash))
	k.Grouped = name.Key != key
	return k
}

// Explain tells what this node, as its home, knows of the object stored under a key.
// It reports false if the node keeps no directory.
func (c *Cooperator) Explain(key string, name address.Name) (directory.Explanation, bool) {
	d := c.lookups()
	if d == nil {
		return directory.Explanation{}, false
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.member.Explain(keyOf(key, name)), true
}

// AddStats fills in the directory's counters. It never waits, since every heartbeat needs them.
func (c *Cooperator) AddStats(stats *nodeinfo.Stats) {
	stats.Lookups, stats.LookupsUnawaited = c.counts.lookups.Load(), c.counts.unawaited.Load()
	stats.LookupFailures, stats.LookupDetours = c.counts.failures.Load(), c.counts.detours.Load()
	stats.DirectoryTraffic = c.counts.sentBytes.Load()
	if d := c.lookups(); d != nil {
		stats.DirectoryEntries, stats.DirectoryBytes = d.size()
	}
}

// Connected counts the peers, and those of them that answer on the network's present terms.
func (c *Cooperator) Connected() (answering, all int) {
	s := c.session.Load()
	if s == nil {
		return 0, 0
	}
	for _, l := range s.links.all() {
		all++
		if l.answers() {
			answering++
		}
	}
	return answering, all
}
