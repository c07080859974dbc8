package store

import (
	"cmp"
	"encoding/binary"
	"iter"
	"slices"
)

// restorer builds the index from the disks' index files, when a store opens.
type restorer struct {
	*Store
	order   []written   // the records that were found
	surplus []departure // those that must leave their disks
}

// written is a record's place in the order of writing.
type written struct {
	sequence int64
	entry    *entry
}

// restore builds the index, and gives the policy the oldest record first.
func (rs *restorer) restore() {
	rs.order = make([]written, 0, rs.expectedRecords())
	for i := range rs.index.shards {
		rs.index.shards[i].grow(cap(rs.order) / shards)
	}
	failures := map[*disk]error{}
	for d := range rs.disks.working() {
		for _, st := range d.stripes {
			dropped, err := st.slots.load(func(found slot) bool { return rs.restoreSlot(st, found) })
			rs.writer.damaged.Add(dropped)
			if err != nil {
				failures[d] = err
			}
		}
	}
	for d := range rs.disks.working() {
		rs.restoreOldFiles(d)
	}
	slices.SortFunc(rs.order, func(a, b written) int { return cmp.Compare(a.sequence, b.sequence) })
	l := rs.ledger
	l.resize()
	l.eviction = rs.config.Evict
	l.standard = newStandardPolicy(l.eviction, l)
	gone := l.account(func() { l.adopt(l.standard, inOrder(rs.order)) })
	rs.eraser.eraseAndTrim(append(rs.surplus, gone...))
	for d, err := range failures {
		rs.health.fail(d, err)
	}
}

// inOrder copies the entries in batches, so that their cache misses overlap.
func inOrder(order []written) iter.Seq[entry] {
	return func(yield func(entry) bool) {
		var copies [256]entry
		for batch := range slices.Chunk(order, len(copies)) {
			for i, w := range batch {
				copies[i] = *w.entry
			}
			for _, e := range copies[:len(batch)] {
				if !yield(e) {
					return
				}
			}
		}
	}
}

func (rs *restorer) expectedRecords() (n int64) {
	for d := range rs.disks.working() {
		n += int64(len(d.oldFiles))
		for _, st := range d.stripes {
			if info, err := st.slots.file.Stat(); err == nil {
				n += info.Size() / slotSize
			}
		}
	}
	return min(n, rs.config.Evict.Capacity/diskBlock)
}

// restoreSlot refuses a slot whose space is another's. That, or two slots for one
// key, is what a loss of power may leave.
func (rs *restorer) restoreSlot(st *stripe, found slot) bool {
	if !st.space.claim(found.extent()) {
		return false
	}
	// The sockets of an earlier process may still be sending.
	found.stripe, found.sent = st.number, found.cost() > segmentSize
	st.count(found.cost())
	_, twice := rs.index.lookUp(found.key)
	if found.retired || twice {
		rs.surplus = append(rs.surplus, departure{entry: found.entry, from: st})
		return true
	}
	rs.ledger.count(found.entry, 1)
	rs.ledger.objects.add(found.entry, found.object)
	rs.order = append(rs.order, written{found.sequence, rs.index.insert(found.entry)})
	if found.sequence > rs.writer.lastWrite.Load() {
		rs.writer.lastWrite.Store(found.sequence)
	}
	return true
}

// restoreOldFiles indexes the files, but for those that a kill has left after their move.
func (rs *restorer) restoreOldFiles(d *disk) {
	for i := len(d.oldFiles) - 1; i >= 0; i-- {
		f := &d.oldFiles[i]
		e := entry{
			key: f.id().Key(), label: Label(binary.BigEndian.Uint64(f.name[len(ID{}):])),
			stripe: inOldFile, block: uint32(d.dir.number), slot: uint32(i), blocks: f.blocks,
		}
		if _, twice := rs.index.lookUp(e.key); twice {
			rs.surplus = append(rs.surplus, departure{old: f})
			continue
		}
		rs.ledger.count(e, 1)
		d.used.Add(e.cost())
		rs.order = append(rs.order, written{f.modified, rs.index.insert(e)})
	}
}
