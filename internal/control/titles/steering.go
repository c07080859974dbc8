package titles

import (
	"cmp"
	"math"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/directory"
)

const (
	// maxBacklog bounds the changes that wait for the budget of writes. A sweep finds the rest later.
	maxBacklog = 1 << 11
	// planShare is the part of a content table that titles leave free for the plan, up to planRoom entries.
	planShare, planRoom = 4, 10_000
)

// Content is what a switch's content table holds; see reconcile.Reconciler.
type Content interface {
	ContentLen() int
	ContentNode(address.Hash) address.Node
	// ContentIn returns the entries of one slice, sorted.
	ContentIn(slice uint16) []steer.ContentEntry
}

// Steering keeps one switch's content table on the plan and the located titles. Its methods
// return changes, in which AnyNode removes an entry. The caller must write them before its next call.
type Steering struct {
	table *Table
	have  Content
	size  int // of the content table

	vantage directory.Vantage
	planned []steer.ContentEntry

	seen    uint64 // changes of the table
	backlog []address.Hash
	// swept counts the slices that have been compared, and again asks for another sweep after this.
	swept int
	again bool
}

// NewSteering starts with a sweep, which compares all entries with the table.
func NewSteering(table *Table, have Content, size int) *Steering {
	table.mu.RLock()
	defer table.mu.RUnlock()
	return &Steering{table: table, have: have, size: size, seen: table.changes}
}

// Waiting counts the changes that wait for the budget of writes.
func (s *Steering) Waiting() int { return len(s.backlog) }

// Busy reports whether Next has work to do even if the table does not change.
func (s *Steering) Busy() bool { return len(s.backlog) > 0 || s.swept < directory.Slices || s.again }

// Follow takes up a switch's costs and the plan's entries, which are sorted. It returns
// the changes that the plan makes. They are outside the budget of writes.
func (s *Steering) Follow(v directory.Vantage, planned []steer.ContentEntry) []steer.ContentEntry {
	s.again = s.again || s.swept > 0 && !sameCosts(s.vantage, v)
	var touched []address.Hash
	for _, e := range slices.Concat(s.planned, planned) {
		touched = append(touched, e.Hash())
	}
	s.vantage, s.planned = v, planned
	s.table.mu.RLock()
	defer s.table.mu.RUnlock()
	changes, _ := s.fit(s.differences(touched), math.MaxInt)
	return changes
}

func sameCosts(a, b directory.Vantage) bool {
	if a.Self != b.Self || a.Origin != b.Origin {
		return false
	}
	for node := range address.MaxNode + 1 {
		if a.Cost(node) != b.Cost(node) {
			return false
		}
	}
	return true
}

// Next returns at most so many changes. Stale entries go first, and then the titles with most bytes.
func (s *Steering) Next(budget int) []steer.ContentEntry {
	s.table.mu.RLock()
	defer s.table.mu.RUnlock()
	var complete bool
	s.seen, complete = s.table.since(s.seen, func(title address.Hash) { s.backlog = append(s.backlog, title) })
	s.again = s.again || !complete
	s.sweep()
	changes, left := s.fit(s.differences(s.backlog), budget)
	s.again = s.again || len(left) > maxBacklog
	s.backlog = make([]address.Hash, min(len(left), maxBacklog))
	for i := range s.backlog {
		s.backlog[i] = left[i].Hash()
	}
	return changes
}

// sweep adds the differences in the next slices to the backlog, while that has room.
func (s *Steering) sweep() {
	if s.swept == directory.Slices && s.again {
		s.swept, s.again = 0, false
	}
	for read := 0; s.swept < directory.Slices && read < sweepStep && len(s.backlog) < maxBacklog/2; s.swept++ {
		records, entries := s.table.slices[s.swept], s.have.ContentIn(uint16(s.swept))
		read += len(records) + len(entries)
		for len(records)+len(entries) > 0 {
			location, title, node := &nowhere, address.MaxHash+1, address.AnyNode
			if len(records) > 0 {
				title = records[0].Title
			}
			if len(entries) > 0 && entries[0].Hash() <= title {
				title, node, entries = entries[0].Hash(), entries[0].Node(), entries[1:]
			}
			if len(records) > 0 && records[0].Title == title {
				location, records = &records[0].Location, records[1:]
			}
			if s.vantage.Entry(location, s.plannedNode(title)) != node {
				s.backlog = append(s.backlog, title)
			}
		}
	}
}

func (s *Steering) plannedNode(title address.Hash) address.Node {
	return (&steer.Tables{Content: s.planned}).ContentNode(title)
}

// difference is an entry that the switch should have and lacks, or with AnyNode one that it should lose.
type difference struct {
	steer.ContentEntry
	inserts bool
	// urgency is a new entry's bytes, and infinite for an entry that is wrong or is the plan's.
	urgency float64
}

// differences returns what is wrong with the entries of some titles, the most urgent first. It sorts the titles.
func (s *Steering) differences(titles []address.Hash) (found []difference) {
	slices.Sort(titles)
	for _, title := range slices.Compact(titles) {
		location, planned := s.table.find(title), s.plannedNode(title)
		have, want := s.have.ContentNode(title), s.vantage.Entry(location, planned)
		if have == want {
			continue
		}
		d := difference{steer.NewContentEntry(title, want), have == address.AnyNode, math.Inf(1)}
		if d.inserts && planned == address.AnyNode {
			d.urgency = float64(location.Bytes)
		}
		found = append(found, d)
	}
	slices.SortStableFunc(found, func(a, b difference) int { return cmp.Compare(b.urgency, a.urgency) })
	return found
}

// fit turns differences into changes until the budget is spent, and returns the rest.
// An entry that finds no room is left out until its title changes again.
func (s *Steering) fit(differences []difference, budget int) (changes []steer.ContentEntry, left []difference) {
	entries := s.have.ContentLen()
	touched := make(map[address.Hash]bool, len(differences))
	for _, d := range differences {
		touched[d.Hash()] = true
	}
	for i, d := range differences {
		room := s.size
		if !math.IsInf(d.urgency, 1) {
			room -= min(s.size/planShare, planRoom)
		}
		displaces := d.inserts && entries >= room
		if len(changes) >= budget || displaces && len(changes) >= budget-1 {
			return changes, differences[i:]
		}
		switch {
		case displaces:
			victim, found := s.victim(d, touched)
			if !found {
				continue
			}
			touched[victim] = true
			changes = append(changes, steer.NewContentEntry(victim, address.AnyNode))
		case d.inserts:
			entries++
		case d.Node() == address.AnyNode:
			entries--
		}
		changes = append(changes, d.ContentEntry)
	}
	return changes, nil
}

// victim finds a much smaller title whose entry may go for a new one.
func (s *Steering) victim(d difference, touched map[address.Hash]bool) (address.Hash, bool) {
	newcomer := directory.Location{Title: d.Hash(), Bytes: float32(d.urgency)}
	return smallest(&newcomer, func(slice uint16, visit func(*directory.Location)) {
		for _, e := range s.have.ContentIn(slice) {
			if !touched[e.Hash()] && s.plannedNode(e.Hash()) == address.AnyNode {
				visit(&directory.Location{Title: e.Hash(), Bytes: s.table.find(e.Hash()).Bytes})
			}
		}
	})
}
