//go:build linux

package xdp

import (
	"sync/atomic"

	"huecache/internal/address"
)

// movingFilter keeps derived.Moving, whose bits send packets past the hot table. A content
// holds its bit while it is changing, and from a write until the hot table has that write.
type movingFilter struct {
	derived *derived
	holders []uint32
	held    int
}

func newMovingFilter(derived *derived) *movingFilter {
	return &movingFilter{derived: derived, holders: make([]uint32, movingBits)}
}

func (f *movingFilter) hold(h address.Hash) {
	index := h % movingBits
	f.holders[index]++
	f.held++
	if f.holders[index] == 1 {
		atomic.OrUint64(&f.derived.Moving[index/64], 1<<(index%64))
	}
	if f.held == 1 {
		atomic.StoreUint32(&f.derived.AnyMoving, 1)
	}
}

func (f *movingFilter) release(h address.Hash) {
	index := h % movingBits
	f.holders[index]--
	f.held--
	if f.holders[index] == 0 {
		atomic.AndUint64(&f.derived.Moving[index/64], ^uint64(1<<(index%64)))
	}
	if f.held == 0 {
		atomic.StoreUint32(&f.derived.AnyMoving, 0)
	}
}

// The word format of derived.Recent, as in bpf/src/moves.h.
const (
	recentBeforeShift = 12
	recentMoved       = 1 << 24
	recentKeyShift    = 25
)

// recentSlot returns a content's slot in derived.Recent, or else a free one, or nil.
func (d *derived) recentSlot(h address.Hash) (slot *uint64) {
	set := &d.Recent[h%(1<<recentBits)]
	for i, word := range set {
		switch {
		case word == 0:
			slot = &set[i]
		case word>>recentKeyShift == uint64(h>>recentBits):
			return &set[i]
		}
	}
	return slot
}

// rememberMove copies a change to where its packets find it fastest, if there is room.
func (d *derived) rememberMove(h address.Hash, before, now address.Node) {
	if slot := d.recentSlot(h); slot != nil {
		key := uint64(h>>recentBits) << recentKeyShift
		atomic.StoreUint64(slot, key|recentMoved|uint64(before)<<recentBeforeShift|uint64(now))
	}
}

func (d *derived) forgetMove(h address.Hash) {
	if slot := d.recentSlot(h); slot != nil && *slot != 0 {
		atomic.StoreUint64(slot, 0)
	}
}
