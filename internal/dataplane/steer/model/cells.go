package model

import (
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// version is the tables from a time on.
type version struct {
	tables *steer.Tables
	since  time.Duration
	// used is Switch.used at that time.
	used map[address.Hash]time.Duration
}

func usedKey(h address.Hash) address.Hash { return h % (1 << steer.UsedBits) }

// isUnused says that no connection could notice a change of a content's entry.
func (v version) isUnused(k cellKey) bool {
	last, ever := v.used[usedKey(address.Hash(k.key))]
	return k.table == steer.ContentTable && (!ever || v.since-last > steer.IdleTime)
}

// cellKey names what one lookup reads: a content, a tag, a slice or a failover.
type cellKey struct {
	table steer.Table
	key   uint64
}

func (k cellKey) nodeIn(t *steer.Tables) address.Node {
	switch k.table {
	case steer.ContentTable:
		return t.ContentNode(address.Hash(k.key))
	case steer.ColorTable:
		return t.ColorNode(address.Mask(k.key))
	case steer.PartitionTable:
		return t.PartitionNode(address.Class(k.key>>steer.SliceBits), uint16(k.key%(1<<steer.SliceBits)))
	}
	return t.Failover[address.Node(k.key)]
}

// cell is steady or changing. A steady one has before == now.
type cell struct {
	now, before address.Node
	changing    bool
	// needed is when the cell last changed, or a packet needed it to be changing.
	needed time.Duration
	// versions is how much of the history it has seen.
	versions int
}

// see brings the cell to a time at which it has a node.
func (c *cell) see(node address.Node, at time.Duration) {
	if at-c.needed > steer.IdleTime {
		c.before, c.changing = c.now, false
	}
	if node != c.now {
		c.now, c.changing, c.needed = node, true, at
	}
}

// cell works out a cell's state only when a packet asks, by replaying the history.
func (s *Switch) cell(k cellKey) *cell {
	history := s.history
	if s.Lazy {
		history = []version{{tables: s.tables(), since: s.now}}
	}
	c := s.cells[k]
	if c == nil {
		first := k.nodeIn(history[0].tables)
		if k.table == steer.ContentTable && s.Lazy && s.unplaced[steer.SliceOf(address.Hash(k.key))] {
			first = address.AnyNode
		}
		c = &cell{now: first, before: first}
		s.cells[k] = c
	}
	for _, v := range history[c.versions:] {
		node := k.nodeIn(v.tables)
		if !s.Lazy && node != c.now && v.isUnused(k) {
			c.now, c.before, c.changing = node, node, false
		}
		c.see(node, v.since)
	}
	c.see(c.now, s.now)
	if !s.Lazy {
		c.versions = len(history)
	}
	return c
}

// decision is what the stages choose for an address, by the tables of now or of before.
type decision struct {
	steer.Decision
	// changing are the changing cells that it reads, in order.
	changing []*cell
}

func (s *Switch) decide(dst address.Content) (now, before decision) {
	slice := steer.SliceOf(dst.Hash)
	stages := [...]*cell{
		s.cell(cellKey{steer.ContentTable, uint64(dst.Hash)}),
		{now: dst.Node, before: dst.Node},
		s.cell(cellKey{steer.ColorTable, uint64(dst.Mask)}),
		s.cell(cellKey{steer.PartitionTable, uint64(dst.Class)<<steer.SliceBits | uint64(slice)}),
		{now: s.tables().Self, before: s.tables().Self},
	}
	if stages[0].now == address.AnyNode {
		s.unplaced[slice] = true
	}
	failover := func(n address.Node) cellKey { return cellKey{steer.FailoverTable, uint64(n)} }
	now = firstMatch(stages[:], func(c *cell) address.Node { return c.now },
		func(n address.Node) *cell { return s.cell(failover(n)) })
	before = firstMatch(stages[:], func(c *cell) address.Node { return c.before }, func(n address.Node) *cell {
		if !s.Lazy {
			return s.cell(failover(n))
		}
		// A packet can ask a table only once, so this is what earlier packets saw.
		c := s.cells[failover(n)]
		if c == nil {
			return new(cell)
		}
		c.see(c.now, s.now)
		return c
	})
	return now, before
}

func firstMatch(stages []*cell, nodeOf func(*cell) address.Node, failover func(address.Node) *cell) (d decision) {
	read := func(c *cell) address.Node {
		if c.changing {
			d.changing = append(d.changing, c)
		}
		return nodeOf(c)
	}
	for i := 0; d.Node == address.AnyNode; i++ {
		d.Stage, d.Node = steer.Content+steer.Counter(i), read(stages[i])
	}
	if other := read(failover(d.Node)); other != address.AnyNode {
		d.Node, d.Replaced = other, d.Node
	}
	return d
}
