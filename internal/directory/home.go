package directory

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"

	"huecache/internal/address"
	"huecache/internal/policy/worth"
)

const (
	// maxSources bounds the copies that one request tries.
	maxSources = 3
	// dropSamples is the number of entries of which a full directory drops one.
	dropSamples = 8
	// resendShare is the share by which an object's recent requests must grow before its
	// holders are told new values.
	resendShare = 0.03
)

// home is the directory of one node's slices.
type home struct {
	*view
	limit, bytes int64
	full         func()
	entries      []entry
	index        map[uint64]int32
	// sessions numbers each node's sessions, from 1. A claim from an earlier one is void.
	sessions map[address.Node]uint8
	// changed lists the objects whose holders are due new values.
	changed  []uint64
	sequence uint32
	random   *rand.Rand
	valuer   valuer
	forecast forecast
	titles   *titles
}

func newHome(v *view, limit int64, seed uint64) *home {
	return &home{
		view: v, limit: limit, index: map[uint64]int32{}, sessions: map[address.Node]uint8{},
		random: rand.New(rand.NewPCG(seed, 1)), full: func() {},
	}
}

func (h *home) session(node address.Node) uint8 { return h.sessions[node] + 1 }

func (h *home) reset(node address.Node) {
	h.sessions[node] = (h.sessions[node] + 1) % math.MaxUint8
	h.titles.reviewAll()
}

// holds reports whether a claim stands, by a node that is up.
func (h *home) holds(n *interest) bool {
	return n.session != 0 && n.session == h.session(n.node) && h.indexOf(n.node) >= 0
}

// keeps is holds for a copy that is to stay.
func (h *home) keeps(n *interest) bool { return h.holds(n) && !n.fetching }

func (h *home) find(object uint64) *entry {
	i, ok := h.index[object]
	if !ok {
		return nil
	}
	e := &h.entries[i]
	e.fade(h.now())
	return e
}

// open returns an object's entry and a node's part in it, and makes them if need be.
func (h *home) open(k Key, node address.Node) (*entry, *interest) {
	for h.bytes > h.limit && len(h.entries) > 0 {
		h.full()
		h.drop(h.leastUseful())
	}
	e := h.find(k.Object)
	if e == nil {
		h.index[k.Object] = int32(len(h.entries))
		h.entries = append(h.entries, entry{object: k.Object, at: h.now()})
		e = &h.entries[len(h.entries)-1]
		h.bytes += e.bytes()
	}
	e.slice = k.Slice
	n := e.find(node)
	if n == nil {
		h.bytes -= e.bytes()
		e.nodes = append(e.nodes, interest{node: node})
		h.bytes += e.bytes()
		n = &e.nodes[len(e.nodes)-1]
	}
	return e, n
}

// leastUseful picks a rarely requested entry, and one without a copy if it meets any.
func (h *home) leastUseful() (victim int) {
	least := math.Inf(1)
	for range dropSamples {
		i := h.random.IntN(len(h.entries))
		e := &h.entries[i]
		e.fade(h.now())
		use := float64(e.total().Sum())
		if slices.ContainsFunc(e.nodes, func(n interest) bool { return h.holds(&n) }) {
			use = (use + 1) * 1e9
		}
		if use < least {
			victim, least = i, use
		}
	}
	return victim
}

func (h *home) drop(i int) {
	last := len(h.entries) - 1
	h.entries[i].fade(h.now())
	h.forecast.leave(&h.entries[i], h.now())
	h.bytes -= h.entries[i].bytes()
	h.index[h.entries[last].object] = int32(i)
	delete(h.index, h.entries[i].object)
	h.entries[i], h.entries[last] = h.entries[last], entry{}
	h.entries = h.entries[:last]
}

// forget drops the entries of some slices, whose holders report elsewhere now.
func (h *home) forget(slices *[Slices]bool) {
	for i := len(h.entries) - 1; i >= 0; i-- {
		if slices[h.entries[i].slice] {
			h.drop(i)
		}
	}
}

func (h *home) count(e *entry, n *interest, requests float32) {
	h.forecast.count(e, n, h.share(h.indexOf(n.node)), requests)
	e.unsent += requests
	if e.unsent > resendShare*e.total()[1] {
		h.change(e)
	}
}

