// Package tracing shows one packet's way through a switch, or through all switches of a plan.
// What a switch does is always the result of a pipeline: the kernel's own program on a live
// XDP switch, and otherwise the model. This package only says which entries that comes from.
//
// Start with tracing.go. live.go traces on a running switch, and modelled.go on a plan.
package tracing

import (
	"encoding/hex"
	"net/netip"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/model"
	"huecache/internal/tools/entries"
)

// Trace is a packet's way. Its own fields are those of the first switch.
type Trace struct {
	// Content is nil for a packet that is not to a content address.
	Content *Content `json:"content,omitempty"`
	Hop
	// Then lists the later switches of a plan.
	Then     []Hop    `json:"then,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// Content is a content address in its parts.
type Content struct {
	Key     string        `json:"key,omitempty"`
	Address netip.Addr    `json:"address"`
	Node    address.Node  `json:"node"`
	Class   address.Class `json:"class"`
	Mask    address.Mask  `json:"mask"`
	Hash    string        `json:"hash"`
}

// Hop is what one switch does with a packet.
type Hop struct {
	Switch     address.Node `json:"switch"`
	SwitchName string       `json:"switch_name,omitempty"`
	Arrives    Frame        `json:"arrives"`
	Stages     []Stage      `json:"stages"`
	// Changes are those in force that the packet's address may read.
	Changes []entries.ChangeRow `json:"changes,omitempty"`
	// Outcome and Notes are the counters that the packet would count in.
	Outcome string        `json:"outcome"`
	Notes   []string      `json:"notes,omitempty"`
	Verdict model.Verdict `json:"verdict"`
	// Node is the one that the packet is sent to, if it is sent to one.
	Node     address.Node `json:"node,omitempty"`
	NodeName string       `json:"node_name,omitempty"`
	NextHop  *NextHop     `json:"next_hop,omitempty"`
	// Leaves is nil for a packet that is dropped.
	Leaves *Frame `json:"leaves,omitempty"`
}

// NextHop is where a frame leaves.
type NextHop struct {
	Port        string     `json:"port"`
	Source      string     `json:"source"`
	Destination string     `json:"destination"`
	Neighbour   netip.Addr `json:"neighbour,omitzero"`
}

// Frame is a frame in words and in bytes.
type Frame struct {
	Summary string `json:"summary"`
	Hex     string `json:"hex"`

	bytes []byte
}

func newFrame(frame []byte) Frame {
	return Frame{readHeaders(frame).summary, hex.EncodeToString(frame), frame}
}

// destination returns the content address that a frame is sent to, or nil.
func destination(site address.Site, frame []byte) *address.Content {
	dst, inSite := site.Split(readHeaders(frame).destination)
	if !inSite {
		return nil
	}
	return &dst
}

// newTrace describes a trial at the first switch.
func newTrace(t *steer.Tables, names *entries.Names, frame []byte, o inspect.Outcome) *Trace {
	trace := &Trace{Hop: newHop(t, names, frame, o)}
	if dst := destination(t.Site, frame); dst != nil {
		trace.Content = &Content{
			names.Contents[dst.Hash], t.Site.Addr(*dst), dst.Node, dst.Class, dst.Mask, dst.Hash.String(),
		}
	}
	if t.Self == address.AnyNode {
		trace.Warnings = append(trace.Warnings, "the switch has no site entry, so it steers nothing")
	}
	return trace
}

func newHop(t *steer.Tables, names *entries.Names, frame []byte, o inspect.Outcome) Hop {
	in, outcome := readHeaders(frame), o.Counted[0]
	hop := Hop{
		Switch: t.Self, SwitchName: names.Nodes[t.Self], Arrives: newFrame(frame), Outcome: outcome.String(),
		Verdict: o.Verdict, Stages: lookups{t, names}.stages(in, outcome), Node: nodeOf(t, in, o),
	}
	for _, note := range o.Counted[1:] {
		hop.Notes = append(hop.Notes, note.String())
	}
	if outcome >= steer.Pinned && outcome <= steer.Miss {
		hop.Changes = names.ChangeRows(o.Changes)
	}
	if o.Frame != nil {
		hop.Leaves = new(newFrame(o.Frame))
	}
	hop.NodeName = names.Nodes[hop.Node]
	if next, known := nextHopOf(o, hop.Node); known {
		hop.NextHop = &NextHop{next.Port, next.Source.String(), next.Destination.String(), next.Neighbour}
	}
	return hop
}

// nodeOf reads from the frame that leaves which node the pipeline has chosen.
func nodeOf(t *steer.Tables, in headers, o inspect.Outcome) address.Node {
	outcome := o.Counted[0]
	if outcome < steer.Arrival || outcome > steer.Intercept || slices.Contains(o.Counted, steer.TooBig) {
		return address.AnyNode
	}
	if outcome == steer.Arrival {
		return t.Self
	}
	if out := readHeaders(o.Frame); out.tunnel {
		dst, _ := t.Site.Split(out.destination)
		return dst.Node
	}
	dst, inSite := t.Site.Split(in.destination)
	if o.Frame == nil && outcome == steer.Transit {
		return dst.Node
	}
	if o.Frame == nil && inSite {
		return t.Decide(dst).Node
	}
	// A bare packet goes to the node of its own pool, or else to this one.
	_, towardsPool := nextHopOf(o, dst.Node)
	if dst.Node != address.AnyNode && (towardsPool || o.Verdict == model.Pass) {
		return dst.Node
	}
	return t.Self
}

// nextHopOf returns a node's next hop, if the frame has left for it.
func nextHopOf(o inspect.Outcome, node address.Node) (inspect.NextHop, bool) {
	for _, next := range o.NextHops {
		if o.Verdict == model.Forward && next.Node == node && next.Destination == steer.MAC(o.Frame) {
			return next, true
		}
	}
	return inspect.NextHop{}, false
}
