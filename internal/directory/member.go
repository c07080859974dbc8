package directory

import (
	"math"
	"time"

	"huecache/internal/address"
	"huecache/internal/policy/worth"
)

// Config describes one node.
type Config struct {
	Self address.Node
	// Capacity is the store's, and Memory bounds the directory; both are bytes.
	Capacity, Memory int64
	// PlacedOnly says that the node keeps nothing but what a plan gives it.
	PlacedOnly bool
	// Evicted, which may be nil and must not call back, hears of each copy that
	// goes to make room.
	Evicted func(worth.Copy)
	// Located, which may be nil and must not call back, hears of each change in the
	// location of a title whose home the node is.
	Located func(Location)
	// Full, which may be nil and must not call back, hears each time that Memory costs an entry or a title.
	Full func()
	// Server, which may be nil, gives the node that serves a title to this node's
	// viewers, as the controller has said. It is AnyNode for a title that is not located.
	Server func(title address.Hash) address.Node
}

// DefaultMemory returns a bound for the directory of a node with a capacity.
func DefaultMemory(capacity int64) int64 { return max(32<<20, capacity/500) }

// Member is one node's part in cooperation: the home of some slices, and the holder
// of some copies. Where a home cannot be reached, the node stands in for it, and so
// keeps what it would alone. It is not safe for concurrent use.
type Member struct {
	view
	// Copies may be read, resized and given a plan. A copy's label ends in its content's hash.
	Copies *worth.Cache

	placedOnly bool
	server     func(title address.Hash) address.Node
	home       *home
	outboxes   []outbox
	fetches    map[uint64]*fetch
	// clock is the time of the last Due. No message goes unpaid before overdue.
	clock, overdue time.Duration
	credit         int // messages

	// asked sums meanSize over the requests, which keeps one huge object from ageing everything.
	asked, meanSize float64
	sizes           int

	// moved marks the slices whose home may not know this node's copies, of which
	// the first so many are unreported still.
	moved      [Slices]bool
	unreported int
}

// writeShare is what writing a byte to a full store costs, as a share of a byte from the origin in each turnover.
const writeShare = 0.023

// KeyOf returns the key of an object with a label.
func KeyOf(object, label uint64) Key {
	title := address.Hash(label) & address.MaxHash
	return Key{Object: object, Slice: Slice(title), Title: title}
}

// NewMember returns a node of a valid network that it is in. It has no peer until Open.
func NewMember(c Config, n *Network) *Member {
	m := &Member{placedOnly: c.PlacedOnly, server: c.Server, fetches: map[uint64]*fetch{}}
	if m.server == nil {
		m.server = func(address.Hash) address.Node { return address.AnyNode }
	}
	m.home = newHome(&m.view, c.Memory, uint64(c.Self))
	if c.Full != nil {
		m.home.full = c.Full
	}
	m.home.titles = newTitles(m.home, c.Located)
	m.Copies = worth.New(c.Capacity, uint64(c.Self), func(gone worth.Copy) {
		m.report(Report{Key: KeyOf(gone.Object, gone.Label)}, false)
		if c.Evicted != nil {
			c.Evicted(gone)
		}
	})
	m.SetNetwork(c.Self, n)
	return m
}

// SetNetwork moves to another valid network that the node is in.
func (m *Member) SetNetwork(self address.Node, n *Network) {
	outboxes := make([]outbox, len(n.Peers))
	for i, p := range n.Peers {
		if was := m.indexOf(p.ID); was >= 0 && !p.Plain {
			outboxes[i] = m.outboxes[was]
		}
	}
	var lost [Slices]bool
	before, anyLost := m.Network, false
	for slice, home := range n.Homes {
		if before != nil && before.Homes[slice] != home {
			m.move(slice)
			lost[slice] = home != self
			anyLost = anyLost || before.Homes[slice] == self
		}
	}
	m.set(self, n)
	m.outboxes, m.Copies.PerRequest = outboxes, n.PerRequest
	m.Copies.WriteCost = writeShare * n.meanOriginCost()
	if anyLost {
		m.home.forget(&lost)
	}
	m.home.titles.reviewAll()
}

// Open starts a session with a peer: the node reports all its copies to it again. titles
// says that the peer takes views and titles.
func (m *Member) Open(peer address.Node, titles bool) {
	i := m.indexOf(peer)
	if i < 0 || i == m.self || m.Peers[i].Plain {
		return
	}
	m.outboxes[i] = outbox{open: true, reset: true, titles: titles, askedBefore: m.asked, urgency: copyNews}
	m.overdue = 0
	if m.Copies.Len() == 0 {
		return
	}
	for slice, home := range m.Homes {
		if home == peer {
			m.move(slice)
		}
	}
}

// Close ends a session, after a message may have been lost.
func (m *Member) Close(peer address.Node) {
	if i := m.indexOf(peer); i >= 0 {
		m.outboxes[i] = outbox{}
	}
}

// Home returns the home of a slice.
func (m *Member) Home(slice uint16) Peer { return m.Peers[m.indexOf(m.Homes[slice])] }

// Now is the network's time, as far as this node has heard.
func (m *Member) Now() worth.Time { return m.now() }

// Size returns the directory's entries, and the memory that they take.
func (m *Member) Size() (entries int, bytes int64) { return len(m.home.entries), m.home.bytes }

// sizesKept is the number of requests over which the mean size is taken.
const sizesKept = 4096

