package directory

import (
	"slices"
	"time"

	"huecache/internal/address"
)

const (
	// Tick is the time between two calls of Member.Due.
	Tick = 50 * time.Millisecond
	// maxDelay is how long news waits at most for a message to go with.
	maxDelay = 5 * time.Second
	// maxItems bounds the reports, and the values, in one message.
	maxItems = 2048
	// maxCredit bounds the messages that a quiet spell saves up.
	maxCredit = 16
)

// outbox holds what a node has yet to tell one peer. Later news of an object
// replaces earlier.
type outbox struct {
	reports queue[uint64, Report]
	views   queue[viewKey, View]
	values  queue[uint64, Value]
	// open says that the peer keeps a directory, and that messages reach it.
	open, reset bool
	// titles says that the peer takes views and titles, and prompt that the news may not wait.
	titles, prompt bool
	// askedBefore is the node's asked bytes at the last message.
	askedBefore float64
	// urgency sums how much the news matters, and since is when it began to wait.
	urgency float32
	since   time.Duration
}

type viewKey struct {
	object uint64
	viewer address.Node
}

// The urgencies. Until a home hears that a copy is gone, it sends nodes there and
// lets the other copies pass for spare; a late count only makes a value a bit low.
const copyNews, routineNews = 4, 1

func (m *Member) note(o *outbox, urgency float32) {
	if o.urgency == 0 {
		o.since = m.clock
		m.overdue = min(m.overdue, m.clock+maxDelay)
	}
	o.urgency += urgency
	if o.full() || o.prompt {
		m.overdue = 0
	}
}

func (o *outbox) longest() int {
	return max(len(o.reports.items), len(o.views.items), len(o.values.items))
}

func (o *outbox) full() bool { return o.longest() >= maxItems }

// queue keeps one item for each key, in the order of their first coming.
type queue[K comparable, T any] struct {
	items []T
	keys  []K
	at    map[K]int
	taken int
}

// item returns a key's item, which is zero if it is new.
func (q *queue[K, T]) item(key K) *T {
	i, ok := q.at[key]
	if !ok {
		if q.at == nil {
			q.at = map[K]int{}
		}
		i = q.taken + len(q.items)
		q.at[key] = i
		q.items = append(q.items, *new(T))
		q.keys = append(q.keys, key)
	}
	return &q.items[i-q.taken]
}

func (q *queue[K, T]) take() []T {
	n := min(len(q.items), maxItems)
	for _, key := range q.keys[:n] {
		delete(q.at, key)
	}
	items := q.items[:n:n]
	q.items = q.items[n:]
	q.keys = q.keys[n:]
	q.taken += n
	return items
}

// take empties a peer's outbox into a message. A reply carries no reports, since
// they must reach a home in order with the lookups.
func (m *Member) take(peer int, reply bool) Message {
	o := &m.outboxes[peer]
	message := Message{Asked: float32(m.asked - o.askedBefore), Values: o.values.take()}
	o.askedBefore = m.asked
	if !reply {
		message.Reset = o.reset
		message.Reports = o.reports.take()
		message.Views = o.views.take()
		o.reset = false
		// A former home would list the copy for good, since it hears no more of it.
		message.Reports = slices.DeleteFunc(message.Reports, func(r Report) bool {
			return m.Homes[r.Slice] != m.Peers[peer].ID
		})
	}
	if !o.reset && o.longest() == 0 {
		o.urgency, o.prompt = 0, false
	}
	return message
}

// Due sends the messages that go by themselves. News mostly rides on lookups and
// their answers. Beyond that, each client's request pays for one message, which
// keeps the traffic in proportion, and the most urgent news gets it.
func (m *Member) Due(now time.Duration, send func(to address.Node, message Message)) {
	m.clock = now
	m.sendValues()
	m.reportMoved()
	if now >= m.overdue {
		m.overdue = now + maxDelay
		for i := range m.outboxes {
			o := &m.outboxes[i]
			for o.urgency > 0 && (o.reset || o.prompt || o.full() || now-o.since >= maxDelay) {
				send(m.Peers[i].ID, m.take(i, false))
			}
			if o.urgency > 0 {
				m.overdue = min(m.overdue, o.since+maxDelay)
			}
		}
	}
	for ; m.credit > 0; m.credit-- {
		next := 0
		for i := range m.outboxes {
			if m.outboxes[i].urgency > m.outboxes[next].urgency {
				next = i
			}
		}
		if m.outboxes[next].urgency == 0 {
			break
		}
		send(m.Peers[next].ID, m.take(next, false))
	}
	m.credit = min(m.credit, maxCredit)
}
