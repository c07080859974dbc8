//go:build linux

package xdp

import (
	"cmp"
	"math/bits"
	"math/rand/v2"
	"slices"

	"huecache/internal/address"
)

// filterBits is the low part of a group's word, as in bpf/src/content.h.
const filterBits = 16

const (
	// One slot in 16 is spare, or the last groups would take long to place.
	entriesPerSpare = 15
	hotEntries      = 120_000
	entriesPerGroup = 4
	// hotSeeds is how many seeds are tried. Few fail, and only for hashes in a pattern.
	hotSeeds = 8
)

// perfectHash is a hot table that is not in use yet.
type perfectHash struct {
	hotShape
	hotTable
}

// newPerfectHash returns a perfect hash of up to hotEntries entries, or nil if it finds none.
func newPerfectHash(entries map[address.Hash]address.Node) *perfectHash {
	for range hotSeeds {
		f := &perfectHash{hotShape: hotShape{
			Seed:       rand.Uint64() | 1,
			GroupShift: uint32(63 - bits.Len(uint(len(entries)-1)/entriesPerGroup/2)),
			SlotsUsed:  uint32(len(entries) + len(entries)/entriesPerSpare + slots),
		}}
		if f.fill(entries) {
			return f
		}
	}
	return nil
}

// fill places the largest groups first, while most slots are free.
func (f *perfectHash) fill(entries map[address.Hash]address.Node) bool {
	type group struct {
		word    *uint32
		entries []uint64
	}
	groups := make([]group, 1<<(64-f.GroupShift))
	for h, node := range entries {
		i := uint64(h) * f.Seed >> f.GroupShift
		f.Groups[i] |= 1 << (h % filterBits)
		groups[i] = group{&f.Groups[i], append(groups[i].entries, uint64(h)<<contentShift|uint64(node))}
	}
	slices.SortFunc(groups, func(a, b group) int { return cmp.Compare(len(b.entries), len(a.entries)) })
	for _, g := range groups {
		for g.word != nil && !f.place(g.entries, *g.word) {
			*g.word += 1 << filterBits
			if *g.word>>filterBits == 0 {
				return false
			}
		}
	}
	return true
}

// place takes all of a group's slots, or none.
func (f *perfectHash) place(entries []uint64, word uint32) bool {
	for i, entry := range entries {
		if slot := f.slotOf(entry, word); *slot == 0 {
			*slot = entry
			continue
		}
		for _, placed := range entries[:i] {
			*f.slotOf(placed, word) = 0
		}
		return false
	}
	return true
}

func (f *perfectHash) slotOf(entry uint64, word uint32) *uint64 {
	return &f.Slots[entry>>contentShift*f.Seed*uint64(word)>>32*uint64(f.SlotsUsed)>>32]
}
