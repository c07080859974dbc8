package purgelog

import (
	"container/list"
	"iter"
	"slices"
)

const (
	// MaxBatch bounds the fingerprints of one entry.
	MaxBatch = 4096
	// fingerprintBytes is the length of a Fingerprint.
	fingerprintBytes = 16
	// unmerged is how many of an author's latest batches stay as they are. A copy that is only
	// a moment behind must not be sent old invalidations with the new.
	unmerged = 64
)

// Fingerprint stands for a key; see object.Fingerprint.
type Fingerprint = [fingerprintBytes]byte

// NewBatch returns the entry that invalidates the keys with some fingerprints.
func NewBatch(fingerprints []Fingerprint) Entry {
	e := Entry{Unsafe: true}
	for _, f := range fingerprints {
		e.Batch = append(e.Batch, f[:]...)
	}
	return e
}

// Fingerprints yields those of a batch.
func (e Entry) Fingerprints() iter.Seq[Fingerprint] {
	return func(yield func(Fingerprint) bool) {
		for f := range slices.Chunk(e.Batch, fingerprintBytes) {
			if len(f) == fingerprintBytes && !yield(Fingerprint(f)) {
				return
			}
		}
	}
}

// mergeBatches moves the fingerprints of an author's older batches into later ones, and leaves out
// those that a later one has anyway. A copy that lacks the older batch lacks the later too.
func (l *Log) mergeBatches(h *history) {
	var batches []*list.Element // the latest first
	for e := h.entries.Back(); e != nil; e = e.Prev() {
		if e.Value.(kept).Batch != nil {
			batches = append(batches, e)
		}
	}
	seen := map[Fingerprint]bool{}
	var into *list.Element
	for _, element := range batches[min(len(batches), unmerged):] {
		var unseen []byte
		for f := range element.Value.(kept).Fingerprints() {
			if !seen[f] {
				seen[f] = true
				unseen = append(unseen, f[:]...)
			}
		}
		if into != nil && len(into.Value.(kept).Batch)+len(unseen) <= MaxBatch*fingerprintBytes {
			l.setBatch(into, append(into.Value.(kept).Batch, unseen...))
			l.remove(h, element)
		} else if unseen == nil {
			l.remove(h, element)
		} else {
			l.setBatch(element, unseen) // a slice of its own, which no message shares
			into = element
		}
	}
}

func (l *Log) setBatch(element *list.Element, batch []byte) {
	e := element.Value.(kept)
	l.bytes += len(batch) - len(e.Batch)
	e.Batch = batch
	element.Value = e
}

// withoutBatches returns runs for a release that knows none. It is told that they are lost,
// and so revalidates its store.
func withoutBatches(runs []Run) []Run {
	for i := range runs {
		run := &runs[i]
		for _, e := range run.Entries {
			if e.Batch != nil {
				run.Lost = max(run.Lost, e.Number)
			}
		}
		run.Entries = slices.DeleteFunc(run.Entries, func(e Entry) bool { return e.Batch != nil })
	}
	return runs
}
