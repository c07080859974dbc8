package directory

import (
	"slices"

	"huecache/internal/address"
)

// Location says which node serves a title to the viewers of each node. A title is
// one content address: a key group, such as a film, or a single object.
type Location struct {
	Title address.Hash
	// Keepers hold most of what is asked for of the title. Without any, it is not located.
	Keepers []address.Node
	// Local are other nodes whose viewers stay with them: such a node would keep a
	// copy, or gets the title more cheaply than through the nearest keeper.
	Local []address.Node
	// Bytes is what has lately been asked for of the title. Entries go to the largest.
	Bytes float32
}

// SteersLike reports whether two locations give every node the same server.
func (l *Location) SteersLike(other *Location) bool {
	return slices.Equal(l.Keepers, other.Keepers) && slices.Equal(l.Local, other.Local)
}

// Vantage is what one node, or a switch without a cache, pays for content.
type Vantage struct {
	Self   address.Node
	Origin float32
	// Cost is that of asking another node, or +Inf where it may not be asked.
	Cost func(address.Node) float32
}

// Server returns the node that serves a title to the viewers here: this one, or the
// nearest keeper. It is AnyNode where no keeper costs less than the origin.
func (v Vantage) Server(l *Location) address.Node {
	if slices.Contains(l.Keepers, v.Self) || slices.Contains(l.Local, v.Self) {
		return v.Self
	}
	nearest, least := address.AnyNode, v.Origin
	for _, keeper := range l.Keepers {
		cost := v.Cost(keeper)
		// Keepers at the same cost share the nodes, as sources do.
		if cost < least || cost == least && nearest != address.AnyNode && keeper-v.Self < nearest-v.Self {
			nearest, least = keeper, cost
		}
	}
	return nearest
}

// Entry returns the node that a switch's content table names for a title, or AnyNode
// for no entry. planned is the node that the plan names there, if any. A keeper has
// the title already, so it goes before another node that the plan names. The switch's
// own node needs no entry, since its partitions lead there.
func (v Vantage) Entry(l *Location, planned address.Node) address.Node {
	switch server := v.Server(l); {
	case server == address.AnyNode, planned == v.Self:
		return planned
	case server == v.Self:
		return address.AnyNode
	default:
		return server
	}
}
