package store

import (
	"cmp"
	"math/bits"
	"slices"
	"sync/atomic"
)

const (
	// touchBatch is how many uses pass between two deliveries, if nothing is written.
	touchBatch = 256
	// maxTouches bounds the uses that a shard remembers while the ledger is busy.
	maxTouches = 4096
)

// touchLog lets hits count their use without the ledger's lock. Each shard keeps
// its own, and they are numbered so that the policy hears of them in order.
type touchLog struct {
	last    atomic.Uint64
	waiting atomic.Uint64 // a bit for each shard that has some
	batch   []touch       // the ledger's lock guards it
}

type touch struct{ number, key uint64 }

// noteTouch reports whether a delivery is due. The key's shard is locked.
func (ix *index) noteTouch(sh *shard, key uint64) bool {
	number := ix.touches.last.Add(1)
	if len(sh.touched) == 0 {
		ix.touches.waiting.Or(1 << (key % shards))
	}
	if len(sh.touched) < maxTouches {
		sh.touched = append(sh.touched, touch{number, key})
	}
	return number%touchBatch == 0
}

// takeTouches returns the uses since its last call, in their order. It needs the ledger's lock.
func (ix *index) takeTouches() []touch {
	// Later uses wait for the next call. One may be in a shard that this call has already passed.
	last := ix.touches.last.Load()
	batch := ix.touches.batch[:0]
	for waiting := ix.touches.waiting.Swap(0); waiting != 0; waiting &= waiting - 1 {
		i := bits.TrailingZeros64(waiting)
		sh := &ix.shards[i]
		sh.Lock()
		due := len(sh.touched)
		for due > 0 && sh.touched[due-1].number > last {
			due--
		}
		batch = append(batch, sh.touched[:due]...)
		sh.touched = slices.Delete(sh.touched, 0, due)
		if len(sh.touched) > 0 {
			ix.touches.waiting.Or(1 << i)
		}
		sh.Unlock()
	}
	slices.SortFunc(batch, func(a, b touch) int { return cmp.Compare(a.number, b.number) })
	ix.touches.batch = batch
	return batch
}

// offerTouches delivers the uses unless the ledger is busy.
func (l *ledger) offerTouches() {
	if l.TryLock() {
		l.deliverTouches()
		l.Unlock()
	}
}

// deliverTouches needs the ledger's lock.
func (l *ledger) deliverTouches() {
	for _, t := range l.index.takeTouches() {
		l.policy.Touch(t.key, l.objects.of(t.key))
	}
}
