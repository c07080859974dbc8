package cooperate

import (
	"maps"
	"slices"
	"sync"

	"huecache/internal/cache/object"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/store"
	"huecache/internal/directory"
	"huecache/internal/policy/worth"
)

// placementBatch is the copies that a new plan is applied to at a time. Lookups go on between batches.
const placementBatch = 1024

// eviction is the store's policy. The directory values whole objects, so all the
// records of one, its head, variants and chunks, are one copy and leave together.
type eviction struct {
	lookups *lookups

	// mu guards all below, and is held whenever copies are added, removed or reordered.
	// The store takes it under its own lock, and it is taken before the lookups' mu.
	mu sync.Mutex
	// parts has the keys of each object's records, unless its only record has its own key.
	parts map[uint64]map[uint64]bool
	// victims are the records that the current call has evicted.
	victims []uint64
}

func newEviction() *eviction { return &eviction{parts: map[uint64]map[uint64]bool{}} }

// begin starts one of the store's calls, and returns the member that it may use until end.
func (e *eviction) begin() *directory.Member {
	e.mu.Lock()
	e.victims = e.victims[:0]
	e.lookups.mu.Lock()
	return e.lookups.member
}

func (e *eviction) end() {
	e.lookups.mu.Unlock()
	e.mu.Unlock()
}

// evicted is called by the member, between begin and end.
func (e *eviction) evicted(c worth.Copy) {
	keys, several := e.parts[c.Object]
	if !several {
		e.victims = append(e.victims, c.Object)
		return
	}
	e.victims = slices.AppendSeq(e.victims, maps.Keys(keys))
	delete(e.parts, c.Object)
}

// placed reports whether the plan wants the content with a label at this node.
func (e *eviction) placed(label uint64) bool {
	return e.lookups.network.Load().Keeps(object.NameOf(store.Label(label)))
}

// follow marks the copies that a new plan places here, and no others.
func (e *eviction) follow(before, next *peers.Network) {
	if maps.Equal(before.Placed, next.Placed) {
		return
	}
	e.mu.Lock() // keeps the copies in their order between the batches
	defer e.mu.Unlock()
	for first, more := 0, true; more; first += placementBatch {
		more = e.placeBatch(first)
	}
}

// placeBatch reports whether copies are left after the batch that begins at an index.
func (e *eviction) placeBatch(first int) (more bool) {
	e.lookups.mu.Lock()
	defer e.lookups.mu.Unlock()
	m := e.lookups.member
	end := min(first+placementBatch, m.Copies.Len())
	for i := first; i < end; i++ {
		c, _ := m.Copies.At(i, m.Now())
		if placed := e.placed(c.Label); placed != c.Placed {
			m.Copies.Relabel(c.Object, c.Label, placed)
		}
	}
	return end < m.Copies.Len()
}

// add offers a record: its object's first through admit, and any other as growth.
func (e *eviction) add(m *directory.Member, x store.Resident, admit func(worth.Copy) bool) bool {
	first := !m.Copies.Has(x.Object)
	var kept bool
	if first {
		label := uint64(x.Label &^ store.Mark)
		kept = admit(worth.Copy{Object: x.Object, Label: label, Size: x.Size, Placed: e.placed(label)})
	} else {
		kept = m.Copies.Grow(x.Object, x.Size, m.Now())
	}
	switch {
	case !kept:
	case e.parts[x.Object] != nil:
		e.parts[x.Object][x.Key] = true
	case !first:
		e.parts[x.Object] = map[uint64]bool{x.Object: true, x.Key: true}
	case x.Key != x.Object:
		e.parts[x.Object] = map[uint64]bool{x.Key: true}
	}
	return kept
}

func (e *eviction) remove(m *directory.Member, x store.Resident) {
	keys, several := e.parts[x.Object]
	known := keys[x.Key] || !several && x.Key == x.Object
	switch {
	case !known:
	case len(keys) > 1:
		delete(keys, x.Key)
		m.Copies.Grow(x.Object, -x.Size, m.Now())
	default:
		delete(e.parts, x.Object)
		m.Remove(x.Object)
	}
}

// Admit implements store.Policy.
func (e *eviction) Admit(x store.Resident) ([]uint64, bool) {
	m := e.begin()
	defer e.end()
	kept := e.add(m, x, m.Offer)
	return e.victims, kept
}

// Restore implements store.Policy.
func (e *eviction) Restore(x store.Resident) []uint64 {
	m := e.begin()
	defer e.end()
	kept := e.add(m, x, m.Restore)
	if !kept {
		e.victims = append(e.victims, x.Key)
	}
	return e.victims
}

// Touch does nothing: requests are counted where it is known whose they are.
func (e *eviction) Touch(_, _ uint64) {}

// Retag implements store.Policy.
func (e *eviction) Retag(x store.Resident, former store.Tag) {
	m := e.begin()
	defer e.end()
	if x.Object != former.Object {
		// It takes the room that it gives up, so nothing is evicted or refused.
		e.remove(m, store.Resident{Key: x.Key, Size: x.Size, Tag: former})
		e.add(m, x, m.Restore)
	} else if m.Copies.Has(x.Object) {
		label := uint64(x.Label &^ store.Mark)
		m.Copies.Relabel(x.Object, label, e.placed(label))
	}
}

// Remove implements store.Policy.
func (e *eviction) Remove(x store.Resident) {
	m := e.begin()
	defer e.end()
	e.remove(m, x)
}

// Resize implements store.Policy.
func (e *eviction) Resize(capacity int64) []uint64 {
	m := e.begin()
	defer e.end()
	m.Copies.SetCapacity(capacity, m.Now())
	return e.victims
}
