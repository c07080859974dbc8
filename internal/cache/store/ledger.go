package store

import (
	"iter"
	"slices"
	"sync"

	"huecache/internal/policy/evict"
)

// ledger is the account of what is stored. Its lock covers the policy, and every
// addition to the index and removal from it. It is never held during I/O, and no
// hit waits for it.
type ledger struct {
	sync.Mutex
	policy   Policy
	standard *standardPolicy // the policy, unless SetPolicy has given another
	eviction evict.Config    // of standard
	placed   func(Label) bool
	granted  int64 // what the policy was last told that it may fill

	capacity                           int64 // less than configured while a disk is full or has failed
	bytes, records, marked, unmigrated int64
	objects                            objects

	slab []page      // for the index to grow into
	gone []departure // since the lock was taken
}

// account runs an edit of the ledger, and returns the records that have left.
func (s *Store) account(edit func(l *ledger)) []departure {
	l := &s.ledger
	l.Lock()
	defer l.Unlock()
	s.deliverTouches()
	edit(l)
	s.settle()
	gone := l.gone
	l.gone = nil
	return gone
}

// settle tells the policy of the room that it has, until no more victims come of it.
func (s *Store) settle() {
	for l := &s.ledger; ; {
		room := max(l.capacity-l.objects.sparedBytes, 0)
		if room == l.granted {
			return
		}
		l.granted = room
		s.evict(l.policy.Resize(room))
	}
}

// admit offers a record in place of any other with its key. If it is accepted,
// its entry is in the index as being written.
func (s *Store) admit(e entry, object uint64) bool {
	l := &s.ledger
	if old, ok := s.lookUp(e.key); ok {
		s.remove(old, &e)
	} else {
		s.insert(e)
	}
	l.count(e, 1)
	l.objects.add(e, object)
	victims, ok := l.policy.Admit(Resident{e.key, e.cost(), Tag{e.label, object}})
	if !ok {
		victims = []uint64{e.key}
	}
	s.evict(victims)
	s.settle()
	_, ok = s.lookUp(e.key)
	return ok
}

func (s *Store) insert(e entry) *entry {
	sh := s.shard(e.key)
	sh.Lock()
	defer sh.Unlock()
	return sh.add(e, s.newPage)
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
func (s *Store) evict(victims []uint64) {
	for _, key := range victims {
		if e, ok := s.lookUp(key); ok && !s.ledger.objects.spare(e) {
			s.drop(key, nil)
		}
	}
}

// remove is drop for a record that the policy has not chosen.
func (s *Store) remove(e entry, successor *entry) {
	if l := &s.ledger; !l.objects.unspare(e) {
		l.policy.Remove(l.objects.resident(e))
	}
	s.drop(e.key, successor)
}

// drop takes an entry out of the index, or puts its successor in its place.
func (s *Store) drop(key uint64, successor *entry) {
	l, sh := &s.ledger, s.shard(key)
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
		d.old = s.oldFile(d.entry)
		d.old.disk.used.Add(-d.cost())
		l.gone = append(l.gone, d)
	default:
		d.from = s.stripe(d.stripe)
		l.gone = append(l.gone, d)
	}
	s.disown(d.entry)
}

// disown takes a record from its object. Spared heads go with the last chunk.
func (s *Store) disown(e entry) {
	for _, head := range s.ledger.objects.forget(e) {
		s.drop(head.key, nil)
	}
}

// adopt makes a policy the store's, and tells it of the records in this order.
func (s *Store) adopt(p Policy, entries iter.Seq[entry]) {
	l := &s.ledger
	l.policy, l.granted = p, l.capacity
	l.objects.unspareAll()
	victims := slices.Clone(p.Resize(l.capacity))
	for e := range entries {
		victims = append(victims, p.Restore(l.objects.resident(e))...)
	}
	s.evict(victims)
}

// govern is account for an edit that concerns no one key.
func (s *Store) govern(edit func(l *ledger)) {
	s.changing.RLock()
	defer s.changing.RUnlock()
	if !s.closed.Load() {
		s.eraseAndTrim(s.account(edit))
	}
}

// SetPolicy replaces the policy with one that has no residents yet, and tells it
// of every record. Nil stands for the policy of the store's Config.
func (s *Store) SetPolicy(p Policy) {
	s.govern(func(l *ledger) {
		if p == nil && l.standard != nil {
			return
		}
		l.standard = nil
		if p == nil {
			l.standard = newStandardPolicy(l.eviction, l)
			p = l.standard
		}
		s.adopt(p, s.entries())
	})
}

// SetEviction replaces the policy and the split of the store's Config. It keeps every
// record that fits, and leaves them all unplaced until the next Place. A policy that this
// release does not know counts as the default.
func (s *Store) SetEviction(policy evict.Policy, split float64) {
	s.govern(func(l *ledger) {
		config := s.config.Evict
		config.Policy, config.Split = policy, split
		if policy == "" || config.Validate() != nil {
			config = s.config.Evict
		}
		if config == l.eviction {
			return
		}
		l.eviction = config
		if l.standard != nil {
			// Restored as placed, a record could be refused while there is room for it.
			l.standard, l.placed = newStandardPolicy(config, l), func(Label) bool { return false }
			s.adopt(l.standard, s.entries())
		}
	})
}

// WithPolicy runs f while the store makes no call to its policy, and after the
// policy has heard of every use so far. It delays writes, and f must not call
// the store.
func (s *Store) WithPolicy(f func()) {
	s.ledger.Lock()
	defer s.ledger.Unlock()
	s.deliverTouches()
	f()
}

// Place tells the policy of the store's Config which labels are placed, from now on.
func (s *Store) Place(placed func(Label) bool) {
	s.govern(func(l *ledger) {
		l.placed = placed
		if l.standard != nil {
			s.evict(l.standard.place(func(key uint64) bool {
				e, _ := s.lookUp(key)
				return placed(e.label)
			}))
		}
	})
}
