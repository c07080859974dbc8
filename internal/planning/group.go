package planning

import "huecache/internal/address"

// groupMembers bounds the members of groups that a node remembers.
const groupMembers = 1 << 19

// Groups is what one node knows of the sizes of groups, which build up as their
// members are asked for. A request for a member counts as one for its group.
type Groups struct {
	// Parts, if above 1, says that so many of these share one node's bound.
	Parts   int
	members map[uint64]int64
	sizes   map[address.Hash]int64
}

// Size notes a member's size, if above 0, and returns its group's so far. No
// two members of any groups may share a number.
func (g *Groups) Size(group address.Hash, member uint64, size int64) int64 {
	if g.members == nil || len(g.members) >= groupMembers/max(g.Parts, 1) {
		g.members, g.sizes = map[uint64]int64{}, map[address.Hash]int64{}
	}
	if known := g.members[member]; size > 0 && size != known {
		g.members[member] = size
		g.sizes[group] += size - known
	}
	return g.sizes[group]
}
