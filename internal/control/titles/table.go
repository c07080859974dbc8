// Package titles is the controller's knowledge of where the busy titles are, and how
// that becomes content entries. Homes report into a Table. A Steering follows the
// table for one switch, within a budget of entries and of writes, and a Feed follows
// it for one cache. The package has no I/O and no clock. Start with table.go.
package titles

import (
	"cmp"
	"slices"
	"sync"

	"huecache/internal/address"
	"huecache/internal/directory"
)

const (
	// journalSize is how many changes a follower may lag before it must read the whole table.
	journalSize = 1 << 18
	// victimSamples is the number of titles of which the smallest gives way where room is short.
	victimSamples = 8
	// displaceFactor is how many times the bytes of that title a newcomer must have.
	displaceFactor = 2
)

// Source is one session of a home. A home's next session reports all its titles anew.
type Source struct {
	Home    address.Node
	Session uint32
}

type record struct {
	directory.Location
	Source
}

// Table holds the located titles. It is safe for concurrent use.
type Table struct {
	mu sync.RWMutex
	// slices has the records of each part of the hash space, sorted by hash.
	slices [directory.Slices][]record
	count  int
	// journal has the hashes of the last changes. Change number n is at n % journalSize.
	journal []address.Hash
	changes uint64
	changed chan struct{}
}

// NewTable returns an empty table.
func NewTable() *Table { return &Table{changed: make(chan struct{})} }

// Len counts the titles.
func (t *Table) Len() int {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.count
}

// Changed returns a channel that closes at the next change.
func (t *Table) Changed() <-chan struct{} {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.changed
}

// Find returns a title's location. It has no keepers if the title is not located.
func (t *Table) Find(title address.Hash) directory.Location {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return *t.find(title)
}

var nowhere directory.Location

// find is for a caller that holds mu, and only reads the result.
func (t *Table) find(title address.Hash) *directory.Location {
	records := t.slices[directory.Slice(title)]
	if i, ok := search(records, title); ok {
		return &records[i].Location
	}
	return &nowhere
}

func search(records []record, title address.Hash) (int, bool) {
	low, high := 0, len(records)
	for low < high { // slices.BinarySearchFunc would copy each record that it compares
		if middle := (low + high) / 2; records[middle].Title < title {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low, low < len(records) && records[low].Title == title
}

// Report takes a home's news. A location without keepers withdraws its title. At the
// limit, a new title displaces a much smaller one, or else is left out.
func (t *Table) Report(from Source, locations []directory.Location, limit int) {
	t.change(func() {
		for _, l := range locations {
			records := t.slices[directory.Slice(l.Title)]
			switch i, known := search(records, l.Title); {
			case len(l.Keepers) == 0:
				// The title may have a new home, which has reported it already.
				if known && records[i].Home == from.Home {
					t.remove(l.Title)
				}
			case known:
				records[i] = record{l, from}
				t.log(l.Title)
			case t.count < limit || t.displace(&l):
				t.insert(record{l, from})
			}
		}
	})
}

// Withdraw removes the titles of some sources.
func (t *Table) Withdraw(gone func(Source) bool) {
	t.change(func() {
		for slice := range t.slices {
			t.slices[slice] = slices.DeleteFunc(t.slices[slice], func(r record) bool {
				if !gone(r.Source) {
					return false
				}
				t.count--
				t.log(r.Title)
				return true
			})
		}
	})
}

// Trim removes the smallest titles beyond a limit.
func (t *Table) Trim(limit int) {
	t.change(func() {
		if t.count <= limit {
			return
		}
		var all []directory.Location
		for _, records := range &t.slices {
			for _, r := range records {
				all = append(all, r.Location)
			}
		}
		slices.SortFunc(all, func(a, b directory.Location) int { return cmp.Compare(b.Bytes, a.Bytes) })
		for _, l := range all[limit:] {
			t.remove(l.Title)
		}
	})
}

// change runs f under the lock, and wakes the followers if it has changed anything.
func (t *Table) change(f func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	before := t.changes
	f()
	if t.changes != before {
		close(t.changed)
		t.changed = make(chan struct{})
	}
}

func (t *Table) log(title address.Hash) {
	if len(t.journal) < journalSize {
		t.journal = append(t.journal, title)
	} else {
		t.journal[t.changes%journalSize] = title
	}
	t.changes++
}

func (t *Table) insert(r record) {
	records := &t.slices[directory.Slice(r.Title)]
	i, _ := search(*records, r.Title)
	*records = slices.Insert(*records, i, r)
	t.count++
	t.log(r.Title)
}

func (t *Table) remove(title address.Hash) {
	records := &t.slices[directory.Slice(title)]
	i, _ := search(*records, title)
	*records = slices.Delete(*records, i, i+1)
	t.count--
	t.log(title)
}

// displace makes room for a newcomer, if it finds a much smaller title.
func (t *Table) displace(newcomer *directory.Location) bool {
	victim, found := smallest(newcomer, func(slice uint16, visit func(*directory.Location)) {
		for i := range t.slices[slice] {
			visit(&t.slices[slice][i].Location)
		}
	})
	if found {
		t.remove(victim)
	}
	return found
}

// smallest samples the titles that follow a newcomer in the hash space, and returns
// the smallest if the newcomer may displace it. each visits the candidates of a slice.
func smallest(
	newcomer *directory.Location, each func(slice uint16, visit func(*directory.Location)),
) (victim address.Hash, found bool) {
	least, seen := newcomer.Bytes/displaceFactor, 0
	for step := uint16(0); step < directory.Slices && seen < victimSamples; step++ {
		each((directory.Slice(newcomer.Title)+step)%directory.Slices, func(l *directory.Location) {
			seen++
			if l.Bytes < least {
				victim, least, found = l.Title, l.Bytes, true
			}
		})
	}
	return victim, found
}

// since visits the titles that have changed after change number seen, and returns the latest
// number. It reports false if the journal no longer has them all. The caller holds mu.
func (t *Table) since(seen uint64, visit func(address.Hash)) (latest uint64, complete bool) {
	if t.changes-seen > journalSize {
		return t.changes, false
	}
	for ; seen < t.changes; seen++ {
		visit(t.journal[seen%journalSize])
	}
	return t.changes, true
}
