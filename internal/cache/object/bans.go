package object

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// countWait is how long a purge waits for its sweep, to say how many objects it has removed.
	countWait = 500 * time.Millisecond
	// A store of up to tinyStore heads is swept after each ban, and one of up to smallStore heads
	// is likely to be swept within countWait. Nobody waits for a larger one.
	tinyStore, smallStore = 1 << 11, 1 << 16
)

// Ban is a prefix purge. It hides the objects that were asked for before it, until a sweep has removed them.
type Ban struct {
	prefix string
	at     time.Time // by the wall clock, as the dates of stored objects are
	// removed is shared with a ban of the same prefix that is still in force.
	removed  *atomic.Int64
	lifted   chan struct{}
	deadline time.Time // of Count
}

// Count returns how many objects the ban has removed, and whether those are all. It gives
// the sweep of a small store a moment to end.
func (b *Ban) Count() (objects int, complete bool) {
	timer := time.NewTimer(time.Until(b.deadline))
	defer timer.Stop()
	select {
	case <-b.lifted:
	case <-timer.C:
	}
	complete = closed(b.lifted)
	return int(b.removed.Load()), complete
}

// bans are those in force.
type bans struct {
	byPrefix prefixSet[*Ban]
	// lastSent is the latest date of a head that this run has stored, in Unix nanoseconds.
	lastSent atomic.Int64
	files    banFiles

	mu       sync.Mutex
	inForce  []*Ban // oldest first
	unsaved  []*Ban
	outdated bool // the files have bans that are lifted
	sweeping bool // or resting after a sweep

	closing chan struct{}
	sweeper sync.WaitGroup
}

func (b *bans) noteSent(sent time.Time) {
	for last := b.lastSent.Load(); last < sent.UnixNano(); last = b.lastSent.Load() {
		b.lastSent.CompareAndSwap(last, sent.UnixNano())
	}
}

// Ban purges every object whose key has a prefix. That is in force when it returns, and SaveBans makes it durable.
func (x *Index) Ban(prefix string) *Ban {
	now := x.config.Now()
	x.Purges.notePrefix(prefix, now)
	// The clock may have been set back since an object was stored.
	return x.addBan(prefix, time.Unix(0, max(now.UnixNano(), x.bans.lastSent.Load())))
}

func (x *Index) addBan(prefix string, at time.Time) *Ban {
	b, heads := &x.bans, x.store.Stats().Marked
	ban := &Ban{prefix: prefix, at: at, removed: new(atomic.Int64), lifted: make(chan struct{})}
	b.mu.Lock()
	defer b.mu.Unlock()
	if heads <= tinyStore || heads <= smallStore && !b.sweeping {
		ban.deadline = time.Now().Add(countWait)
	}
	if former := b.byPrefix.get(prefix); former != nil {
		ban.removed = former.removed
		if former.at.After(at) {
			ban.at = former.at
		}
	}
	b.byPrefix.put(prefix, ban)
	b.inForce, b.unsaved = append(b.inForce, ban), append(b.unsaved, ban)
	if !b.sweeping && !closed(b.closing) {
		b.sweeping = true
		b.sweeper.Go(x.keepSweeping)
	}
	return ban
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// banOf returns a ban that hides a response, or nil. It takes no lock.
func (x *Index) banOf(key string, sent time.Time) *Ban {
	if x.bans.byPrefix.empty() {
		return nil
	}
	for ban := range x.bans.byPrefix.over(key) {
		// A date in the future is from before the clock was set back.
		if !sent.After(ban.at) || sent.After(x.config.Now()) {
			return ban
		}
	}
	return nil
}

// Sync makes the purges so far survive a loss of power.
func (x *Index) Sync() error {
	if err := x.SaveBans(); err != nil {
		return err
	}
	return x.store.Sync()
}

// Close follows the store's own Close, which ends a sweep. The bans that are left stay in their files.
func (x *Index) Close() {
	b := &x.bans
	b.mu.Lock()
	if !closed(b.closing) {
		close(b.closing)
	}
	b.mu.Unlock()
	b.sweeper.Wait()
}
