package directory

import (
	"iter"
	"slices"
	"unsafe"

	"huecache/internal/address"
	"huecache/internal/policy/worth"
)

const (
	// reviewsPerTick and sweptPerTick bound the time for which titles hold up requests.
	reviewsPerTick, sweptPerTick = 256, 128
	// sweepEvery is the time after which all titles are reviewed, since their counts fade.
	sweepEvery = worth.Turnover / 8
	// resendFactor is how far a title's bytes must rise or fall before the controller hears of it.
	resendFactor = 2
	// titlesShare is the part of the directory's memory that titles may take beside it.
	titlesShare = 4
	// thresholdWeight is the weight of one lookup in a node's average threshold.
	thresholdWeight = 0.125
)

// title is what a home knows of a title, beyond the entries of its objects.
type title struct {
	// reported is the location that the controller has heard last.
	reported Location
	// parts are its objects, or a sample of them; see survey.sample.
	parts []part
	// cutoff is the priority that an object needs to join a full sample.
	cutoff float32
	// askers are the nodes at which a copy may have become worth keeping.
	askers []address.Node
	queued bool
}

type part struct {
	object uint64
	size   float32 // 0 until a node has said it
}

// titleBytes allows for the index, and for a few parts and nodes.
const titleBytes = int64(unsafe.Sizeof(title{})) + 256

// titles follows the busy titles of a home, and tells where they are.
type titles struct {
	*home
	located func(Location)

	all   []*title
	index map[address.Hash]int32
	// due lists the titles with news. The first unswept of all are due a review without any.
	due     []address.Hash
	unswept int
	sweptAt worth.Time
	// thresholds has the value at which each node keeps a new copy. Only a node that reports titles is in it.
	thresholds map[address.Node]float32
	scratch    survey
}

func newTitles(h *home, located func(Location)) *titles {
	if located == nil {
		located = func(Location) {}
	}
	return &titles{home: h, located: located, index: map[address.Hash]int32{}, thresholds: map[address.Node]float32{}}
}

func (ts *titles) find(hash address.Hash) *title {
	if i, ok := ts.index[hash]; ok {
		return ts.all[i]
	}
	return nil
}

// note takes news of an object at a node, with the object's size if that is known.
// It reports whether the size is still needed.
func (ts *titles) note(k Key, e *entry, node address.Node, size float32) (wantsSize bool) {
	if k.Title == 0 {
		return false
	}
	t := ts.find(k.Title)
	if t == nil {
		// Most single objects are asked for once, and most of the others are small.
		single := e.class > 0 && (size == 0 || size*recent(e) >= LeastBytes)
		if !k.Grouped && !single {
			return false
		}
		if int64(len(ts.all))*titleBytes >= ts.limit/titlesShare {
			ts.full()
			return false
		}
		t = &title{reported: Location{Title: k.Title}}
		ts.index[k.Title] = int32(len(ts.all))
		ts.all = append(ts.all, t)
	}
	if !t.queued {
		t.queued = true
		ts.due = append(ts.due, k.Title)
	}
	if !slices.Contains(t.askers, node) {
		t.askers = append(t.askers, node)
	}
	i := slices.IndexFunc(t.parts, func(p part) bool { return p.object == k.Object })
	if i < 0 {
		if len(t.parts) >= 2*sampledParts || priority(e) <= t.cutoff {
			return false
		}
		i = len(t.parts)
		t.parts = append(t.parts, part{object: k.Object})
	}
	t.parts[i].size = max(t.parts[i].size, size)
	return t.parts[i].size == 0
}

// noteSender notes a node that reports titles, and so tells at once when it loses a copy.
func (ts *titles) noteSender(node address.Node, k Key) {
	if _, known := ts.thresholds[node]; !known && k.Title != 0 {
		ts.thresholds[node] = 0
	}
}

// noteThreshold averages a node's threshold, which comes from a sample of its copies.
func (ts *titles) noteThreshold(node address.Node, threshold float32) {
	if average, known := ts.thresholds[node]; known {
		ts.thresholds[node] = average + thresholdWeight*(min(threshold, maxAmount)-average)
	}
}

// reviewAll is for a change that may touch any title.
func (ts *titles) reviewAll() { ts.unswept, ts.sweptAt = len(ts.all), ts.now() }

// Review tells of the titles whose location has changed. Call it after Due.
func (m *Member) Review() {
	ts := m.home.titles
	count := min(len(ts.due), reviewsPerTick)
	for _, hash := range ts.due[:count] {
		if t := ts.find(hash); t != nil {
			ts.review(t)
		}
	}
	ts.due = ts.due[count:]
	if ts.unswept == 0 && ts.now()-ts.sweptAt >= sweepEvery {
		ts.reviewAll()
	}
	ts.unswept = min(ts.unswept, len(ts.all))
	for range min(ts.unswept, sweptPerTick) {
		ts.unswept--
		if t := ts.all[ts.unswept]; !ts.review(t) {
			ts.drop(t)
		}
	}
}

// review reports whether a title is still worth following.
func (ts *titles) review(t *title) bool {
	s := ts.survey(t)
	next := Location{Title: t.reported.Title, Bytes: s.bytes}
	t.queued, t.askers = false, t.askers[:0]
	for i, role := range s.roles {
		id := ts.Peers[i].ID
		switch role {
		case Keeper:
			next.Keepers = append(next.Keepers, id)
		case WouldKeep:
			t.askers = append(t.askers, id)
			next.Local = append(next.Local, id)
		case HasCheaperSources:
			next.Local = append(next.Local, id)
		}
	}
	resized := next.Bytes > resendFactor*t.reported.Bytes || next.Bytes < t.reported.Bytes/resendFactor
	if !next.SteersLike(&t.reported) || resized && next.Keepers != nil {
		t.reported = next
		ts.located(next)
	}
	return next.Keepers != nil || s.bytes >= LeastBytes/fadedFactor || s.awaitsSize
}

// drop forgets a title that is not located.
func (ts *titles) drop(t *title) {
	i := ts.index[t.reported.Title]
	last := len(ts.all) - 1
	ts.index[ts.all[last].reported.Title] = i
	delete(ts.index, t.reported.Title)
	ts.all[i], ts.all[last] = ts.all[last], nil
	ts.all = ts.all[:last]
}

// Locations yields the located titles whose home the node is.
func (m *Member) Locations() iter.Seq[Location] {
	return func(yield func(Location) bool) {
		for _, t := range m.home.titles.all {
			if t.reported.Keepers != nil && !yield(t.reported) {
				return
			}
		}
	}
}
