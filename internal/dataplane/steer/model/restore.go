package model

import (
	"net/netip"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// Cell is what a Lazy switch remembers of one lookup.
type Cell struct {
	Table steer.Table
	// Key is a hash, a tag, a node, or a slice with its class above it.
	Key         uint64
	Before, Now address.Node
	Changing    bool
	// Idle is how long no packet has needed the change.
	Idle time.Duration
}

// Pin is a flow's pin.
type Pin struct {
	Source, Destination netip.AddrPort
	Protocol            byte
	Node                address.Node
	Opening, Closed     bool
	Lasting             bool
	Idle                time.Duration
}

// Restore makes a new switch a Lazy one that has seen what a BMv2 has. unplaced are the
// slices in which a packet has been without a content entry.
func (s *Switch) Restore(cells []Cell, pins []Pin, unplaced []uint16) {
	s.Lazy = true
	for _, c := range cells {
		s.cells[cellKey{c.Table, c.Key}] = &cell{
			now: c.Now, before: c.Before, changing: c.Changing, needed: s.now - c.Idle,
		}
	}
	for _, p := range pins {
		state := open
		if p.Opening {
			state = opening
		} else if p.Closed {
			state = closed
		}
		f := flow{p.Source.Addr(), p.Destination.Addr(), p.Source.Port(), p.Destination.Port(), p.Protocol}
		s.pins[f] = pin{p.Node, state, p.Lasting, s.now - p.Idle}
	}
	for _, slice := range unplaced {
		s.unplaced[slice] = true
	}
}

// Cells returns what the switch remembers, in any order.
func (s *Switch) Cells() (cells []Cell) {
	for key, c := range s.cells {
		cells = append(cells, Cell{key.table, key.key, c.before, c.now, c.changing, s.now - c.needed})
	}
	return cells
}
