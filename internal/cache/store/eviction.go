package store

import "huecache/internal/policy/evict"

// editLedger runs an edit that concerns no one key, and erases the records that it evicts.
func (s *Store) editLedger(edit func(l *ledger)) {
	s.locks.changing.RLock()
	defer s.locks.changing.RUnlock()
	if !s.locks.closed.Load() {
		s.eraser.eraseAndTrim(s.ledger.account(func() { edit(s.ledger) }))
	}
}

// SetPolicy replaces the policy with one that has no residents yet, and tells it
// of every record. Nil stands for the policy of the store's Config.
func (s *Store) SetPolicy(p Policy) {
	s.editLedger(func(l *ledger) {
		if p == nil && l.standard != nil {
			return
		}
		l.standard = nil
		if p == nil {
			l.standard = newStandardPolicy(l.eviction, l)
			p = l.standard
		}
		l.adopt(p, s.index.entries())
	})
}

// SetEviction replaces the policy and the split of the store's Config. It keeps every
// record that fits, and leaves them all unplaced until the next Place. A policy that this
// release does not know counts as the default.
func (s *Store) SetEviction(policy evict.Policy, split float64) {
	s.editLedger(func(l *ledger) {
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
			l.placed = func(Label) bool { return false }
			l.standard = newStandardPolicy(config, l)
			l.adopt(l.standard, s.index.entries())
		}
	})
}

// WithPolicy runs f while the store makes no call to its policy, and after the
// policy has heard of every use so far. It delays writes, and f must not call
// the store.
func (s *Store) WithPolicy(f func()) { s.ledger.locked(f) }

// Place tells the policy of the store's Config which labels are placed, from now on.
func (s *Store) Place(placed func(Label) bool) {
	s.editLedger(func(l *ledger) {
		l.placed = placed
		if l.standard != nil {
			l.evict(l.standard.place(func(key uint64) bool {
				e, _ := s.index.lookUp(key)
				return placed(e.label)
			}))
		}
	})
}
