// Package inspect reads what a switch keeps beside its tables: changes, pins and next hops.
// P4Runtime has no entity for these, so an XDP switch serves them as a second gRPC service
// on its P4Runtime address. No call changes the switch.
//
// Start with the types in inspect.go. service.go carries them over gRPC.
package inspect

import (
	"net/netip"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/model"
)

// Target is a switch that can be inspected. Methods are safe for concurrent use.
type Target interface {
	// Changes lists the changes in force, in any order.
	Changes() []Change
	// Pins lists the pins that still steer, in any order.
	Pins() ([]Pin, error)
	NextHops() []NextHop
	// Try says what the pipeline would do with a frame that is addressed to the switch.
	Try(frame []byte) (model.Result, error)
}

// Change is one lookup whose result is changing.
type Change struct {
	// Table is content, color, partition or failover.
	Table steer.Table
	// Key is the hash, the tag, the slice or the node that is looked up.
	Key uint64
	// Class is that of a slice.
	Class address.Class
	// Before and Now are AnyNode where the lookup finds no entry.
	Before, Now address.Node
	// IdleSeconds is how long no packet has needed the change.
	IdleSeconds float64
}

// Concerns reports whether a packet to an address may read the changing lookup.
func (c Change) Concerns(dst address.Content) bool {
	switch c.Table {
	case steer.ContentTable:
		return c.Key == uint64(dst.Hash)
	case steer.ColorTable:
		return c.Key == uint64(dst.Mask)
	case steer.PartitionTable:
		return c.Class == dst.Class && c.Key == uint64(steer.SliceOf(dst.Hash))
	}
	return true
}

// PinStates names the states in the order of their numbers in both pipelines.
var PinStates = [...]string{"open", "opening", "closing", "reset"}

// Pin keeps one flow on a node.
type Pin struct {
	// Flow is the flow's addresses and ports, or its fingerprint where the switch keeps no more.
	Flow  string       `json:"flow"`
	Node  address.Node `json:"node"`
	State string       `json:"state"`
	// Lasting marks the pin of a UDP or an intercepted flow, which needs no change.
	Lasting     bool    `json:"lasting"`
	IdleSeconds float64 `json:"idle_seconds"`
}

// NextHop is where the frames for a node's pool leave.
type NextHop struct {
	Node address.Node
	// Port is an interface's name, or else its number.
	Port                string
	Source, Destination steer.MAC
	// Neighbour is the address that has Destination, if that is known.
	Neighbour netip.Addr
}
