// Package policy is where a live node sees its contents being used and decides which
// to admit. The rules themselves are in internal/policy, shared with the simulator.
// Read policy.go first.
package policy

import (
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"huecache/internal/address"
	"huecache/internal/policy/evict"
)

// Content is an object as the network names it.
type Content struct {
	Name address.Name
	// URL is the origin's, and Key is what the object is stored under. Several may share a Name.
	URL, Key string
	Size     int64 // 0 if it is not known yet
}

// Use is a GET that was answered from an object that may be stored.
type Use struct {
	Content
	Bytes int64 // that it asks for
	// Viewer is the node behind which the client is, or 0 for this one.
	Viewer address.Node
	// ByPeer marks a cache's request, and Counted one that a lookup has told the home of.
	ByPeer, Counted bool
}

// Config describes a Policy.
type Config struct {
	// Placed reports whether the controller wants a content here.
	Placed func(address.Name) bool
	// Other content is refused under PlacedOnly, and else needs Threshold misses within one run of Timer.
	PlacedOnly func() bool
	Threshold  int
	Timer      time.Duration
	Now        func() time.Time
	// Home, if set, tells a content's home of a request; see cooperate.Cooperator.Used.
	Home func(Use)
}

// Policy is safe for concurrent use.
type Policy struct {
	Demand DemandTable

	config    Config
	mu        sync.Mutex
	admission evict.Admission[xxh3.Uint128]
}

// New returns a policy that has seen nothing.
func New(c Config) *Policy {
	admission := evict.Admission[xxh3.Uint128]{Threshold: c.Threshold, Timer: c.Timer}
	return &Policy{config: c, admission: admission}
}

// Admit counts a miss, and decides whether to store its response.
func (p *Policy) Admit(c Content) bool {
	placed := p.config.Placed(c.Name)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.admission.PlacedOnly = p.config.PlacedOnly != nil && p.config.PlacedOnly()
	return p.admission.Keeps(xxh3.HashString128(c.Key), placed, p.config.Now())
}

// Used counts a request. The controller hears of a peer's from that peer.
func (p *Policy) Used(u Use) {
	if p.config.Home != nil {
		p.config.Home(u)
	}
	if !u.ByPeer {
		p.Demand.Add(u.Content, u.Viewer)
	}
}
