package directory

import (
	"slices"
	"unsafe"

	"huecache/internal/address"
	"huecache/internal/policy/worth"
)

// entry is what a home knows of one object.
type entry struct {
	object uint64
	nodes  []interest
	at     worth.Time // of the counts
	// unsent counts the requests that the holders' values do not include yet.
	unsent float32
	slice  uint16
	// fetcher is the node that last went to the origin for it.
	fetcher address.Node
	class   uint8 // of the forecast
	queued  bool  // in home.changed
}

// interest is one node's part in an object.
type interest struct {
	counts worth.Fading
	node   address.Node
	// session is the node's session in which it last claimed a copy, or 0.
	session uint8
	// fetching says that the node was sent to the origin, and is not expected to
	// keep the object. It is a source until it says so, but no copy.
	fetching bool
}

// entryBytes allows for the index, which is a Go map, and for slack in slices.
const (
	entryBytes    = int64(unsafe.Sizeof(entry{}))*5/4 + 32
	interestBytes = int64(unsafe.Sizeof(interest{}))
)

func (e *entry) bytes() int64 { return entryBytes + int64(cap(e.nodes))*interestBytes }

// fade brings the counts up to date.
func (e *entry) fade(now worth.Time) {
	if now == e.at {
		return
	}
	left := worth.Decay(now - e.at)
	for i := range e.nodes {
		e.nodes[i].counts = e.nodes[i].counts.Times(left)
	}
	e.at = now
}

// total sums the nodes' counts.
func (e *entry) total() (total worth.Fading) {
	for i := range e.nodes {
		total.Add(1, &e.nodes[i].counts)
	}
	return total
}

func (e *entry) find(node address.Node) *interest {
	if i := slices.IndexFunc(e.nodes, func(n interest) bool { return n.node == node }); i >= 0 {
		return &e.nodes[i]
	}
	return nil
}
