package planning

import (
	"cmp"
	"math"
	"slices"
	"time"

	"huecache/internal/address"
)

// Record is one content.
type Record struct {
	address.Name
	// URL is one URL with the key; empty if it is the key itself.
	URL    string
	Size   int64
	Counts []Count // by rising node
	// OriginDelay is the measured delay of a miss, in ms; 0 if there is none.
	OriginDelay float32 `json:",omitempty"`
}

// Count is one node's requests, of which older ones weigh less.
type Count struct {
	Node     address.Node
	Requests float32
}

// Total sums the counts.
func (r *Record) Total() (total float64) {
	for _, c := range r.Counts {
		total += float64(c.Requests)
	}
	return total
}

// Location returns a URL of the content.
func (r *Record) Location() string { return cmp.Or(r.URL, r.Key) }

// entry is a record with its neighbours in the list of unplaced contents. Entry 0
// is that list's head, and a free entry has only its older link.
type entry struct {
	Record
	newer, older int32
	used, placed bool
	spared       uint8 // times since its last request
}

// allowance is the mean of the bytes that an unplaced content's names and counts
// may take, so that long URLs cannot fill the memory.
const allowance = 400

func (e *entry) bytes() int { return len(e.Key) + len(e.URL) + 8*len(e.Counts) }

// Table keeps the counts of all placed content (SCCN's CIT), and a bounded list of
// unplaced content, most recently requested first (its ICIT).
type Table struct {
	// Limit bounds the unplaced contents.
	Limit int

	index           map[address.Hash]int32
	entries         []entry
	free            int32
	unplaced, bytes int           // both of the list
	aged            time.Time     // when the counts were last aged
	covered         time.Duration // the time that they covered then
}

// NewTable returns a table that starts counting now.
func NewTable(limit int, now time.Time) *Table {
	return &Table{Limit: limit, index: map[address.Hash]int32{}, entries: make([]entry, 1), aged: now}
}

// Find returns a content's record, or nil, and whether it is placed. The record
// is valid until the table changes.
func (t *Table) Find(h address.Hash) (r *Record, placed bool) {
	if i := t.index[h]; i != 0 {
		return &t.entries[i].Record, t.entries[i].placed
	}
	return nil, false
}

// Len counts the contents.
func (t *Table) Len() (placed, unplaced int) { return len(t.index) - t.unplaced, t.unplaced }

// all yields the entries in use. The caller may remove them, but add none.
func (t *Table) all(yield func(int32, *entry) bool) {
	for i := range t.entries {
		if t.entries[i].used && !yield(int32(i), &t.entries[i]) {
			return
		}
	}
}

// link makes an unplaced entry the most recent, and unlink takes it off the list.
func (t *Table) link(i int32) {
	if e, head := &t.entries[i], &t.entries[0]; !e.placed {
		e.newer, e.older = 0, head.older
		t.entries[e.older].newer, head.older = i, i
		t.unplaced++
		t.bytes += e.bytes()
	}
}

func (t *Table) unlink(i int32) {
	if e := &t.entries[i]; !e.placed {
		t.entries[e.newer].older, t.entries[e.older].newer = e.older, e.newer
		t.unplaced -= 1
		t.bytes -= e.bytes()
	}
}

// insert leaves the entry unlinked.
func (t *Table) insert(r Record, placed bool) int32 {
	i := t.free
	if i == 0 {
		i = int32(len(t.entries))
		t.entries = append(t.entries, entry{})
	}
	t.free, t.entries[i], t.index[r.Hash] = t.entries[i].older, entry{Record: r, used: true, placed: placed}, i
	return i
}

func (t *Table) remove(i int32) {
	t.unlink(i)
	delete(t.index, t.entries[i].Hash)
	t.entries[i], t.free = entry{older: t.free}, i
}

// trim forgets the least recently requested. It spares a content once for each
// factor of four in its requests, so that a long tail cannot flush the popular.
func (t *Table) trim() {
	for t.unplaced > t.Limit || t.bytes/allowance > max(t.Limit, 1<<12) {
		i := t.entries[0].newer
		if e := &t.entries[i]; e.spared < 16 && e.Total() >= float64(uint64(4)<<(2*e.spared)) {
			e.spared++
			t.unlink(i)
			t.link(i)
		} else {
			t.remove(i)
		}
	}
}

// Add counts a node's requests, and reports whether the content is placed. Two keys
// with one hash share a record, as they share an address.
func (t *Table) Add(node address.Node, name address.Name, url string, size int64, requests float64) (placed bool) {
	i := t.index[name.Hash]
	if i != 0 {
		t.unlink(i)
	} else {
		i = t.insert(Record{Name: name}, false)
		if url != name.Key {
			t.entries[i].URL = url
		}
	}
	e := &t.entries[i]
	// One report sees only some members of a group, but all of a single object.
	if size > e.Size || size > 0 && e.URL == "" {
		e.Size = size
	}
	at := 0
	for at < len(e.Counts) && e.Counts[at].Node < node {
		at++
	}
	if at == len(e.Counts) || e.Counts[at].Node != node {
		e.Counts = slices.Insert(e.Counts, at, Count{Node: node})
	}
	e.Counts[at].Requests += float32(requests)
	placed, e.spared = e.placed, 0
	t.link(i)
	t.trim()
	return placed
}

