package store

import (
	"iter"
	"slices"
	"sync"
	"sync/atomic"

	"huecache/internal/policy/evict"
)

// ledger is the account of what is stored. Its lock covers the policy, and every
// addition to the index and removal from it. It is never held during I/O, and no
// hit waits for it.
type ledger struct {
	sync.Mutex
	index *index
	disks *diskSet

	policy   Policy
	standard *standardPolicy // the policy, unless SetPolicy has given another
	eviction evict.Config    // of standard
	placed   func(Label) bool
	granted  int64 // what the policy was last told that it may fill

	capacity int64 // less than configured while a disk is full or has failed
	totals
	objects objects
	// published has the totals after the last edit, for readers that must not wait for the next to end.
	published atomic.Pointer[totals]

	gone []departure // since the lock was taken
}

// totals count what is stored.
type totals struct{ bytes, records, marked, unmigrated int64 }

// publish needs the lock.
func (l *ledger) publish() {
	if *l.published.Load() != l.totals {
		l.published.Store(new(l.totals))
	}
}

// account runs an edit of the ledger, and returns the records that have left.
func (l *ledger) account(edit func()) []departure {
	l.Lock()
	defer l.Unlock()
	l.deliverTouches()
	edit()
	l.settle()
	l.publish()
	gone := l.gone
	l.gone = nil
	return gone
}

// settle tells the policy of the room that it has, until no more victims come of it.
func (l *ledger) settle() {
	for {
		room := max(l.capacity-l.objects.sparedBytes, 0)
		if room == l.granted {
			return
		}
		l.granted = room
		l.evict(l.policy.Resize(room))
	}
}

// admit offers a record in place of any other with its key. If it is accepted,
// its entry is in the index as being written.
func (l *ledger) admit(e entry, object uint64) bool {
	if old, ok := l.index.lookUp(e.key); ok {
		l.remove(old, &e)
	} else {
		l.index.insert(e)
	}
	l.count(e, 1)
	l.objects.add(e, object)
	victims, ok := l.policy.Admit(Resident{e.key, e.cost(), Tag{e.label, object}})
	if !ok {
		victims = []uint64{e.key}
	}
	l.evict(victims)
	l.settle()
	_, ok = l.index.lookUp(e.key)
	return ok
}

func (l *ledger) count(e entry, sign int64) {
	l.bytes += sign * e.cost()
	l.records += sign
	if e.label&Mark != 0 {
		l.marked += sign
	}
	if e.stripe == inOldFile {
		l.unmigrated += sign
	}
}

// evict removes the policy's victims, but for the heads that must be spared.
func (l *ledger) evict(victims []uint64) {
	for _, key := range victims {
		if e, ok := l.index.lookUp(key); ok && !l.objects.spare(e) {
			l.drop(key, nil)
		}
	}
}

// remove is drop for a record that the policy has not chosen.
func (l *ledger) remove(e entry, successor *entry) {
	if !l.objects.unspare(e) {
		l.policy.Remove(l.objects.resident(e))
	}
	l.drop(e.key, successor)
}

// drop takes an entry out of the index, or puts its successor in its place.
func (l *ledger) drop(key uint64, successor *entry) {
	sh := l.index.shard(key)
	sh.Lock()
	e := sh.find(key)
	d := departure{entry: *e}
	if successor != nil {
		*e = *successor
	} else {
		sh.delete(key)
	}
	if r := sh.records[key]; r != nil {
		sh.detach(r)
		if r.pins > 0 {
			d.reader = r
		}
	}
	sh.Unlock()
	l.count(d.entry, -1)
	switch d.stripe {
	case beingWritten: // its writer will notice
	case inOldFile:
		d.old = l.disks.oldFile(d.entry)
		d.old.disk.used.Add(-d.cost())
		l.gone = append(l.gone, d)
	default:
		d.from = l.disks.stripe(d.stripe)
		l.gone = append(l.gone, d)
	}
	l.disown(d.entry)
}

// disown takes a record from its object. Spared heads go with the last chunk.
func (l *ledger) disown(e entry) {
	for _, head := range l.objects.forget(e) {
		l.drop(head.key, nil)
	}
}

// adopt makes a policy the store's, and tells it of the records in this order.
func (l *ledger) adopt(p Policy, entries iter.Seq[entry]) {
	l.policy, l.granted = p, l.capacity
	l.objects.unspareAll()
	victims := slices.Clone(p.Resize(l.capacity))
	for e := range entries {
		victims = append(victims, p.Restore(l.objects.resident(e))...)
	}
	l.evict(victims)
}

// resize makes the capacity that of the working disks.
func (l *ledger) resize() {
	l.capacity = 0
	for d := range l.disks.working() {
		l.capacity += d.limit.Load()
	}
}

// locked runs f under the lock, after the policy has heard of every use so far.
func (l *ledger) locked(f func()) {
	l.Lock()
	defer l.Unlock()
	l.deliverTouches()
	f()
	l.publish()
}
