package peers

import "huecache/internal/address"

// Home is one fetch's dealings with the home of its object; see package cooperate.
// It belongs to one goroutine at a time.
type Home interface {
	// Sources returns the hops that take the place of a HomeHop. It waits for the
	// home no longer than a round trip should take.
	Sources(Need, Hop) []Hop
	// Settle waits until the worth of a copy is known, unless the title is located.
	Settle()
	// Declines reports whether the store would refuse the object, whose first record has this size. It does not wait.
	Declines(size int64) bool
	// End is called once the response is stored, or will not be.
	End()
}

// Need says what a fetch is for.
type Need struct {
	// Requested says that it answers a request which no other node has counted.
	Requested bool
	// Viewer is the node behind which that request's client is, or AnyNode for this one.
	Viewer address.Node
	// Stale says that it renews a copy.
	Stale bool
	// Steered says that a switch has picked this node, so the content address would lead back here.
	Steered bool
}
