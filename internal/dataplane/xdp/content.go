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

	inHotTable   = 1
	inTable      = 2
	nextHotTable = 4
)

// contentTable is the content table with its copy in derived.HotTable. Packets read the
// table for a content that was written since the hot table was made.
type contentTable struct {
	*hashTable
	derived *derived
	filter  *movingFilter
	// lock guards all but the last two fields, which belong to refreshHotTable.
	lock sync.Locker
	// writes are those that the hot table lacks, in order. Each holds its bit in the filter.
	writes []steer.ContentEntry

	// entries has the entries while they fit the hot table, since a scan of the table is slow.
	entries   map[address.Hash]address.Node
	refreshed bool
}

func openContent(table *hashTable, filter *movingFilter, lock sync.Locker) *contentTable {
	t := &contentTable{hashTable: table, derived: filter.derived, filter: filter, lock: lock}
	t.useTable()
	return t
}

func (t *contentTable) set(h address.Hash, node address.Node) error {
	if t.derived.ContentSource&(inHotTable|inTable) == 0 {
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
	atomic.StoreUint32(&t.derived.ContentSource, t.derived.ContentSource&^(inHotTable|inTable)+nextHotTable|source)
}

func (t *contentTable) useTable() { t.setSource(inTable * uint32(bit(t.used > 0))) }

// refreshHotTable rebuilds the hot table. That takes tens of milliseconds, so it takes the
// lock only for moments, and writes go on meanwhile. One call runs at a time.
func (t *contentTable) refreshHotTable() {
	t.lock.Lock()
	writes, fits := t.writes, t.used <= hotEntries
	t.writes = nil
	t.lock.Unlock()
	if t.refreshed && len(writes) == 0 {
		return
	}
	t.refreshed = true
	t.updateEntries(writes, fits)
	var rebuilt *perfectHash
	if len(t.entries) > 0 && len(t.entries) <= hotEntries {
		rebuilt = newPerfectHash(t.entries)
	}

	// Packets read the table while the hot table is rewritten.
	t.lock.Lock()
	t.useTable()
	t.lock.Unlock()
	if rebuilt != nil {
		t.derived.HotShape, t.derived.HotTable = rebuilt.hotShape, rebuilt.hotTable
	}
	t.lock.Lock()
	defer t.lock.Unlock()
	if rebuilt != nil {
		t.setSource(inHotTable)
	}
	pause := pauses(t.lock)
	for _, w := range writes {
		t.filter.release(w.Hash())
		pause()
	}
}

func (t *contentTable) updateEntries(writes []steer.ContentEntry, fits bool) {
	switch {
	case !fits:
		t.entries = nil
	case t.entries == nil:
		// It may see later writes too. Those hold their bits until the next refresh.
		t.entries = t.collect()
	default:
		for _, w := range writes {
			if w.Node() == 0 {
				delete(t.entries, w.Hash())
			} else {
				t.entries[w.Hash()] = w.Node()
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
