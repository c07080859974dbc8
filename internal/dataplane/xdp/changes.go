//go:build linux

package xdp

import (
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// The slot format of the moves table, as in bpf/src/moves.h.
const (
	moved     = 1 << 13
	moveShift = 14
)

// leastMoves lets a small content table be rewritten many times within the idle time.
const leastMoves = 1 << 16

// change is a changing cell, or a changing content.
type change struct {
	hash address.Hash
	cell int32
}

func contentChange(h address.Hash) change { return change{h, contentCells + int32(uint16(h))} }

// tracker begins and ends changes. The program's maps say what is changing, and
// what it was before. Only the times are here, so a new process waits a whole idle time.
type tracker struct {
	tables  *tables
	derived *derived
	cells   *changes
	moves   *hashTable
	filter  *movingFilter
	// needed is when each change began, or a packet last needed it.
	needed map[change]time.Duration
	// now is the time of the write or the review in hand.
	now time.Duration
	// sweep removes idle pins, and must come before changes end.
	sweep func(lastingToo bool)
}

// resume finds the changes that an earlier process left.
func (t *tracker) resume(content *hashTable) {
	t.needed = map[change]time.Duration{}
	for h := range t.moves.all() {
		t.needed[contentChange(h)] = t.now
		t.filter.hold(h)
		t.publishMove(h, content.get(h))
	}
	for cell := range cellCount {
		if t.isChanging(cell) {
			t.needed[change{cell: int32(cell)}] = t.now
		}
	}
	if t.isChanging(upgradeCell) {
		for h := range address.Hash(movingBits) {
			t.filter.hold(h)
		}
	}
}

// word returns a color's or a partition's word in the tables.
func (t *tracker) word(cell int) *address.Node {
	if cell < partitionCells {
		return &t.tables.Color[cell]
	}
	cell -= partitionCells
	return &t.tables.Partition[cell>>steer.SliceBits][cell%(1<<steer.SliceBits)]
}

func (t *tracker) isChanging(cell int) bool {
	if cell >= failoverCells {
		return t.tables.Nodes[cell-failoverCells]&changing != 0
	}
	return cell < contentCells && *t.word(cell)&changing != 0
}

// begin comes before a cell's word changes from a node. A second change within the
// first keeps the first's node, where the connections without a pin still are.
func (t *tracker) begin(cell int, from address.Node) {
	if !t.isChanging(cell) {
		t.cells.Before[cell] = from
	}
	t.needed[change{cell: int32(cell)}] = t.now
}

// setRule sets a color's or a partition's node.
func (t *tracker) setRule(cell int, node address.Node) {
	if word := t.word(cell); *word&^changing != node {
		t.begin(cell, *word&^changing)
		*word = node | changing
	}
}

// setNode keeps the next hop that the program of an earlier release may be reading.
func (t *tracker) setNode(node int, word uint32) {
	old := t.tables.Nodes[node]
	if old>>failoverShift != word>>failoverShift {
		t.begin(failoverCells+node, address.Node(old>>failoverShift))
		word |= changing
	}
	word |= old & (oldNodeHop | changing)
	// Only the end of a change gives a route back, so this at most takes one away, and comes first.
	t.derived.setFinalRoute(node, word)
	atomic.StoreUint32(&t.tables.Nodes[node], word)
}

// beginMove comes before a content's entry changes from a node, or from none.
func (t *tracker) beginMove(h address.Hash, from address.Node) error {
	if t.moves.get(h) == 0 {
		t.makeRoom()
		if err := t.moves.set(h, moved|from); err != nil {
			return err
		}
		t.filter.hold(h)
	}
	t.needed[contentChange(h)] = t.now
	return nil
}

// publishMove comes after the entry of a changing content has been written.
func (t *tracker) publishMove(h address.Hash, now address.Node) {
	t.derived.rememberMove(h, t.moves.get(h)&address.MaxNode, now)
}

// makeRoom ends changes early, the longest unneeded first, once half as many
// contents again are changing as the table holds. A write that waited would stall failovers.
func (t *tracker) makeRoom() {
	room := len(t.moves.buckets) * entriesPerBucket
	if t.moves.used < room*3/2 {
		return
	}
	for idle := steer.IdleTime; t.moves.used > room; idle /= 2 {
		over := t.findOver(func(c change, unneeded time.Duration) bool { return c.hash != 0 && unneeded >= idle }, nil)
		if len(over) > 0 {
			t.sweep(false)
		}
		for c := range over {
			t.end(c)
		}
	}
}

// findOver returns the changes that are over, given how long no packet has needed them,
// with the time at which one last did. Writes may run during each pause, if there is one.
func (t *tracker) findOver(isOver func(c change, unneeded time.Duration) bool, pause func()) map[change]time.Duration {
	var marks [cellCount]bool
	for cell := range &t.cells.Needed {
		// A mark that is set between these two steps is lost, but counts already.
		marks[cell] = t.cells.Needed[cell] != 0
		if marks[cell] {
			t.cells.Needed[cell] = 0
		}
	}
	over := map[change]time.Duration{}
	for c, last := range t.needed {
		if marks[c.cell] {
			t.needed[c], last = t.now, t.now
		}
		if isOver(c, t.now-last) {
			over[c] = last
		}
		if pause != nil {
			pause()
		}
	}
	return over
}

// endIfStillOver leaves a change that a write or a packet has needed since findOver.
func (t *tracker) endIfStillOver(c change, last time.Duration) {
	if now, ok := t.needed[c]; ok && now == last && t.cells.Needed[c.cell] == 0 {
		t.end(c)
	}
}

// endAll is for a switch without connections.
func (t *tracker) endAll() {
	for c := range t.needed {
		t.end(c)
	}
}

func (t *tracker) end(c change) {
	switch cell := int(c.cell); {
	case cell >= failoverCells:
		node := cell - failoverCells
		atomic.AndUint32(&t.tables.Nodes[node], ^uint32(changing))
		t.derived.setFinalRoute(node, t.tables.Nodes[node])
	case cell >= contentCells:
		t.derived.forgetMove(c.hash)
		_ = t.moves.set(c.hash, 0) // removing cannot fail
		t.filter.release(c.hash)
	default:
		*t.word(cell) &^= changing
	}
	if c.cell == upgradeCell {
		for h := range address.Hash(movingBits) {
			t.filter.release(h)
		}
	}
	delete(t.needed, c)
}
