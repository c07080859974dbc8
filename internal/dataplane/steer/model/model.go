// Package model is the pipeline of docs/reference/pipeline.md in plain Go, with maps for
// tables and no regard for speed. It is the oracle for XDP and BMv2.
//
// Start with Process in model.go. choose.go picks the node, and cells.go follows changes.
package model

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// Verdict is what becomes of a frame.
type Verdict string

// The verdicts.
const (
	Pass    Verdict = "pass"    // to the kernel
	Drop    Verdict = "drop"    //
	Forward Verdict = "forward" // to a next hop
	Reply   Verdict = "reply"   // back out of the port that it came from
)

// Result is everything that can be seen of one frame's processing.
type Result struct {
	Verdict Verdict
	// Frame is nil for Drop.
	Frame []byte
	// Counted is in ascending order.
	Counted []steer.Counter
}

// Switch takes its next hops from Tables.Routes. Its pins never run out, and end as
// early as they may.
type Switch struct {
	// Address is the MAC address of every port.
	Address steer.MAC
	// Lazy makes the switch learn of a change only from the packets that meet it, as
	// BMv2 does, which has no agent.
	Lazy bool

	now     time.Duration
	history []version
	cells   map[cellKey]*cell
	pins    map[flow]pin
	// steered says that a packet has been, and unplaced in which slices one has been
	// without a content entry.
	steered  bool
	unplaced map[uint16]bool
	// used is when a packet last asked for a content, by the end of its hash.
	used map[address.Hash]time.Duration
}

// New returns a switch with empty tables.
func New(mac steer.MAC) *Switch {
	s := &Switch{
		Address: mac, cells: map[cellKey]*cell{}, pins: map[flow]pin{}, unplaced: map[uint16]bool{},
		used: map[address.Hash]time.Duration{},
	}
	s.Load(new(steer.Tables))
	return s
}

// Load replaces the tables, all in one step.
func (s *Switch) Load(tables *steer.Tables) {
	if !s.steered {
		s.history = nil
	}
	s.history = append(s.history, version{tables.Clone(), s.now, maps.Clone(s.used)})
}

// Wait lets time pass.
func (s *Switch) Wait(d time.Duration) { s.now += d }

// Pins is how many flows have taken a pin.
func (s *Switch) Pins() int { return len(s.pins) }

func (s *Switch) tables() *steer.Tables { return s.history[len(s.history)-1].tables }

// Process runs one Ethernet frame through the pipeline.
func (s *Switch) Process(frame []byte) Result {
	tags := steer.TagsOf(frame)
	untagged := slices.Concat(frame[:macsLen], frame[macsLen+len(tags.Bytes()):])
	r := &run{Switch: s, Tables: s.tables(), frame: untagged, tags: tags}
	verdict := r.process()
	r.frame = slices.Insert(r.frame, macsLen, r.tags.Bytes()...)
	if verdict == Drop {
		r.frame = nil
	}
	slices.Sort(r.counted)
	return Result{verdict, r.frame, r.counted}
}

// run is one frame on its way.
type run struct {
	*Switch
	Tables *steer.Tables
	// The frame is without its tags, which it gets back as it leaves.
	frame   []byte
	tags    steer.Tags
	counted []steer.Counter
}

func (r *run) count(c steer.Counter) { r.counted = append(r.counted, c) }

func (r *run) finish(c steer.Counter, v Verdict) Verdict {
	r.count(c)
	return v
}

// hasUnreadTags reports a third tag, or tags before less than an IP header.
func (r *run) hasUnreadTags() bool {
	if r.tags != (steer.Tags{}) && len(r.frame) < ethLen+ip4Len {
		return true
	}
	kind := be.Uint16(r.frame[macsLen:])
	return kind == steer.TypeVLAN || kind == steer.TypeQinQ
}

