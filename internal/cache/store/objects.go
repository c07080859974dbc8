package store

import "slices"

// maxSpared bounds the heads that are spared for one object, beside the record
// whose key names it. A URL can have any number of variants.
const maxSpared = 16

// objects knows which records belong together. An object's marked records are its
// heads, without which nothing finds the others, its chunks. So a head that the
// policy evicts or refuses is spared while a chunk is stored. It is then outside
// the policy's account and takes from the policy's room, until the last chunk goes.
type objects struct {
	byKey       map[uint64]uint64 // for the records whose key does not name their object
	chunks      map[uint64]int32
	spared      map[uint64][]sparedHead
	sparedBytes int64
}

type sparedHead struct {
	key  uint64
	cost int64
}

func newObjects() objects {
	return objects{byKey: map[uint64]uint64{}, chunks: map[uint64]int32{}, spared: map[uint64][]sparedHead{}}
}

func (o *objects) of(key uint64) uint64 {
	if object, ok := o.byKey[key]; ok {
		return object
	}
	return key
}

func (o *objects) resident(e entry) Resident {
	return Resident{Key: e.key, Size: e.cost(), Tag: Tag{e.label, o.of(e.key)}}
}

func (o *objects) add(e entry, object uint64) {
	if object == e.key {
		return
	}
	o.byKey[e.key] = object
	if e.label&Mark == 0 {
		o.chunks[object]++
	}
}

// forget returns the spared heads that must go with a record.
func (o *objects) forget(e entry) []sparedHead {
	object, ok := o.byKey[e.key]
	delete(o.byKey, e.key)
	if !ok || e.label&Mark != 0 {
		return nil
	}
	o.chunks[object]--
	if o.chunks[object] > 0 {
		return nil
	}
	heads := o.spared[object]
	delete(o.chunks, object)
	delete(o.spared, object)
	for _, h := range heads {
		o.sparedBytes -= h.cost
	}
	return heads
}

// spare reports whether a victim must stay.
func (o *objects) spare(e entry) bool {
	object := o.of(e.key)
	if e.label&Mark == 0 || o.chunks[object] == 0 || len(o.spared[object]) >= maxSpared && e.key != object {
		return false
	}
	if !o.isSpared(e.key) {
		o.spared[object] = append(o.spared[object], sparedHead{e.key, e.cost()})
		o.sparedBytes += e.cost()
	}
	return true
}

func (o *objects) isSpared(key uint64) bool {
	return slices.ContainsFunc(o.spared[o.of(key)], func(h sparedHead) bool { return h.key == key })
}

// unspare reports whether a record was spared until now.
func (o *objects) unspare(e entry) bool {
	if !o.isSpared(e.key) {
		return false
	}
	object := o.of(e.key)
	o.spared[object] = slices.DeleteFunc(o.spared[object], func(h sparedHead) bool { return h.key == e.key })
	o.sparedBytes -= e.cost()
	return true
}

func (o *objects) unspareAll() {
	clear(o.spared)
	o.sparedBytes = 0
}
