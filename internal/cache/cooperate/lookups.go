package cooperate

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/directory"
	"huecache/internal/policy/worth"
)

// lookups runs the node's directory.Member: it asks the other homes, and answers as a home itself.
type lookups struct {
	node    *Cooperator
	network atomic.Pointer[peers.Network] // written under mu
	uses    useLog
	// entries and bytes are the directory's size when it was last read.
	entries, bytes atomic.Int64

	// mu guards all below. A message is queued on its connection under mu too,
	// since a home must get the messages in the order in which the member made them.
	mu     sync.Mutex
	member *directory.Member
	// homes has the connection to each peer that the member may send to.
	homes map[address.Node]*connection
	// opened is closed and replaced when homes gains a connection.
	opened chan struct{}
}

func newLookups(node *Cooperator, w *peers.Network, evicted func(worth.Copy)) *lookups {
	d := &lookups{node: node, homes: map[address.Node]*connection{}, opened: make(chan struct{})}
	d.network.Store(w)
	d.member = directory.NewMember(directory.Config{
		Self: w.Node, Capacity: node.Capacity, Memory: node.Memory, PlacedOnly: node.PlacedOnly || w.PlacedOnly,
		Evicted: evicted, Located: node.titles.located, Server: node.titles.server,
		Full: func() { node.Meter.Reached(observe.DirectoryMemory) },
	}, w.Directory)
	return d
}

func (d *lookups) follow(w *peers.Network) {
	changed := !reflect.DeepEqual(d.network.Load().Directory, w.Directory)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.network.Store(w)
	if changed {
		d.member.SetNetwork(w.Node, w.Directory)
	}
}

// size returns the directory's entries and their memory. While the directory is
// busy, as it may be for long after a change of the homes, it repeats the last figures.
func (d *lookups) size() (entries, bytes int64) {
	free := d.mu.TryLock()
	if free {
		count, memory := d.member.Size()
		d.entries.Store(int64(count))
		d.bytes.Store(memory)
		d.mu.Unlock()
	}
	return d.entries.Load(), d.bytes.Load()
}

// open starts to use a connection to a home. That home is told all this node's copies anew.
func (d *lookups) open(home address.Node, conn *connection) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if conn.ctx.Err() != nil { // its link may have been replaced, and must not displace the new one
		return
	}
	d.homes[home] = conn
	d.member.Open(home, conn.titles)
	close(d.opened)
	d.opened = make(chan struct{})
}

func (d *lookups) close(home address.Node, conn *connection) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.homes[home] == conn {
		delete(d.homes, home)
		d.member.Close(home)
	}
}

// keepSending counts the hits, and sends the news that no lookup has carried.
func (d *lookups) keepSending(ctx context.Context) {
	began := time.Now()
	ticker := time.NewTicker(directory.Tick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		d.mu.Lock()
		if ctx.Err() == nil { // or it would locate titles that have been withdrawn
			d.uses.deliver(d.member)
			d.member.Due(time.Since(began), func(to address.Node, m directory.Message) { d.homes[to].send(&m) })
			d.member.Review()
		}
		d.mu.Unlock()
	}
}

// receive takes a peer's message as its home, and answers any lookup in it.
func (d *lookups) receive(in *incoming, m *directory.Message) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if in.ctx.Err() != nil {
		return errors.New("the connection has been replaced")
	}
	reply := d.member.Receive(in.peer, *m)
	if m.Lookup != nil {
		in.send(&reply)
	}
	return nil
}

// lookup is one question to a home.
type lookup struct {
	directory.Lookup
	// done is closed when the reply has come, or never will. It is nil if nothing was sent.
	done chan struct{}
	// waitUntil is how long a request waits for that.
	waitUntil time.Time
	// answer is set once, under the lookups' mu: to the home's, or else to what this node knows itself.
	answer atomic.Pointer[directory.Answer]
}

// finish wakes whoever waits for the reply. It does nothing for a probe, which is nil.
func (q *lookup) finish() {
	if q != nil {
		close(q.done)
	}
}

