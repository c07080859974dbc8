//go:build linux

package xdp

import (
	"math/bits"
	"sync/atomic"
	"time"

	"huecache/internal/address"
)

// usage knows which contents a connection may be using, by the end of their hash.
// Packets set the bits of derived.Used, and the review collects them. Only the review
// writes here, so it needs no lock against isUnused.
type usage struct {
	derived *derived
	// collected has the bits that were set within the idle time, and last says when.
	collected [usedBits / 64]atomic.Uint64
	last      []time.Duration
}

func newUsage(derived *derived) *usage {
	return &usage{derived: derived, last: make([]time.Duration, usedBits)}
}

// assumeAll is for the connections that an earlier program has steered.
func (u *usage) assumeAll() {
	for i := range u.derived.Used {
		atomic.StoreUint64(&u.derived.Used[i], ^uint64(0))
	}
}

// isUnused reads in the order in which collect moves a bit, and so cannot miss one.
func (u *usage) isUnused(h address.Hash) bool {
	index := h % usedBits
	word := atomic.LoadUint64(&u.derived.Used[index/64])
	word |= u.collected[index/64].Load()
	return word>>(index%64)&1 == 0
}

// collect takes the packets' marks, and forgets the contents that have had none for the
// idle time. If there are any, it calls beforeForgetting first.
func (u *usage) collect(clock func() time.Duration, idle time.Duration, beforeForgetting func()) {
	var marks [usedBits / 64]uint64
	for i := range marks {
		marks[i] = atomic.LoadUint64(&u.derived.Used[i])
		if marks[i] != 0 {
			u.collected[i].Or(marks[i])
			atomic.AndUint64(&u.derived.Used[i], ^marks[i])
		}
	}
	now := clock() // after every packet that the marks stand for
	var expired [usedBits / 64]uint64
	for i := range marks {
		for rest := u.collected[i].Load(); rest != 0; rest &= rest - 1 {
			position := bits.TrailingZeros64(rest)
			last := &u.last[i*64+position]
			if marks[i]>>position&1 != 0 {
				*last = now
			} else if now-*last >= idle {
				expired[i] |= 1 << position
			}
		}
	}
	if expired == [usedBits / 64]uint64{} {
		return
	}
	beforeForgetting()
	for i, word := range &expired {
		u.collected[i].And(^word)
	}
}
