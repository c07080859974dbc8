package directory

import (
	"huecache/internal/address"
	"huecache/internal/policy/worth"
)

// Key names an object, and the slice of its content's hash. The objects of a
// group have one home, and each has its own holders.
type Key struct {
	Object uint64
	Slice  uint16
	// Title is the content's whole hash. It is 0 to and from a node without titles.
	Title address.Hash
	// Grouped says that the title has other objects too. Only a request knows that.
	Grouped bool
}

// withoutTitle is the key as a node without titles takes it.
func (k Key) withoutTitle() Key { return Key{Object: k.Object, Slice: k.Slice} }

// Message is all that one node tells another at a time.
type Message struct {
	// Asked is the bytes that the sender's clients have asked for since its last
	// message to this node. The sum over all nodes is the network's worth.Time.
	Asked float32
	// Reset withdraws all the sender's copies. It will report those that it has.
	Reset bool

	// These go to a home.
	Reports []Report
	Views   []View
	Lookup  *Lookup
	// These come from one.
	Values []Value
	Answer *Answer
}

// Report says whether the sender now holds an object, and how often it has been
// asked for it since the last report.
type Report struct {
	Key
	Held bool
	// Requests counts a range as its share of the object.
	Requests float32
	// Value is set after a Reset, so that a home that has lost its counts does not
	// take every copy for worthless.
	Value worth.Fading
	// Size is the object's, or 0 if the sender does not say. It goes only with a Title.
	Size float32
}

// View counts the requests that the sender has answered for the viewers of another
// node. They are demand at that node.
type View struct {
	Key
	Viewer         address.Node
	Requests, Size float32
}

// Lookup asks where to get an object, and what a copy of it would be worth.
type Lookup struct {
	Key
	// Requested makes the lookup count as a client's request.
	Requested bool
	// Viewer is the node behind which that client is, or AnyNode for the sender. It goes only with a Title.
	Viewer address.Node
	// Stale says that the sender's copy has expired, so that only a renewed one will do.
	Stale bool
	// Planned says that the sender follows the plan, and wants only the value.
	Planned bool
	// Again says that the sources of the last answer, whose Fetcher was Tried, have failed.
	Again bool
	Tried address.Node

	// Ask sets these. Held says that the sender has a copy, or a part or a variant of
	// one, and Threshold is about the value at which it keeps a new one.
	Held      bool
	Threshold float32
}

// Answer is a home's reply to a Lookup.
type Answer struct {
	// Sources are to be tried in order. With none, the node asks the origin, and
	// the home sends those who ask meanwhile to that node.
	Sources []address.Node
	// Fetcher is the one among them, if any, that may ask the origin for a missing
	// part or a renewal. So those too cross the transit link once.
	Fetcher address.Node
	// Sequence rises with each answer. A fetch waits only for those with a lower number,
	// so that no nodes wait for each other.
	Sequence uint32
	Value    worth.Fading
	// Keep says that the value is over the threshold, so that the home counts on a copy
	// at once. The node reports only if it turns out otherwise.
	Keep bool
	// WantsSize asks for a report with the object's size, by which the home weighs its title.
	WantsSize bool
}

// Value tells a holder what a byte of its copy saves in a turnover.
type Value struct {
	Object uint64
	Value  worth.Fading
}
