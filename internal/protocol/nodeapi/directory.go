package nodeapi

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"

	"huecache/internal/address"
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeinfo"
)

// encodeHomes writes what a node needs to cooperate without a plan.
func encodeHomes(m *Assignment, a *nodeinfo.Assignment) {
	m.HotPairs, m.WholePlan = pairs(a.Hot), a.WholePlan
	for _, p := range slices.SortedFunc(maps.Keys(a.Subscribers), netip.Prefix.Compare) {
		m.Subscribers = append(m.Subscribers, &Subscribers{Prefix: p.String(), Node: uint32(a.Subscribers[p])})
	}
	n := a.Directory
	if n == nil {
		return
	}
	m.PerRequest, m.Costs = n.PerRequest, make([]uint64, 0, len(n.Costs))
	for _, p := range n.Peers {
		m.Members = append(m.Members,
			&Member{Node: uint32(p.ID), Capacity: p.Capacity, OriginCost: p.OriginCost, Plain: p.Plain})
		for _, to := range n.Peers {
			m.Costs = append(m.Costs,
				uint64(p.ID)<<48|uint64(to.ID)<<32|uint64(math.Float32bits(n.Costs[len(m.Costs)])))
		}
	}
	for slice, home := range n.Homes {
		if slice == 0 || home != n.Homes[slice-1] {
			m.HomePairs = append(m.HomePairs, pair(address.Hash(slice), home))
		}
	}
}

func decodeHomes(m *Assignment, a *nodeinfo.Assignment) error {
	a.Hot, a.WholePlan = unpairs[address.Node](m.HotPairs), m.WholePlan
	a.Subscribers = make(map[netip.Prefix]address.Node, len(m.Subscribers))
	for _, s := range m.Subscribers {
		p, err := netip.ParsePrefix(s.Prefix)
		if err != nil {
			return fmt.Errorf("subscribers: %w", err)
		}
		a.Subscribers[p] = address.Node(s.Node)
	}
	if len(m.Members) == 0 {
		return nil
	}
	n := &directory.Network{PerRequest: m.PerRequest, Homes: make([]address.Node, directory.Slices)}
	for _, p := range m.Members {
		n.Peers = append(n.Peers,
			directory.Peer{ID: address.Node(p.Node), Capacity: p.Capacity, OriginCost: p.OriginCost, Plain: p.Plain})
	}
	for _, cost := range m.Costs {
		n.Costs = append(n.Costs, math.Float32frombits(uint32(cost)))
	}
	for _, p := range m.HomePairs {
		if slice, home := unpair[address.Node](p); slice < directory.Slices {
			n.Homes[slice] = home
		}
	}
	for slice := 1; slice < directory.Slices; slice++ {
		n.Homes[slice] = cmp.Or(n.Homes[slice], n.Homes[slice-1])
	}
	if err := n.Validate(); err != nil {
		return fmt.Errorf("directory: %w", err)
	}
	a.Directory = n
	return nil
}
