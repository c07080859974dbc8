// Package directory knows who holds what. Every content has a home node, which
// hears of each request for it and of each copy, names the nearest copy to a node
// that misses, and tells the holders what their copies are worth. It also locates
// the busy titles, so that switches can steer viewers to them.
//
// All of it is soft state: a wrong entry costs a detour, never a wrong body. The
// package has no I/O and no clock; the cache node and the simulator carry its
// messages.
//
// Start with member.go, which is one node. miss.go and steps.go follow a miss, home.go answers its
// lookup, value.go prices a copy, and titles.go locates titles.
package directory

import (
	"errors"
	"math"
	"slices"

	"github.com/zeebo/xxh3"

	"huecache/internal/address"
)

// Slices is the number of equal parts of the hash space. Each has one home.
const Slices = 1 << 12

// sliceWidth is the number of hashes in each.
const sliceWidth = (address.MaxHash + 1) / Slices

// Slice returns the part of the hash space that a hash is in.
func Slice(h address.Hash) uint16 { return uint16(h / sliceWidth) }

// Network is what the nodes of one connected network are all told. It never changes.
type Network struct {
	// Peers are the nodes that are up, by rising ID.
	Peers []Peer
	// Costs has a row for each peer: what it costs that peer to fetch from each of
	// them, or +Inf where it may not.
	Costs []float32
	// PerRequest says that a cost is that of a request, and not of a byte.
	PerRequest bool
	// Homes has each slice's home.
	Homes []address.Node
}

// Peer is a node, as the others know it.
type Peer struct {
	ID       address.Node
	Capacity int64
	// OriginCost is what it costs the node to fetch from the origin.
	OriginCost float32
	// Plain marks a cache that keeps no directory, such as nginx. It serves its
	// slices itself, from the origin if need be.
	Plain bool
}

// Validate reports a network that no controller would send.
func (n *Network) Validate() error {
	if len(n.Costs) != len(n.Peers)*len(n.Peers) || len(n.Homes) != Slices {
		return errors.New("the costs or the homes do not fit the nodes")
	}
	for i, p := range n.Peers {
		if p.ID == address.AnyNode || p.ID > address.MaxNode || i > 0 && p.ID <= n.Peers[i-1].ID {
			return errors.New("the nodes are not numbered in rising order")
		}
		if p.Capacity < 0 || !(p.OriginCost >= 0 && p.OriginCost <= math.MaxFloat32) {
			return errors.New("a node's capacity or its cost to the origin is not an amount")
		}
	}
	if slices.ContainsFunc(n.Costs, func(c float32) bool { return !(c >= 0) }) {
		return errors.New("a cost is negative or not a number")
	}
	if slices.ContainsFunc(n.Homes, func(id address.Node) bool { return n.Index(id) < 0 }) {
		return errors.New("a home is not among the nodes")
	}
	return nil
}

// Index returns a node's place in Peers, or -1.
func (n *Network) Index(id address.Node) int {
	if i, ok := slices.BinarySearchFunc(n.Peers, id,
		func(p Peer, id address.Node) int { return int(p.ID) - int(id) }); ok {
		return i
	}
	return -1
}

func (n *Network) meanOriginCost() (mean float32) {
	for _, p := range n.Peers {
		mean += p.OriginCost / float32(len(n.Peers))
	}
	return mean
}

// costsFrom returns a peer's row of Costs.
func (n *Network) costsFrom(i int) []float32 { return n.Costs[i*len(n.Peers):][:len(n.Peers)] }

// Homes shares the slices among at least one peer, in proportion to capacity, by
// rendezvous hashing: a node that comes or goes moves no slice but its own. Runs
// of 1<<coarse slices stay together, so that they take one entry of a switch.
func Homes(peers []Peer, coarse int) []address.Node {
	homes := make([]address.Node, 0, Slices)
	for run := range Slices >> coarse {
		home, least := peers[0].ID, math.Inf(1)
		for _, p := range peers {
			draw := xxh3.Hash([]byte{byte(run), byte(run >> 8), byte(p.ID), byte(p.ID >> 8)})
			uniform := (float64(draw>>11) + 0.5) / (1 << 53)
			if score := -math.Log(uniform) / float64(max(p.Capacity, 1)); score < least {
				home, least = p.ID, score
			}
		}
		homes = append(homes, slices.Repeat([]address.Node{home}, 1<<coarse)...)
	}
	return homes
}
