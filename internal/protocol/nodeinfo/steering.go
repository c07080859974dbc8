package nodeinfo

import (
	"cmp"

	"huecache/internal/address"
	"huecache/internal/directory"
)

// ContentOf returns the fields of the address at which the node asks for a content.
// A tag of 0 leaves its colors to the plan.
func (a *Assignment) ContentOf(name address.Name, tag address.Mask) address.Content {
	h := name.Hash
	return address.Content{Node: a.Via[h], Class: name.Class, Mask: cmp.Or(tag, a.Tags[h]), Hash: h}
}

// Destination returns the node that the node's switch picks for an address, as far as the
// controller has said. A node without a switch picks the same one itself.
func (a *Assignment) Destination(c address.Content) address.Node {
	if c.Node != address.AnyNode {
		return c.Node
	}
	if node, ok := a.Hot[c.Hash]; ok {
		return node
	}
	if a.Directory != nil {
		return a.Directory.Homes[directory.Slice(c.Hash)]
	}
	for _, r := range a.Routes {
		if r.Color&c.Mask != 0 || r.Color == 0 && PartitionOf(c.Class, c.Hash, r.Bits) == r.Partition {
			return r.Node
		}
	}
	return address.AnyNode
}

// PartitionOf returns the partition with a prefix of some bits in which a hash lies.
func PartitionOf(class address.Class, h address.Hash, bits int) Partition {
	rest := HashBits - bits
	return Partition{Class: class, Prefix: h >> rest << rest, Bits: bits}
}
