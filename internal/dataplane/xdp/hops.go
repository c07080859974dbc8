//go:build linux

package xdp

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"sync/atomic"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// NextHop is where frames for a node's pool leave.
type NextHop struct {
	Ifindex             int
	Source, Destination steer.MAC
	Tags                steer.Tags
	// MTU is that of the link or the route. Zero is no limit.
	MTU int
	// Weight is the hop's share of the flows, among those of its node. Zero is 1.
	Weight int
	// Neighbour is the IPv6 address that has Destination, for MergedProgram.
	Neighbour netip.Addr
}

const (
	// hopsPerHalf is the room for one set of next hops. The other half of derived.Hops
	// has the set before it, which packets may still be reading.
	hopsPerHalf = hopCount / 2
	// mostShares is how many slots one route takes at most, as a hop takes one for each
	// unit of its weight.
	mostShares = 256
)

// SetNextHops replaces all next hops. The flows to a node are spread over its own.
func (d *Datapath) SetNextHops(hops map[address.Node][]NextHop) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if reflect.DeepEqual(hops, d.hops) {
		return
	}
	d.hops, d.hopsHalf = maps.Clone(hops), d.hopsHalf^1

	// Most nodes lie behind the same few routers. They share slots, and so cache lines.
	sharing := map[string][]address.Node{}
	for node, route := range hops {
		if len(route) > 0 {
			key := fmt.Sprintf("%#v", route)
			sharing[key] = append(sharing[key], node)
		}
	}
	var words [nodeCount]uint32
	next, leastMTU := d.hopsHalf*hopsPerHalf, uint32(math.MaxUint32)
	for _, nodes := range sharing {
		shares := sharesOf(hops[nodes[0]], min(mostShares, hopsPerHalf/len(sharing)))
		for _, node := range nodes {
			words[node] = uint32(len(shares)<<16 | next)
		}
		for _, share := range shares {
			d.derived.Hops[next], d.derived.Neighbours[next] = share.encode(), share.Neighbour.As16()
			leastMTU = min(leastMTU, d.derived.Hops[next].MTU)
			next++
		}
	}
	d.leastHopMTU = leastMTU
	d.limitPlainFrames()
	for node, word := range &words {
		atomic.StoreUint32(&d.derived.Routes[node], word)
		d.derived.setFinalRoute(node, d.tables.Nodes[node])
	}
}

// setFinalRoute gives the fast path a node's route, unless the node's word says that its
// failover is set or changing.
func (d *derived) setFinalRoute(node int, word uint32) {
	route := d.Routes[node]
	if word >= changing {
		route = 0
	}
	atomic.StoreUint32(&d.FinalRoutes[node], route)
}

// sharesOf repeats each hop by its weight. Weights that need more than room slots are rounded.
func sharesOf(route []NextHop, room int) (shares []NextHop) {
	route = route[:min(len(route), room)]
	if len(route) == 1 {
		return route
	}
	total := 0
	for _, h := range route {
		total += max(h.Weight, 1)
	}
	for _, h := range route {
		count := max(h.Weight, 1)
		if total > room {
			count = 1 + count*(room-len(route))/total
		}
		shares = append(shares, slices.Repeat([]NextHop{h}, count)...)
	}
	return shares
}

func (h NextHop) encode() hop {
	out := hop{
		Destination: h.Destination, Source: h.Source, Ifindex: uint32(h.Ifindex),
		MTU: cmp.Or(uint32(h.MTU), math.MaxUint32),
	}
	out.TagsLen = uint32(copy(out.Tags[:], h.Tags.Bytes()))
	return out
}
