package directory

import (
	"cmp"
	"slices"

	"huecache/internal/address"
	"huecache/internal/policy"
)

const (
	// LeastBytes must have been asked for lately before a title is located. An entry for
	// less would cost more in writes to the switches than it saves the caches.
	LeastBytes = 128 << 10
	// fadedFactor is how far below that a located title must fall to lose its entries.
	fadedFactor = 4
	// sampledParts bounds the objects of a title that are weighed. A film has thousands.
	sampledParts = 32
	// keeperShare is the part of a title's bytes that a keeper must hold. Viewers leave
	// early, so it is small; whether the rest is worth a detour is judged for each node.
	keeperShare = 0.25
	// nearThreshold is the share of its threshold at which a node would keep a title after one more view.
	nearThreshold = 0.75
	// detourShare is what a viewer may pay more, as a share of its cost to the origin, for
	// each byte that crosses one cache in place of two.
	detourShare = 0.12
)

// Role is the part that a node has in a located title. It is empty for a node whose viewers go to a keeper.
type Role string

// The roles.
const (
	Keeper            Role = "keeper"
	WouldKeep         Role = "would keep"
	HasCheaperSources Role = "has cheaper sources"
)

// survey is what a review finds of one title. The next one reuses its slices.
type survey struct {
	parts []weighed
	bytes float32 // the sum of their weights
	// awaitsSize says that a node is fetching an object whose size it has yet to report.
	awaitsSize bool
	// These are by peer: the bytes for objects that it holds, and what price finds.
	held, rates, costs []float32
	roles              []Role
}

// weighed is an object that stands for so many of its title's bytes.
type weighed struct {
	*entry
	size, priority, weight float32
}

// recent counts an object's requests over the last few turnovers.
func recent(e *entry) float32 { return e.total()[2] }

// priority is an object's requests over a number from 0 to 1 that follows from its
// name. The objects of the highest priority are a sample that favours the busy ones,
// and changes little from one review to the next (priority sampling).
func priority(e *entry) float32 {
	const golden, bits = 0x9e3779b97f4a7c15, 24
	uniform := float32(e.object*golden>>(64-bits)+1) / (1 << bits)
	return recent(e) / uniform
}

// survey finds the keepers of a title, and the nodes whose viewers should not go to one.
func (ts *titles) survey(t *title) *survey {
	s := &ts.scratch
	s.sample(ts.home, t)
	s.held = zeroed(s.held, len(ts.Peers))
	s.roles = zeroed(s.roles, len(ts.Peers))
	for _, p := range s.parts {
		for k := range p.nodes {
			if n := &p.nodes[k]; ts.keeps(n) {
				s.held[ts.indexOf(n.node)] += p.weight
			}
		}
	}
	least := float32(LeastBytes)
	if t.reported.Keepers != nil {
		least /= fadedFactor
	}
	if s.bytes < least {
		return s
	}
	var found Location
	for i, p := range ts.Peers {
		if _, reportsTitles := ts.thresholds[p.ID]; reportsTitles && s.held[i] >= keeperShare*s.bytes {
			s.roles[i] = Keeper
			found.Keepers = append(found.Keepers, p.ID)
		}
	}
	if found.Keepers == nil {
		return s
	}
	s.price(ts.home)
	for i, p := range ts.Peers {
		switch keeper := ts.vantage(i).Server(&found); {
		case keeper == address.AnyNode || keeper == p.ID:
		case slices.Contains(t.askers, p.ID) && ts.wouldKeep(s, i):
			s.roles[i] = WouldKeep
		case ts.isDetour(s, i, ts.indexOf(keeper)):
			s.roles[i] = HasCheaperSources
		}
	}
	return s
}

// price averages, over a title's bytes, each peer's rate of requests and its cost at the best source.
func (s *survey) price(h *home) {
	s.rates = zeroed(s.rates, len(h.Peers))
	s.costs = zeroed(s.costs, len(h.Peers))
	for _, p := range s.parts {
		share := p.weight / s.bytes
		h.valuer.load(h, p.entry)
		for i, best := range h.valuer.choices {
			s.costs[i] += share * best.cost
			s.rates[i] += share * h.valuer.rates[i].Lasting()
		}
	}
}

func zeroed[T any](reuse []T, n int) []T { return append(reuse[:0], make([]T, n)...) }

// sample weighs a title's objects, and leaves the title with those that it has weighed.
func (s *survey) sample(h *home, t *title) {
	s.parts, s.bytes, s.awaitsSize = s.parts[:0], 0, false
	for _, p := range t.parts {
		if e := h.find(p.object); e != nil {
			s.parts = append(s.parts, weighed{entry: e, size: p.size, priority: priority(e)})
		}
	}
	if len(s.parts) > sampledParts {
		slices.SortFunc(s.parts, func(a, b weighed) int { return cmp.Compare(b.priority, a.priority) })
		t.cutoff = s.parts[sampledParts].priority
		s.parts = s.parts[:sampledParts]
	}
	t.parts = t.parts[:0]
	for _, p := range s.parts {
		t.cutoff = min(t.cutoff, p.priority) // it fades with the counts
		t.parts = append(t.parts, part{p.object, p.size})
	}
	for i := range s.parts {
		p := &s.parts[i]
		p.weight = p.size * max(recent(p.entry), t.cutoff)
		s.bytes += p.weight
		s.awaitsSize = s.awaitsSize || p.size == 0 && p.total()[0] >= 1
	}
}

// wouldKeep reports whether a copy of a title at a peer would pass that peer's threshold.
func (ts *titles) wouldKeep(s *survey, j int) bool {
	var value float32
	for i := range ts.Peers {
		value += s.rates[i] * policy.Saving(s.costs[i], ts.costsFrom(i)[j])
	}
	return value > nearThreshold*ts.thresholds[ts.Peers[j].ID]
}

// isDetour reports whether a peer's viewers would pay too much at a keeper, which must
// fetch what it lacks and may be farther than other holders of what it has.
func (ts *titles) isDetour(s *survey, i, keeper int) bool {
	extra := ts.costsFrom(i)[keeper] + s.costs[keeper] - s.costs[i]
	return extra > detourShare*ts.Peers[i].OriginCost*s.held[keeper]/s.bytes
}