// ask sends a lookup to its home. Where that is this node or cannot be asked, the lookup has its answer
// at once. The caller holds mu, which ask releases for a moment if it must wait for a connection.
func (d *lookups) ask(l directory.Lookup, placed bool) *lookup {
	d.node.counts.lookups.Add(1)
	q := &lookup{Lookup: l}
	d.awaitConnection(d.member.Home(l.Slice).ID)
	home := d.member.Home(l.Slice).ID
	conn := d.homes[home]
	remote := sharesDirectory(d.network.Load(), home)
	if remote && (conn == nil || conn.health.Late()) {
		q.Held = d.member.Copies.Has(l.Object)
		d.standIn(q)
		return q
	}
	to, message := d.member.Ask(&q.Lookup, placed)
	switch {
	case to != address.AnyNode:
		q.done = make(chan struct{})
		deadline := conn.ask(&message, q)
		if d.member.Awaits(l.Slice) {
			q.waitUntil = d.limitWait(conn, deadline)
		}
	case remote:
		d.standIn(q)
	default:
		q.answer.Store(d.member.Learn(q.Lookup, nil))
	}
	return q
}

// standIn answers a lookup in place of its home. The caller holds mu.
func (d *lookups) standIn(q *lookup) {
	d.node.counts.failures.Add(1)
	q.answer.Store(d.member.Learn(q.Lookup, nil))
}

// awaitConnection keeps the first requests after a change of the network from overtaking
// its first connections. The caller holds mu, which is released during the wait.
func (d *lookups) awaitConnection(home address.Node) {
	if d.connected(home) || !sharesDirectory(d.network.Load(), home) {
		return
	}
	peer := d.node.Health.Peer(home)
	if peer == nil {
		return
	}
	longest := peer.ConnectionWait()
	if longest == 0 {
		return
	}
	deadline := time.Now().Add(min(longest, cmp.Or(d.node.LookupWait, longest)))
	for !d.connected(home) {
		opened := d.opened
		d.mu.Unlock()
		inTime := wait(opened, deadline)
		d.mu.Lock()
		if !inTime {
			d.node.Meter.Reached(observe.HomeConnection)
			return
		}
	}
}

// connected needs mu.
func (d *lookups) connected(home address.Node) bool {
	conn := d.homes[home]
	return conn != nil && conn.ctx.Err() == nil
}

// limitWait applies --lookup-wait to a reply's deadline. Nothing waits for a home that is farther away than that.
func (d *lookups) limitWait(conn *connection, deadline time.Time) time.Time {
	limit := d.node.LookupWait
	switch {
	case limit == 0 || time.Until(deadline) < limit:
		return deadline
	case conn.health.Link().RoundTrip > limit:
		return time.Time{}
	}
	return time.Now().Add(limit)
}

// receiveReply takes a home's reply to a lookup. The miss may have given up on it already.
func (d *lookups) receiveReply(home address.Node, m *directory.Message, q *lookup) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.member.Receive(home, directory.Message{Asked: m.Asked, Values: m.Values})
	if q != nil && m.Answer != nil && q.answer.Load() == nil {
		q.answer.Store(d.member.Learn(q.Lookup, m.Answer))
	}
}

// await returns the answer to a lookup. If the home is late, the node answers in its place.
// A miss must await each of its lookups before it ends.
func (d *lookups) await(q *lookup) *directory.Answer {
	if q.answer.Load() == nil {
		wait(q.done, q.waitUntil)
	}
	if answer := q.answer.Load(); answer != nil {
		return answer
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if q.answer.Load() == nil {
		d.standIn(q)
	}
	return q.answer.Load()
}

// timers spares each lookup the making of one.
var timers = sync.Pool{New: func() any { return time.NewTimer(0) }}

// wait reports whether done was closed before a deadline.
func wait(done <-chan struct{}, deadline time.Time) bool {
	timer := timers.Get().(*time.Timer)
	defer timers.Put(timer)
	timer.Reset(time.Until(deadline))
	defer timer.Stop()
	select {
	case <-done:
		return true
	case <-timer.C:
		return false
	}
}
