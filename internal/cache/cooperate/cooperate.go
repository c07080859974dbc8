// Package cooperate runs a node's part of the directory: it asks the homes where a
// miss should go, answers as a home itself, and keeps the copies that are worth most.
// The rules are in internal/directory, which the simulator runs too; this package
// adds the connections and the clock. The same connections measure the health of each
// path, so a node has them under every strategy.
package cooperate

import (
	"context"
	"net/http"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/nodeinfo"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/store"
	"huecache/internal/directory"
	"huecache/internal/policy/worth"
)

// Cooperator is idle until an assignment puts the node in a network. Set the exported fields
// before the first use. It is safe for concurrent use.
type Cooperator struct {
	Running   context.Context // every connection ends with it
	Transport http.RoundTripper
	TLS       *peers.TLS
	// Broken tells what real requests have shown of the way to a peer.
	Broken func(address.Node) error
	Meter  *observe.Meter
	// SetPolicy is the store's; nil gives the store its own policy back.
	SetPolicy func(store.Policy)

	// These are as in cache.Config.
	Capacity, Memory        int64
	PlacedOnly              bool
	PeerTimeout, LookupWait time.Duration

	// linked is the session, and so is current if that keeps a directory.
	linked, current                             atomic.Pointer[session]
	lookups, unawaited, failures, detours, sent atomic.Int64
	titles                                      titles
}

// session lasts while the node has one place in a network, and either has a directory or has none.
type session struct {
	*Cooperator
	ctx  context.Context
	stop context.CancelFunc
	uses useLog

	// mu guards all below, and the links. The store takes it under its own lock.
	mu       sync.Mutex
	network  *peers.Network
	member   *directory.Member // nil without a directory
	links    map[address.Node]*link
	accepted map[address.Node]*accepted
}

// Assign follows a new network. It takes one caller at a time.
func (c *Cooperator) Assign(w *peers.Network) {
	former := c.linked.Load()
	if former != nil && former.follow(w) {
		return
	}
	if former != nil {
		former.stop()
	}
	c.linked.Store(nil)
	if c.current.Swap(nil) != nil {
		c.SetPolicy(nil)
		former.withdrawTitles()
	}
	if !w.Cooperates() {
		return
	}
	s := &session{Cooperator: c, network: w, links: map[address.Node]*link{}, accepted: map[address.Node]*accepted{}}
	s.ctx, s.stop = context.WithCancel(c.Running)
	if w.Directory != nil {
		s.keepDirectory()
	}
	s.follow(w)
	c.linked.Store(s)
	if w.Directory != nil {
		c.current.Store(s)
	}
	go s.run()
}

func (s *session) keepDirectory() {
	c, w := s.Cooperator, s.network
	records := &records{session: s, parts: map[uint64]map[uint64]bool{}}
	s.member = directory.NewMember(directory.Config{
		Self: w.Node, Capacity: c.Capacity, Memory: c.Memory, PlacedOnly: c.PlacedOnly || w.PlacedOnly,
		Evicted: records.evicted, Located: c.titles.located, Server: c.titles.server,
		Full: func() { c.Meter.Reached(observe.DirectoryMemory) },
	}, w.Directory)
	c.SetPolicy(records)
}

// follow reports false if the node's place has changed, so that nothing known holds.
func (s *session) follow(w *peers.Network) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.network
	if (w.Directory == nil) != (before.Directory == nil) || w.PlacedOnly != before.PlacedOnly ||
		w.Node != before.Node || w.Site != before.Site || w.PeerPort != before.PeerPort {
		return false
	}
	s.network = w
	if !reflect.DeepEqual(before.Directory, w.Directory) {
		s.member.SetNetwork(w.Node, w.Directory)
	}
	if s.member != nil && !reflect.DeepEqual(before.Placed, w.Placed) {
		s.member.Copies.Place(func(c worth.Copy) bool { return s.placed(c.Label) })
	}
	s.followMembers()
	return true
}

// isPeer reports whether another node keeps a directory.
func (s *session) isPeer(id address.Node) bool {
	if s.member == nil {
		return false
	}
	i := s.network.Directory.Index(id)
	return i >= 0 && id != s.network.Node && !s.network.Directory.Peers[i].Plain
}

func (s *session) placed(label uint64) bool {
	return s.network.Keeps(object.NameOf(store.Label(label)))
}

// run sends the news that no lookup has carried, and watches the links.
func (s *session) run() {
	ticker, start := time.NewTicker(directory.Tick), time.Now()
	defer ticker.Stop()
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-ticker.C:
		}
		s.mu.Lock()
		if s.member != nil && s.ctx.Err() == nil {
			s.uses.deliver(s.member)
			s.member.Due(time.Since(start), func(to address.Node, m directory.Message) { s.links[to].out.send(&m) })
			s.member.Review()
		}
		for _, l := range s.links {
			l.watch()
		}
		s.mu.Unlock()
	}
}

func keyOf(key string, name address.Name) directory.Key {
	k := directory.KeyOf(object.ID(key), uint64(name.Hash))
	k.Grouped = name.Key != key
	return k
}

// Explain tells what this node, as its home, knows of the object stored under a key.
// It reports false if the node keeps no directory.
func (c *Cooperator) Explain(key string, name address.Name) (directory.Explanation, bool) {
	s := c.current.Load()
	if s == nil {
		return directory.Explanation{}, false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.member.Explain(keyOf(key, name)), true
}

// AddStats fills in the directory's counters.
func (c *Cooperator) AddStats(stats *nodeinfo.Stats) {
	stats.Lookups, stats.LookupFailures = c.lookups.Load(), c.failures.Load()
	stats.LookupDetours, stats.DirectoryTraffic = c.detours.Load(), c.sent.Load()
	stats.LookupsUnawaited = c.unawaited.Load()
	if s := c.current.Load(); s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		entries, bytes := s.member.Size()
		stats.DirectoryEntries, stats.DirectoryBytes = int64(entries), bytes
	}
}

// Connected counts the peers, and those of them that answer on the network's present terms.
func (c *Cooperator) Connected() (answering, all int) {
	c.withLinks(func(s *session) {
		for id, l := range s.links {
			all++
			if l.answers() && l.terms == s.termsWith(id) && l.shares == s.isPeer(id) {
				answering++
			}
		}
	})
	return answering, all
}
