package model

import (
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// choose returns the node of a packet to a content address.
func (r *run) choose(p packet, dst address.Content) address.Node {
	r.used[usedKey(dst.Hash)] = r.now
	now, before := r.decide(dst)
	f, quotes := p.quotedFlow()
	if p.hasPorts() {
		f = p.flow()
	}
	// A miss is reported so that an entry may come, and so counts as changing.
	if f.proto == protoUDP || f.proto == protoTCP && (len(now.changing) > 0 || now.Stage == steer.Miss) {
		keep := r.keep
		if quotes {
			keep = r.keepQuoted
		}
		if node, kept := keep(p, f, now, before); kept {
			r.count(steer.Pinned)
			return node
		}
	}
	r.count(now.Stage)
	if now.Replaced != address.AnyNode {
		r.count(steer.Failover)
	}
	if !p.hasPorts() {
		r.count(steer.Unpinned)
	}
	return now.Node
}

// keep returns the node that a flow is on already, if there is reason to know one.
func (r *run) keep(p packet, f flow, now, before decision) (address.Node, bool) {
	udp := f.proto == protoUDP
	if node, ok := r.follow(p, udp); ok {
		if node != now.Node && !udp {
			// One changing cell is enough for the pin to be read.
			r.prolong(now.changing[:min(1, len(now.changing))])
		}
		return node, true
	}
	if _, toDeadNode := r.pinOf(f); udp || toDeadNode || p.state() == opening {
		r.pins[f] = pin{now.Node, p.state(), udp, r.now}
		return 0, false
	}
	if before.Node != now.Node {
		if !r.Tables.Nodes[before.Node] {
			return 0, false
		}
		r.prolong(before.changing)
		return before.Node, true
	}
	// The decisions agree, but might not once some of their cells are steady and others not.
	all := slices.Concat(now.changing, before.changing)
	if slices.ContainsFunc(all, func(c *cell) bool { return c != all[0] }) {
		r.prolong(before.changing)
	}
	return 0, false
}

// keepQuoted is keep for an ICMPv6 error about a flow, and changes nothing.
func (r *run) keepQuoted(_ packet, f flow, now, before decision) (address.Node, bool) {
	if found, ok := r.pinOf(f); ok || f.proto == protoUDP {
		return found.node, r.Tables.Nodes[found.node]
	}
	return before.Node, before.Node != now.Node && r.Tables.Nodes[before.Node]
}

func (r *run) prolong(cells []*cell) {
	for _, c := range cells {
		c.needed = r.now
	}
}