func (h *home) claim(e *entry, n *interest, held, fetching bool) {
	if before := h.keeps(n); before != (held && !fetching) {
		h.change(e)
	}
	n.session, n.fetching = 0, fetching
	if held {
		n.session = h.session(n.node)
	}
}

func (h *home) change(e *entry) {
	if !e.queued {
		e.queued = true
		h.changed = append(h.changed, e.object)
	}
}

func (h *home) report(from address.Node, r Report) {
	if !r.Held && r.Requests == 0 && h.find(r.Object) == nil {
		return
	}
	e, n := h.open(r.Key, from)
	if n.counts == (worth.Fading{}) && r.Value != (worth.Fading{}) {
		h.forecast.infer(e, n, r.Value, h.Peers[h.indexOf(from)].OriginCost)
	}
	if r.Requests > 0 {
		h.count(e, n, r.Requests)
	}
	h.claim(e, n, r.Held, false)
	h.titles.noteSender(from, r.Key)
	h.titles.note(r.Key, e, from, r.Size)
}

// countView counts requests at the viewer's node, whichever node has answered them.
func (h *home) countView(v View) {
	if h.indexOf(v.Viewer) < 0 {
		return
	}
	e, n := h.open(v.Key, v.Viewer)
	h.count(e, n, v.Requests)
	h.titles.note(v.Key, e, v.Viewer, v.Size)
}

func (h *home) lookup(from address.Node, l Lookup) *Answer {
	forViewer := l.Requested && l.Viewer != from && h.indexOf(l.Viewer) >= 0
	if forViewer {
		h.countView(View{Key: l.Key, Viewer: l.Viewer, Requests: 1})
	}
	e, n := h.open(l.Key, from)
	if l.Requested && !forViewer {
		h.count(e, n, 1)
	}
	h.sequence++
	a := &Answer{Sequence: h.sequence, Value: h.valuer.valueAt(h, e, h.indexOf(from)), Keep: l.Held}
	fetches := false
	if !l.Planned {
		a.Sources = h.sources(e, from, l)
		a.Keep = l.Held || a.Value.Lasting() > l.Threshold
		fetches = len(a.Sources) == 0
		if fetches {
			e.fetcher = from
		} else if slices.Contains(a.Sources, e.fetcher) {
			a.Fetcher = e.fetcher
		}
	}
	h.claim(e, n, a.Keep || fetches, fetches && !a.Keep)
	h.titles.noteSender(from, l.Key)
	h.titles.noteThreshold(from, l.Threshold)
	a.WantsSize = h.titles.note(l.Key, e, from, 0)
	return a
}

// sources lists the copies that cost a node less than the origin, cheapest first.
// All copies expire together, so only the last fetcher can renew a stale one.
func (h *home) sources(e *entry, from address.Node, l Lookup) (sources []address.Node) {
	i := h.indexOf(from)
	costs := h.costsFrom(i)
	for k := range e.nodes {
		n := &e.nodes[k]
		if n.node != from && h.holds(n) && costs[h.indexOf(n.node)] < h.Peers[i].OriginCost &&
			(!l.Stale && !l.Again || n.node == e.fetcher && n.node != l.Tried) {
			sources = append(sources, n.node)
		}
	}
	slices.SortFunc(sources, func(a, b address.Node) int {
		// Equal copies share the askers.
		return cmp.Or(cmp.Compare(costs[h.indexOf(a)], costs[h.indexOf(b)]), cmp.Compare(a-from, b-from))
	})
	// The others may all be waiting for the fetcher still.
	if slices.Index(sources, e.fetcher) >= maxSources {
		sources[maxSources-1] = e.fetcher
	}
	return sources[:min(len(sources), maxSources)]
}

// sendValues passes on the new value of each copy whose object has changed.
func (h *home) sendValues(to func(holder int, v Value)) {
	for _, object := range h.changed {
		if e := h.find(object); e != nil && e.queued {
			e.queued, e.unsent = false, 0
			for holder, value := range h.valuer.values(h, e) {
				to(holder, Value{object, value})
			}
		}
	}
	h.changed = h.changed[:0]
}
