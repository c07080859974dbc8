// Package purgelog is the network's record of purges. Each run of a node is an author,
// which numbers the purges that it takes. Every node and the controller keep a copy of
// the log, and any two copies can bring each other up to date, so none is special.
// Start with log.go.
package purgelog

import (
	"container/list"
	"maps"
	"slices"
	"sync"

	"huecache/internal/address"
)

const (
	// MaxBytes bounds a log. Its oldest entries make room.
	MaxBytes = 8 << 20
	// trimmedBytes is what is left when they have, so that this happens seldom.
	trimmedBytes = MaxBytes / 8 * 7
	// MessageBytes bounds the entries of one Message, well below gRPC's limit.
	MessageBytes = 1 << 20
	// entryBytes is what an entry counts for, besides its key.
	entryBytes = 96
)

// Author is drawn at random when a node starts, so that a lost, restored or cloned
// disk never leads to a number being used twice.
type Author uint64

// Vector holds the last number of each author, up to which nothing is missing.
type Vector map[Author]uint64

// Covers reports whether v has all that another has.
func (v Vector) Covers(other Vector) bool {
	for author, number := range other {
		if v[author] < number {
			return false
		}
	}
	return true
}

// Entry is one purge.
type Entry struct {
	Number uint64 `json:"n"`
	Key    []byte `json:"key"` // a URL need not be UTF-8
	Prefix bool   `json:"prefix,omitempty"`
	// Unsafe marks an invalidation by a client's unsafe method. It may reach the disks later.
	Unsafe bool `json:"unsafe,omitempty"`
	// Node has taken it at a Unix time, and owes it to the nodes that keep no log. It is 0 if one of those has.
	Node address.Node `json:"node,omitempty"`
	Time int64        `json:"time"`
	// Batch has the fingerprints of invalidations, in place of a Key.
	Batch []byte `json:"batch,omitempty"`
	// Relay asks the other nodes to pass a batch on, since its author cannot reach them all.
	Relay bool `json:"relay,omitempty"`
}

// Run is an author's entries above After, up to Through. A number is missing if a later
// entry purges the same, or if it is at most Lost and has been dropped for room.
type Run struct {
	Author  Author  `json:"author"`
	After   uint64  `json:"after"`
	Through uint64  `json:"through"`
	Lost    uint64  `json:"lost,omitempty"`
	Entries []Entry `json:"entries"`
}

// Log is one copy. Its zero value is empty, and it is safe for concurrent use.
type Log struct {
	mu       sync.Mutex
	authors  map[Author]*history
	bytes    int
	arrivals uint64
}

type history struct {
	through, lost uint64
	relayed       uint64    // the last number that is not left to its author
	entries       list.List // of kept, by number
	latest        map[subject]*list.Element
}

type kept struct {
	Entry
	arrival uint64
}

type subject struct {
	key            string
	prefix, unsafe bool
}

func (e Entry) subject() subject { return subject{string(e.Key), e.Prefix, e.Unsafe} }

func (e Entry) size() int { return entryBytes + len(e.Key) + len(e.Batch) }

// Have returns what the log has.
func (l *Log) Have() Vector {
	l.mu.Lock()
	defer l.mu.Unlock()
	have := make(Vector, len(l.authors))
	for author, h := range l.authors {
		have[author] = h.through
	}
	return have
}

// ToRelay returns the part of Have that a node passes on without being asked.
func (l *Log) ToRelay() Vector {
	l.mu.Lock()
	defer l.mu.Unlock()
	relayed := make(Vector, len(l.authors))
	for author, h := range l.authors {
		relayed[author] = h.relayed
	}
	return relayed
}

// Append gives an entry its author's next number, and returns that.
func (l *Log) Append(author Author, e Entry) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.history(author)
	h.through++
	e.Number = h.through
	l.add(h, e)
	return e.Number
}

// Since returns what a copy with a vector lacks, up to about so many bytes.
func (l *Log) Since(have Vector, limit int) (runs []Run) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, author := range slices.Sorted(maps.Keys(l.authors)) {
		h := l.authors[author]
		run := Run{Author: author, After: have[author], Through: h.through, Lost: h.lost}
		if run.After >= run.Through {
			continue
		}
		var first *list.Element
		for e := h.entries.Back(); e != nil && e.Value.(kept).Number > run.After; e = e.Prev() {
			first = e
		}
		for e := first; e != nil; e = e.Next() {
			entry := e.Value.(kept).Entry
			run.Entries = append(run.Entries, entry)
			limit -= entry.size()
			if limit <= 0 && e.Next() != nil {
				run.Through = entry.Number
				break
			}
		}
		runs = append(runs, run)
		if limit <= 0 {
			break
		}
	}
	return runs
}

// News returns the runs that add to the log, each cut down to what it adds. gap says
// that some of what the log lacks has been dropped, and cannot be learnt.
func (l *Log) News(runs []Run) (news []Run, gap bool) {
	have := l.Have()
	for _, run := range runs {
		has := have[run.Author]
		if has < run.After || has >= run.Through {
			continue
		}
		run.After, gap = has, gap || run.Lost > has
		run.Entries = slices.DeleteFunc(slices.Clone(run.Entries), func(e Entry) bool { return e.Number <= has })
		news, have[run.Author] = append(news, run), run.Through
	}
	return news, gap
}

// Merge adds runs, but for any that would leave a hole.
func (l *Log) Merge(runs []Run) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, run := range runs {
		if known := l.authors[run.Author]; run.After > 0 && (known == nil || known.through < run.After) {
			continue
		}
		h := l.history(run.Author)
		if run.Lost > h.through {
			h.lost = run.Lost
		}
		for _, e := range run.Entries {
			if e.Number > h.through && e.Number <= run.Through {
				h.through = e.Number
				l.add(h, e)
			}
		}
		h.through = max(h.through, run.Through)
	}
}

func (l *Log) history(author Author) *history {
	if l.authors == nil {
		l.authors = map[Author]*history{}
	}
	if l.authors[author] == nil {
		l.authors[author] = &history{latest: map[subject]*list.Element{}}
	}
	return l.authors[author]
}

func (l *Log) add(h *history, e Entry) {
	l.arrivals++
	element := h.entries.PushBack(kept{e, l.arrivals})
	l.bytes += e.size()
	if e.Batch == nil || e.Relay {
		h.relayed = e.Number
	}
	if e.Batch == nil {
		if earlier := h.latest[e.subject()]; earlier != nil {
			l.remove(h, earlier)
		}
		h.latest[e.subject()] = element
	}
	if l.bytes > MaxBytes {
		l.trim()
	}
}

func (l *Log) trim() {
	for _, h := range l.authors {
		l.mergeBatches(h)
	}
	for l.bytes > trimmedBytes {
		oldest := l.oldest()
		dropped := l.remove(oldest, oldest.entries.Front())
		oldest.lost = max(oldest.lost, dropped.Number)
	}
}

func (l *Log) remove(h *history, element *list.Element) Entry {
	e := h.entries.Remove(element).(kept).Entry
	if e.Batch == nil {
		delete(h.latest, e.subject())
	}
	l.bytes -= e.size()
	return e
}

func (l *Log) oldest() (oldest *history) {
	arrival := func(h *history) uint64 { return h.entries.Front().Value.(kept).arrival }
	for _, h := range l.authors {
		if h.entries.Len() > 0 && (oldest == nil || arrival(h) < arrival(oldest)) {
			oldest = h
		}
	}
	return oldest
}
