package nodeapi

import (
	"errors"
	"math"

	"huecache/internal/address"
	"huecache/internal/directory"
)

// EncodeTitle is the inverse of DecodeTitle.
func EncodeTitle(l directory.Location) *Title {
	return &Title{Hash: uint64(l.Title), Keepers: encodeNodes(l.Keepers), Local: encodeNodes(l.Local), Bytes: l.Bytes}
}

func encodeNodes(nodes []address.Node) (numbers []uint32) {
	for _, node := range nodes {
		numbers = append(numbers, uint32(node))
	}
	return numbers
}

// DecodeTitle refuses what no home would say of a title.
func DecodeTitle(t *Title) (directory.Location, error) {
	l := directory.Location{Title: address.Hash(t.Hash), Bytes: t.Bytes}
	if l.Title < address.MinHash || l.Title > address.MaxHash || !(t.Bytes >= 0 && t.Bytes <= math.MaxFloat32) ||
		len(t.Keepers)+len(t.Local) > int(address.MaxNode) {
		return l, errors.New("a title's hash, bytes or number of nodes is out of range")
	}
	// One allocation serves both lists, since a controller holds a million of these.
	all := make([]address.Node, 0, len(t.Keepers)+len(t.Local))
	for _, numbers := range [][]uint32{t.Keepers, t.Local} {
		for _, number := range numbers {
			if number == 0 || number > uint32(address.MaxNode) {
				return l, errors.New("a title's node is out of range")
			}
			all = append(all, address.Node(number))
		}
	}
	l.Keepers, l.Local = all[:len(t.Keepers)], all[len(t.Keepers):]
	return l, nil
}

// Add names the node that serves a title.
func (s *TitleServers) Add(title address.Hash, node address.Node) {
	s.Pairs = append(s.Pairs, pair(title, node))
}

// Servers returns the node that serves each title, or AnyNode where none does any more.
func (s *TitleServers) Servers() map[address.Hash]address.Node { return unpairs[address.Node](s.Pairs) }