// Served notes that a client has asked for so many bytes, whether or not it was a hit.
func (m *Member) Served(bytes int64) {
	m.sizes = min(m.sizes+1, sizesKept)
	m.meanSize += (min(float64(bytes), m.capacity/float64(len(m.Peers))) - m.meanSize) / float64(m.sizes)
	m.asked += m.meanSize
	m.advance(m.self, m.meanSize)
	m.credit++
}

// Count notes requests that needed no lookup. A range counts as its share of the
// object. viewer is the node behind which the client is, or AnyNode for this one.
func (m *Member) Count(k Key, viewer address.Node, requests float32) {
	defer m.sendValues()
	size, held := m.Copies.Size(k.Object)
	if m.passView(View{Key: k, Viewer: viewer, Requests: requests, Size: float32(size)}) {
		return
	}
	if f := m.fetches[k.Object]; f != nil {
		held, f.expected, f.unsettled = true, true, true
	}
	m.report(Report{Key: k, Held: held, Requests: requests, Size: float32(size)}, false)
}

// passView passes on the requests of another node's viewers. It reports false if they
// must count as this node's.
func (m *Member) passView(v View) bool {
	if i := m.indexOf(v.Viewer); i < 0 || i == m.self {
		return false
	}
	home := m.indexOf(m.Homes[v.Slice])
	o := &m.outboxes[home]
	switch {
	case home == m.self:
		m.home.countView(v)
	case o.open && o.titles:
		item := o.views.item(viewKey{v.Object, v.Viewer})
		v.Requests += item.Requests
		*item = v
		m.note(o, routineNews)
	default:
		return false
	}
	return true
}

// Restore adds a copy that the store has already, if there is room.
func (m *Member) Restore(c worth.Copy) bool {
	kept := m.Copies.Restore(c, m.now())
	if kept {
		m.move(int(KeyOf(c.Object, c.Label).Slice))
	}
	return kept
}

// Remove drops a copy that has left the store for a reason of the store's.
func (m *Member) Remove(object uint64) {
	if gone, ok := m.Copies.Remove(object); ok && m.fetches[object] == nil {
		m.report(Report{Key: KeyOf(object, gone.Label)}, false)
	}
}

// Receive takes a peer's message. If that has a lookup, the result must be sent back.
func (m *Member) Receive(from address.Node, message Message) (reply Message) {
	i := m.indexOf(from)
	if i < 0 || i == m.self {
		// The two have different networks just now. The asker goes to the origin.
		return Message{Answer: &Answer{}}
	}
	m.advance(i, float64(message.Asked))
	if message.Reset {
		m.home.reset(from)
	}
	for _, r := range message.Reports {
		m.home.report(from, r)
	}
	for _, v := range message.Views {
		m.home.countView(v)
	}
	for _, v := range message.Values {
		m.setValue(v)
	}
	if message.Lookup == nil {
		m.sendValues()
		return Message{}
	}
	answer := m.home.lookup(from, *message.Lookup)
	m.home.sendValues(func(holder int, v Value) {
		if holder != i || v.Object != message.Lookup.Object { // the answer has that one
			m.post(holder, v)
		}
	})
	if m.outboxes[i].open {
		reply = m.take(i, true)
	}
	reply.Answer = answer
	return reply
}

func (m *Member) setValue(v Value) {
	if f := m.fetches[v.Object]; f != nil {
		f.value, f.valued = v.Value, true
	}
	m.Copies.SetValue(v.Object, v.Value, m.now())
}

// report passes news to an object's home, or to this node in its stead. It changes
// nothing in Copies, which may be its caller.
func (m *Member) report(r Report, standIn bool) {
	i := m.indexOf(m.Homes[r.Slice])
	o := &m.outboxes[i]
	if standIn || !o.open {
		_, r.Value, _ = m.Copies.Find(r.Object, m.now())
		m.home.report(m.Peers[m.self].ID, r)
		return
	}
	item := o.reports.item(r.Object)
	// Switches send viewers here until the home hears that the copy is gone.
	o.prompt = o.prompt || !r.Held && r.Requests == 0 && m.server(r.Title) == m.Peers[m.self].ID
	if r.Requests > 0 || r.Size > 0 && r.Held {
		m.note(o, routineNews)
	} else {
		m.note(o, copyNews)
	}
	r.Requests += item.Requests
	r.Size = max(r.Size, item.Size)
	r.Grouped = r.Grouped || item.Grouped
	if r.Value == (worth.Fading{}) {
		r.Value = item.Value
	}
	if !o.titles {
		r.Key, r.Size = r.withoutTitle(), 0
	}
	*item = r
}

// sendValues passes the home's news to the holders.
func (m *Member) sendValues() { m.home.sendValues(m.post) }

func (m *Member) post(holder int, v Value) {
	o := &m.outboxes[holder]
	if holder == m.self {
		m.setValue(v)
	} else if o.open {
		*o.values.item(v.Object) = v
		m.note(o, routineNews)
	}
}

func (m *Member) move(slice int) { m.moved[slice], m.unreported = true, math.MaxInt }

// movedPerTick bounds the time for which reporting a full store holds up requests.
const movedPerTick = 8192

// reportMoved goes on telling the homes of moved slices about this node's copies.
func (m *Member) reportMoved() {
	if m.unreported == 0 {
		return
	}
	m.unreported = min(m.unreported, m.Copies.Len())
	for range min(m.unreported, movedPerTick) {
		m.unreported--
		c, value := m.Copies.At(m.unreported, m.now())
		if k := KeyOf(c.Object, c.Label); m.moved[k.Slice] {
			m.report(Report{Key: k, Held: true, Value: value}, false)
		}
	}
	m.sendValues()
	if m.unreported == 0 {
		m.moved = [Slices]bool{}
	}
}
