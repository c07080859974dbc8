package store

import "cmp"

// Retag gives records a new tag. Each keeps its Mark.
func (s *Store) Retag(tag Tag, ids ...ID) {
	for _, id := range ids {
		key := id.Key()
		s.locks.change(key, func() {
			if s.migrator.migrate(key) == nil {
				s.writer.retag(key, tag.Label, cmp.Or(tag.Object, key))
			}
		})
	}
}

// Tagged reports whether those of the records that are stored belong to an object.
func (s *Store) Tagged(object uint64, ids ...ID) bool {
	for _, id := range ids {
		if !s.Has(id) {
			continue
		}
		s.ledger.Lock()
		actual := s.ledger.objects.of(id.Key())
		s.ledger.Unlock()
		if actual != object {
			return false
		}
	}
	return true
}

func (w *writer) retag(key uint64, label Label, object uint64) {
	var e entry
	var st *stripe
	l := w.ledger
	gone := w.ledger.account(func() {
		var ok bool
		e, ok = w.index.lookUp(key)
		former, spared := l.objects.resident(e).Tag, l.objects.isSpared(key)
		e.label = label&^Mark | e.label&Mark
		if spared {
			object = former.Object
		}
		if !ok || former == (Tag{e.label, object}) {
			return
		}
		sh := w.index.shard(key)
		sh.Lock()
		sh.find(key).label, st = e.label, w.disks.stripe(e.stripe)
		sh.Unlock()
		if object != former.Object {
			l.disown(e)
			l.objects.add(e, object)
		}
		if !spared {
			l.policy.Retag(l.objects.resident(e), former)
		}
	})
	w.eraser.eraseAndTrim(gone)
	if st != nil && st.slots.retag(e, object) != nil {
		w.writeErrors.Add(1)
	}
}