// Bounds on what one measured delay does to a content's.
const (
	longestDelay = 60_000 // ms
	delayWeight  = 0.25
)

// Time takes a measured origin delay into a content's moving mean.
func (t *Table) Time(h address.Hash, ms float32) {
	if !(ms > 0 && ms <= longestDelay) {
		return
	}
	if r, _ := t.Find(h); r != nil {
		r.OriginDelay = (1-delayWeight)*cmp.Or(r.OriginDelay, ms) + delayWeight*ms
	}
}

// Raise scales a content's counts up until they sum to at least total.
func (t *Table) Raise(h address.Hash, total float64) {
	if r, _ := t.Find(h); r != nil && r.Total() > 0 {
		r.scale(max(1, total/r.Total()))
	}
}

func (r *Record) scale(factor float64) {
	for i := range r.Counts {
		r.Counts[i].Requests *= float32(factor)
	}
}

// SetPlaced moves contents between the two tables.
func (t *Table) SetPlaced(placed func(address.Hash) bool) {
	for i, e := range t.all {
		if placed(e.Hash) != e.placed {
			t.unlink(i)
			e.placed = !e.placed
			t.link(i)
		}
	}
	t.trim()
}

// Covered is how long a steady demand takes to make the present counts.
func (t *Table) Covered(now time.Time) time.Duration { return t.covered + max(0, now.Sub(t.aged)) }

// negligible is the count below which a node has lost interest.
const negligible = 0.01

// Age halves the counts for each halfLife since the last call.
func (t *Table) Age(now time.Time, halfLife time.Duration) {
	factor := math.Exp2(-float64(max(0, now.Sub(t.aged))) / float64(halfLife))
	t.covered = time.Duration(factor * float64(t.Covered(now)))
	t.aged = now
	for i, e := range t.all {
		before := e.bytes()
		e.scale(factor)
		e.Counts = slices.DeleteFunc(e.Counts, func(c Count) bool { return c.Requests < negligible })
		if e.placed {
			continue
		}
		t.bytes += e.bytes() - before
		if len(e.Counts) == 0 {
			t.remove(i)
		}
	}
}

// Snapshot is a table's stored form.
type Snapshot struct {
	// Records has the placed contents first, and then the others, most recent last.
	Records []Record
	Placed  int
	Covered time.Duration
}

// Snapshot copies the table.
func (t *Table) Snapshot(now time.Time) *Snapshot {
	chosen := make([]int32, 0, len(t.index))
	for i, e := range t.all {
		if e.placed {
			chosen = append(chosen, i)
		}
	}
	for i := t.entries[0].newer; i != 0; i = t.entries[i].newer {
		chosen = append(chosen, i)
	}
	return &Snapshot{t.copies(chosen), len(t.index) - t.unplaced, t.Covered(now)}
}

func (t *Table) copies(chosen []int32) []Record {
	records := make([]Record, len(chosen))
	total := 0
	for at, i := range chosen {
		records[at] = t.entries[i].Record
		total += len(t.entries[i].Counts)
	}
	counts := make([]Count, total)
	for at := range records {
		n := copy(counts, records[at].Counts)
		records[at].Counts, counts = counts[:n:n], counts[n:]
	}
	return records
}

// Restore makes a table of a snapshot, which it keeps. The time in between does
// not count: nobody was listening.
func Restore(s *Snapshot, limit int, now time.Time) *Table {
	t := NewTable(limit, now)
	t.covered = s.Covered
	for i, r := range s.Records {
		t.link(t.insert(r, i < s.Placed))
	}
	t.trim()
	return t
}

// Rename applies new key rules, merging the contents that now share a key.
// Those whose name changed are unplaced afterwards.
func (t *Table) Rename(namer *address.Namer) {
	var moved []Record
	for i, e := range t.all {
		if name, err := namer.Name(e.Location()); err == nil && name != e.Name {
			moved = append(moved, Record{Name: name, URL: e.Location(), Size: e.Size, Counts: e.Counts})
			t.remove(i)
		}
	}
	for _, r := range moved {
		for _, c := range r.Counts {
			t.Add(c.Node, r.Name, r.URL, r.Size, float64(c.Requests))
		}
	}
}

// Hottest returns copies of the n most requested contents.
func (t *Table) Hottest(n int) []Record { return t.copies(t.top(n, (*entry).Total)) }

// top returns the n entries with the highest scores above 0, the highest first.
func (t *Table) top(n int, score func(*entry) float64) []int32 {
	type ranked struct {
		score float64
		hash  address.Hash
		entry int32
	}
	compare := func(a, b ranked) int { return cmp.Or(cmp.Compare(b.score, a.score), cmp.Compare(a.hash, b.hash)) }
	var best []ranked
	var last ranked // of the best, at the latest cut
	cut := func() {
		slices.SortFunc(best, compare)
		if len(best) >= n {
			best, last = best[:n], best[n-1]
		}
	}
	for i, e := range t.all {
		if r := (ranked{score(e), e.Hash, i}); r.score > 0 && compare(r, last) < 0 {
			best = append(best, r)
			if len(best) == 2*n {
				cut()
			}
		}
	}
	cut()
	chosen := make([]int32, len(best))
	for at, r := range best {
		chosen[at] = r.entry
	}
	return chosen
}
