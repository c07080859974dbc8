//go:build linux

package xdp

import (
	"fmt"
	"iter"
	"sync/atomic"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// The slot format of bpf/src/probe.h.
const (
	overflow = 1 << 12
	probes   = 64
)

// hashTable edits one of the program's tables of hashes in place. Entries never
// move, and each change is one store, so packets need no lock.
type hashTable struct {
	buckets []bucket
	seed    uint64
	shift   int
	used    int
	// passing counts the entries that overflowed past each bucket.
	passing map[int]int
}

func openHashTable(buckets []bucket, seed uint64, shift int) *hashTable {
	t := &hashTable{buckets: buckets, seed: seed, shift: shift, passing: map[int]int{}}
	for b := range buckets {
		for _, slot := range &buckets[b] {
			if hash := slot >> shift; hash != 0 {
				t.used++
				t.pass(address.Hash(hash), b, 1)
			}
		}
	}
	return t
}

func homeOf(h address.Hash, seed uint64, buckets int) int {
	x := uint64(h) * seed
	return int((x ^ x>>32) * 0x9e3779b97f4a7c15 >> 32 * uint64(buckets) >> 32)
}

func (t *hashTable) home(h address.Hash) int { return homeOf(h, t.seed, len(t.buckets)) }
func (t *hashTable) next(b int) int          { return (b + 1) % len(t.buckets) }

// pass counts an entry in bucket `at` in or out of the buckets before it.
func (t *hashTable) pass(h address.Hash, at, change int) {
	for b := t.home(h); b != at; b = t.next(b) {
		t.passing[b] += change
		if t.passing[b] == 0 {
			delete(t.passing, b)
		}
		t.buckets[b].setOverflow(t.passing[b] > 0)
	}
}

func (b *bucket) setOverflow(set bool) {
	if set {
		atomic.OrUint64(&b[0], overflow)
	} else {
		atomic.AndUint64(&b[0], ^uint64(overflow))
	}
}

// slotOf returns the slot of a hash, or with 0 a free one.
func (b *bucket) slotOf(h address.Hash, shift int) *uint64 {
	for i := range b {
		if b[i]>>shift == uint64(h) {
			return &b[i]
		}
	}
	return nil
}

func store(slot *uint64, entry uint64) { atomic.StoreUint64(slot, *slot&overflow|entry) }

// find returns the slot that holds `held` in the probe sequence of h: h's own
// entry, or with 0 a free slot.
func (t *hashTable) find(h, held address.Hash) (int, *uint64) {
	b := t.home(h)
	for probe := 0; probe < probes && h != 0; probe++ {
		if slot := t.buckets[b].slotOf(held, t.shift); slot != nil {
			return b, slot
		}
		if held != 0 && t.buckets[b][0]&overflow == 0 {
			break
		}
		b = t.next(b)
	}
	return 0, nil
}

// valueOf returns a slot's flags and node.
func (t *hashTable) valueOf(slot uint64) address.Node {
	return address.Node(slot & (1<<t.shift - 1) &^ overflow)
}

// get returns 0 for a hash without an entry.
func (t *hashTable) get(h address.Hash) address.Node {
	if _, slot := t.find(h, h); slot != nil {
		return t.valueOf(*slot)
	}
	return 0
}

// set removes the entry if the value is 0.
func (t *hashTable) set(h address.Hash, value address.Node) error {
	b, slot := t.find(h, h)
	switch {
	case value == 0 && slot == nil:
		return nil
	case value == 0:
		store(slot, 0)
		t.used--
		t.pass(h, b, -1)
		return nil
	case slot == nil:
		b, slot = t.find(h, 0)
		if slot == nil {
			return fmt.Errorf("%w: %d buckets in a row are full", steer.ErrFull, probes)
		}
		t.used++
		t.pass(h, b, 1)
	}
	store(slot, uint64(h)<<t.shift|uint64(value))
	return nil
}

// all allows the table to change meanwhile.
func (t *hashTable) all() iter.Seq2[address.Hash, address.Node] {
	return func(yield func(address.Hash, address.Node) bool) {
		for b, left := 0, t.used; b < len(t.buckets) && left > 0; b++ {
			for _, slot := range &t.buckets[b] {
				if hash := slot >> t.shift; hash != 0 {
					left--
					if !yield(address.Hash(hash), t.valueOf(slot)) {
						return
					}
				}
			}
		}
	}
}

// collect needs no lock against writes. It has every entry that none of them touches.
func (t *hashTable) collect() map[address.Hash]address.Node {
	entries := map[address.Hash]address.Node{}
	for b := range t.buckets {
		for i := range slots {
			slot := atomic.LoadUint64(&t.buckets[b][i])
			if hash := slot >> t.shift; hash != 0 {
				entries[address.Hash(hash)] = t.valueOf(slot)
			}
		}
	}
	return entries
}