func (r *run) process() Verdict {
	if r.hasUnreadTags() {
		return r.finish(steer.VLAN, Pass)
	}
	p, ok := parse(r.frame)
	if !ok || r.Tables.Self == address.AnyNode || steer.MAC(r.frame) != r.Address {
		return r.finish(steer.Other, Pass)
	}
	dst, inSite := r.Tables.Site.Split(p.dst())
	tunnel := p.next() == protoIP6 || p.next() == protoIP4
	switch {
	case !inSite:
		return r.intercept(p)
	case !p.whole():
		return r.finish(steer.Malformed, Drop)
	case p.isNeighbourDiscovery():
		return r.finish(steer.Other, Pass)
	case tunnel && dst.Node == r.Tables.Self:
		return r.arrive(p)
	case p.hops() <= 1:
		return r.finish(steer.HopLimit, Pass)
	case tunnel:
		r.count(steer.Transit)
		if _, ok := r.route(dst.Node); !ok {
			return r.finish(steer.NoRoute, Pass)
		}
		p.lowerHops()
		return r.forward(dst.Node)
	}
	r.steered = true
	t := r.Tables
	if dst.Hash == address.SourceHash && dst.Node != address.AnyNode {
		r.count(steer.Pool)
		src, inSite := t.Site.Split(p.src())
		bare := dst.Node == t.Self || !inSite || src.Node == t.Self || src.Hash < address.MinHash
		src.Node = t.Self
		return r.send(p, dst, dst.Node, bare, t.Site.Addr(src))
	}
	node := r.choose(p, dst)
	return r.send(p, dst, node, node == r.Tables.Self || node == dst.Node, r.Tables.Site.Host(r.Tables.Self))
}

func (r *run) arrive(outer packet) Verdict {
	t, inner := r.Tables, packet{outer.payload(), outer.next() == protoIP6}
	from, inSite := t.Site.Split(outer.src())
	_, known := t.Nodes[from.Node]
	if !inSite || !known || !t.Site.Prefix().Contains(inner.dst()) && t.Server(inner.dst()) == address.AnyNode {
		return r.finish(steer.Refused, Drop)
	}
	r.count(steer.Arrival)
	const ecn = 3 << 20
	if outer.head()&ecn == ecn && inner.head()&ecn != 0 {
		inner.markCongested()
	}
	r.frame = slices.Concat(be.AppendUint16(r.frame[:12:12], inner.etherType()), inner.bytes)
	return r.forward(t.Self)
}

func (r *run) intercept(p packet) Verdict {
	node := r.interceptor(p)
	if node == address.AnyNode {
		return r.finish(steer.Other, Pass)
	}
	r.count(steer.Intercept)
	t := r.Tables
	if node != t.Self && !r.fits(p) {
		return r.tooBig(p)
	}
	p.lowerHops()
	if node == t.Self {
		return r.forward(node)
	}
	entropy, head := p.flow().entropy(), p.head()
	if !p.six {
		head |= uint32(entropy)
	}
	from, _ := t.Site.Split(t.Site.Host(t.Self))
	from.Mask = address.Mask(entropy)
	return r.encapsulate(p, head, t.Site.Addr(from), t.Site.Host(node), node)
}

func (r *run) interceptor(p packet) address.Node {
	plain := p.six || p.bytes[0] == 0x45 && be.Uint16(p.bytes[6:])&0x3fff == 0
	if !plain || p.next() != protoTCP || !p.whole() || p.hops() <= 1 || p.flow().dstPort != 80 {
		return address.AnyNode
	}
	node := r.Tables.Server(p.dst())
	if node == address.AnyNode ||
		!slices.ContainsFunc(r.Tables.Clients, func(c netip.Prefix) bool { return c.Contains(p.src()) }) {
		return address.AnyNode
	}
	if pinned, ok := r.follow(p, true); ok {
		return pinned
	}
	if p.state() != opening {
		return address.AnyNode
	}
	if !r.Tables.Nodes[node] {
		delete(r.pins, p.flow())
		return address.AnyNode
	}
	r.pins[p.flow()] = pin{node, opening, true, r.now}
	return node
}
