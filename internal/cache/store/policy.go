package store

import "huecache/internal/policy/evict"

// Resident is what a policy knows of a record.
type Resident struct {
	Key  uint64 // ID.Key
	Size int64  // layout.RecordSize
	Tag
}

// Policy decides which records a store keeps. The store calls it from one
// goroutine at a time, and it must not call the store.
//
// Victims are keys. They have left the policy by the time that it names them, and
// their slice is read before the next call. Every other departure is told by Remove.
type Policy interface {
	// Admit offers a record that is not resident. A refusal has no victims.
	Admit(Resident) (victims []uint64, ok bool)
	// Restore tells a new policy of a record that is stored already. The victims
	// may include that record.
	Restore(Resident) (victims []uint64)
	// Touch counts a use. Uses are told in their order, before the next Admit at
	// the latest, so the record may have left meanwhile.
	Touch(key, object uint64)
	// Retag tells of a resident whose tag has changed.
	Retag(r Resident, former Tag)
	// Remove tells of a resident that was deleted, damaged or lost with its disk,
	// or whose replacement is about to be offered.
	Remove(Resident)
	// Resize sets the bytes that the residents may take. It is a new policy's first
	// call, and comes again when a disk fails or fills up, or a head is spared.
	Resize(capacity int64) (victims []uint64)
}

// standardPolicy is one of the policies of package evict.
type standardPolicy struct {
	cache   *evict.Cache[uint64]
	ledger  *ledger // knows what is placed
	victims []uint64
}

// newStandardPolicy takes a valid configuration.
func newStandardPolicy(config evict.Config, l *ledger) *standardPolicy {
	p := &standardPolicy{ledger: l}
	p.cache, _ = evict.New(config, func(key uint64) { p.victims = append(p.victims, key) })
	return p
}

func (p *standardPolicy) Admit(r Resident) ([]uint64, bool) {
	p.victims = p.victims[:0]
	ok := p.cache.AddNew(r.Key, r.Size, p.ledger.placed(r.Label))
	return p.victims, ok
}

func (p *standardPolicy) Restore(r Resident) []uint64 {
	if _, ok := p.Admit(r); !ok {
		p.victims = append(p.victims, r.Key)
	}
	return p.victims
}

func (p *standardPolicy) Touch(key, _ uint64) { p.cache.Touch(key) }
func (p *standardPolicy) Remove(r Resident)   { p.cache.Remove(r.Key) }

// Retag leaves the new label to the next placement.
func (p *standardPolicy) Retag(Resident, Tag) {}

func (p *standardPolicy) Resize(capacity int64) []uint64 {
	p.victims = p.victims[:0]
	p.cache.SetCapacity(capacity)
	return p.victims
}

func (p *standardPolicy) place(placed func(key uint64) bool) []uint64 {
	p.victims = p.victims[:0]
	p.cache.Place(placed)
	return p.victims
}
