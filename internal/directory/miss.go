package directory

import (
	"math"

	"huecache/internal/address"
	"huecache/internal/policy/worth"
)

// A miss makes these calls: Begin; Ask and Learn, if peers may answer it; Offer, if
// the response may be stored; and End. Several misses of one object may overlap.
// steps.go has the order in which it asks other nodes.

// fetch is what a node remembers of an object between Begin and End.
type fetch struct {
	open   int // calls of Begin without their End
	value  worth.Fading
	valued bool
	// expected says that the home takes this node for a holder, and unsettled that
	// it must hear the outcome either way.
	expected, unsettled bool
	// size is that of the last offer, and wantsSize says that the home has asked for it.
	size      int64
	wantsSize bool
}

// Begin starts a miss. If that replaces a copy, the new one inherits its value.
func (m *Member) Begin(k Key) {
	f := m.fetches[k.Object]
	if f == nil {
		f = &fetch{}
		_, f.value, f.valued = m.Copies.Find(k.Object, m.now())
		f.expected, m.fetches[k.Object] = f.valued, f
	}
	f.open++
}

// Ask completes a lookup. It returns the home and the message to send there, or
// address.AnyNode where the node must answer itself.
func (m *Member) Ask(l *Lookup, placed bool) (home address.Node, message Message) {
	l.Held = m.Copies.Has(l.Object)
	switch {
	case placed:
		l.Threshold = 0
	case m.placedOnly:
		l.Threshold = math.MaxFloat32
	default:
		l.Threshold = m.Copies.Threshold(m.now())
	}
	i := m.indexOf(m.Homes[l.Slice])
	if !m.outboxes[i].open {
		return address.AnyNode, Message{}
	}
	message = m.take(i, false)
	message.Lookup = new(*l)
	if !m.outboxes[i].titles {
		message.Lookup.Key = l.withoutTitle()
		message.Lookup.Viewer = address.AnyNode
	}
	return m.Peers[i].ID, message
}

// Learn takes the answer to a lookup, or nil if none came, and returns the one to follow.
func (m *Member) Learn(l Lookup, a *Answer) *Answer {
	f, self := m.fetches[l.Object], m.Peers[m.self].ID
	if a == nil {
		// A late home may have listed this node all the same.
		f.unsettled = f.unsettled || m.Homes[l.Slice] != self
		m.report(Report{Key: l.Key, Held: l.Held}, true)
		a = m.home.lookup(self, l)
	}
	m.setValue(Value{l.Object, a.Value})
	f.wantsSize = f.wantsSize || a.WantsSize
	f.expected = a.Keep
	f.unsettled = f.unsettled || !a.Keep && !l.Planned && len(a.Sources) == 0
	m.sendValues()
	return a
}

// Keeper returns the other node that a miss for a located title asks at once, or AnyNode.
func (m *Member) Keeper(title address.Hash) address.Node {
	keeper := m.server(title)
	if i := m.indexOf(keeper); i < 0 || i == m.self {
		return address.AnyNode
	}
	return keeper
}

// Offer decides whether the node keeps an object that it does not hold, and evicts
// what must go for it.
func (m *Member) Offer(c worth.Copy) bool {
	k := KeyOf(c.Object, c.Label)
	m.Begin(k)
	defer m.End(k)
	f := m.fetches[c.Object]
	f.size = c.Size
	if !f.valued {
		m.Learn(Lookup{Key: k, Requested: true, Planned: true}, nil)
	}
	return (c.Placed || !m.placedOnly) && m.Copies.Admit(c, f.value, m.now())
}

// End finishes a miss, and corrects the home if that guessed wrong.
func (m *Member) End(k Key) {
	f := m.fetches[k.Object]
	f.open--
	if f.open == 0 {
		delete(m.fetches, k.Object)
		size, held := m.Copies.Size(k.Object)
		size = max(size, f.size)
		if f.unsettled || held != f.expected || f.wantsSize && size > 0 {
			m.report(Report{Key: k, Held: held, Size: float32(size)}, false)
		}
	}
	m.sendValues()
}

// FollowsPlan reports whether a miss goes straight to the node that the plan names,
// if any. It does where no other node is a cheaper source, so that a lookup could
// only add delay, and where the plan is for the whole demand and so must bind. It
// does not where the title is located at another node than the plan's.
func (m *Member) FollowsPlan(title address.Hash, server address.Node, wholePlan bool) bool {
	j := m.indexOf(server)
	costs := m.costsFrom(m.self)
	located := m.server(title)
	if j < 0 || j == m.self || located != address.AnyNode && located != server {
		return false
	}
	for i, cost := range costs {
		if i != m.self && cost < costs[j] {
			return wholePlan
		}
	}
	return true
}

// Awaits reports whether a request waits for the answer of a slice's home. Where the
// aim is delay, it does not for a home that is as far away as the origin.
func (m *Member) Awaits(slice uint16) bool {
	return !m.PerRequest || m.costsFrom(m.self)[m.indexOf(m.Homes[slice])] < m.Peers[m.self].OriginCost
}
