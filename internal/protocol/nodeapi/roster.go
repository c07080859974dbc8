package nodeapi

import (
	"fmt"
	"net/netip"

	"google.golang.org/protobuf/proto"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
)

// routeShift leaves the 16 bits of a hash on which switches partition.
const routeShift = nodeinfo.HashBits - 16

// encodeRoster writes what a node needs to watch its peers and to trust them.
func encodeRoster(m *Assignment, a *nodeinfo.Assignment) {
	m.Encryption, m.OffSite = uint32(a.Encryption), a.OffSite
	for _, c := range a.Members {
		cache := &Cache{
			Node: uint32(c.Node), Name: c.Name, Plain: c.Plain, OffSite: c.OffSite, AwaitsSwitch: c.AwaitsSwitch,
		}
		if c.Address.IsValid() {
			cache.Address = c.Address.String()
		}
		m.Roster = append(m.Roster, cache)
	}
	for _, r := range a.Routes {
		m.Routes = append(m.Routes, uint64(r.Color)<<48|uint64(r.Class)<<40|uint64(r.Bits)<<32|
			uint64(r.Prefix>>routeShift)<<16|uint64(r.Node))
	}
}

func decodeRoster(m *Assignment, a *nodeinfo.Assignment) error {
	a.OffSite = m.OffSite
	a.Encryption = min(nodeinfo.Encryption(m.Encryption), nodeinfo.RequireTLS)
	for _, c := range m.Roster {
		member := nodeinfo.Member{
			Node: address.Node(c.Node), Name: c.Name, Plain: c.Plain, OffSite: c.OffSite, AwaitsSwitch: c.AwaitsSwitch,
		}
		if c.Address != "" {
			parsed, err := netip.ParseAddrPort(c.Address)
			if err != nil {
				return fmt.Errorf("the address of node %d: %w", c.Node, err)
			}
			member.Address = parsed
		}
		a.Members = append(a.Members, member)
	}
	for _, r := range m.Routes {
		a.Routes = append(a.Routes, nodeinfo.Route{
			Color: address.Mask(r >> 48), Node: address.Node(r), Partition: nodeinfo.Partition{
				Class: address.Class(r >> 40), Bits: min(int(uint8(r>>32)), nodeinfo.HashBits),
				Prefix: address.Hash(uint16(r>>16)) << routeShift,
			},
		})
	}
	return nil
}

// RosterOf returns the nodes in an encoded assignment's roster.
func RosterOf(encoded []byte) (nodes []uint32) {
	var m Assignment
	_ = proto.Unmarshal(encoded, &m) // what cannot be read has none
	for _, c := range m.Roster {
		nodes = append(nodes, c.Node)
	}
	return nodes
}
