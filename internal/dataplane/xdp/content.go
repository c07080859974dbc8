//go:build linux

package xdp

import (
	"sync"
	"sync/atomic"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// As in bpf/src/content.h and maps.h.
const (
	contentShift = 13

	inFront   = 1
	inTable   = 2
	nextFront = 4
)

// contentTable is the content table with its copy in derived.Front. Packets read the
// table for a content that was written since the front was made.
type contentTable struct {
	*hashTable
	derived *derived
	filter  *movingFilter
	// lock guards all but the last two fields, which belong to refreshFront.
	lock sync.Locker
	// writes are those that the front lacks, in order. Each holds its bit in the filter.
	writes []steer.ContentEntry

	// few has the entries while they fit the front, since a scan of the table is slow.
	few       map[address.Hash]address.Node
	refreshed bool
}

func openContent(table *hashTable, filter *movingFilter, lock sync.Locker) *contentTable {
	t := &contentTable{hashTable: table, derived: filter.derived, filter: filter, lock: lock}
	t.useTable()
	return t
}

func (t *contentTable) set(h address.Hash, node address.Node) error {
	if t.derived.ContentSource&(inFront|inTable) == 0 {
		t.setSource(inTable)
	}
	t.filter.hold(h)
	if err := t.hashTable.set(h, node); err != nil {
		t.filter.release(h)
		return err
	}
	t.writes = append(t.writes, steer.NewContentEntry(h, node))
	return nil
}

func (t *contentTable) setSource(source uint32) {
	atomic.StoreUint32(&t.derived.ContentSource, t.derived.ContentSource&^(inFront|inTable)+nextFront|source)
}

func (t *contentTable) useTable() { t.setSource(inTable * uint32(bit(t.used > 0))) }

// refreshFront makes the front afresh. That takes tens of milliseconds, so it takes the
// lock only for moments, and writes go on meanwhile. One call runs at a time.
func (t *contentTable) refreshFront() {
	t.lock.Lock()
	writes, fits := t.writes, t.used <= frontEntries
	t.writes = nil
	t.lock.Unlock()
	if t.refreshed && len(writes) == 0 {
		return
	}
	t.refreshed = true
	t.updateFew(writes, fits)
	var fresh *perfectHash
	if len(t.few) > 0 && len(t.few) <= frontEntries {
		fresh = newFront(t.few)
	}

	// Packets read the table while the front is rewritten.
	t.lock.Lock()
	t.useTable()
	t.lock.Unlock()
	if fresh != nil {
		t.derived.FrontShape, t.derived.Front = fresh.frontShape, fresh.front
	}
	t.lock.Lock()
	defer t.lock.Unlock()
	if fresh != nil {
		t.setSource(inFront)
	}
	pause := pauses(t.lock)
	for _, w := range writes {
		t.filter.release(w.Hash())
		pause()
	}
}

func (t *contentTable) updateFew(writes []steer.ContentEntry, fits bool) {
	switch {
	case !fits:
		t.few = nil
	case t.few == nil:
		// It may see later writes too. Those hold their bits until the next refresh.
		t.few = t.collect()
	default:
		for _, w := range writes {
			if w.Node() == 0 {
				delete(t.few, w.Hash())
			} else {
				t.few[w.Hash()] = w.Node()
			}
		}
	}
}

func (t *contentTable) snapshot() []steer.ContentEntry {
	entries := make([]steer.ContentEntry, 0, t.used)
	for h, node := range t.all() {
		entries = append(entries, steer.NewContentEntry(h, node))
	}
	return entries
}
