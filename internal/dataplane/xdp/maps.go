//go:build linux

package xdp

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"huecache/internal/dataplane/steer"
)

const (
	tablesMap  = ".bss"
	contentMap = "content"
	pinsMap    = "pins"
	// These two are new in layout 2.
	movesMap   = "moves"
	changesMap = "changes"
	// oldPinsMap is pinned only after a resize, and derivedMap never.
	oldPinsMap = "old_pins"
	derivedMap = ".data.derived"
)

func bucketsFor(entries int) uint32 {
	return uint32((entries + entriesPerBucket - 1) / entriesPerBucket)
}

func (d *Datapath) openMaps(program *ebpf.CollectionSpec, o Options) error {
	specs := storeSpecs()
	for _, name := range []string{
		tablesMap, contentMap, pinsMap, movesMap, changesMap, "counters", "misses", "clients", "servers",
	} {
		specs[name] = program.Maps[name].Copy()
		specs[name].Contents = nil
	}
	own := program.Maps[derivedMap].Copy()
	own.Contents = nil
	own.Flags |= unix.BPF_F_MMAPABLE
	specs[tablesMap].Flags |= unix.BPF_F_MMAPABLE
	found, err := d.openPinned(specs)
	if err != nil {
		return err
	}
	d.inherited = found
	d.contentEntries = cmp.Or(o.ContentEntries, int(d.meta.ContentEntries), steer.ContentTable.DefaultSize())
	specs[contentMap].MaxEntries = bucketsFor(d.contentEntries)
	specs[movesMap].MaxEntries = bucketsFor(max(d.contentEntries, leastMoves))
	specs[pinsMap].MaxEntries = (bucketsFor(cmp.Or(o.Flows, DefaultFlows)) + 1) &^ 1
	if !found {
		err = d.create(specs)
	} else if d.meta.Version == 1 {
		d.replaced = append(d.replaced, movesMap, changesMap)
		err = errors.Join(d.newMap(movesMap, specs[movesMap]), d.newMap(changesMap, specs[changesMap]))
	}
	if err := errors.Join(err, d.newMap(derivedMap, own)); err != nil {
		return err
	}
	if o.Flows == 0 {
		specs[pinsMap].MaxEntries = d.maps[pinsMap].MaxEntries()
	}
	if err := d.openPins(program, specs[pinsMap]); err != nil {
		return err
	}
	return d.openTables(specs)
}

// newMap makes a map, in the place of any that has the name.
func (d *Datapath) newMap(name string, spec *ebpf.MapSpec) error {
	m, err := ebpf.NewMap(spec)
	if err != nil {
		return fmt.Errorf("create the map %s: %w", name, err)
	}
	d.maps[name].Close()
	d.maps[name] = m
	return nil
}

func (d *Datapath) create(specs map[string]*ebpf.MapSpec) error {
	for name, spec := range specs {
		if err := d.newMap(name, spec); err != nil {
			return err
		}
	}
	var secrets [6]uint64
	if err := binary.Read(rand.Reader, binary.LittleEndian, &secrets); err != nil {
		return err
	}
	for i := range secrets {
		secrets[i] |= 1 // an even multiplier would lose a bit
	}
	initial := &tables{ContentSeed: secrets[0], FlowSeed: [5]uint64(secrets[1:])}
	err := errors.Join(d.maps[tablesMap].Put(uint32(0), initial),
		d.storeMeta(meta{Version: layoutVersion, ContentEntries: uint64(d.contentEntries)}))
	if err != nil {
		return err
	}
	return d.pinAll()
}

// view maps a map into memory until Close.
func view[T any](d *Datapath, name string) ([]T, error) {
	values, unmap, err := View[T](d.maps[name])
	if err == nil {
		d.onClose(unmap)
	}
	return values, err
}

func (d *Datapath) openTables(specs map[string]*ebpf.MapSpec) error {
	small, errSmall := view[tables](d, tablesMap)
	own, errOwn := view[derived](d, derivedMap)
	cells, errCells := view[changes](d, changesMap)
	if err := errors.Join(errSmall, errOwn, errCells, d.loadRules()); err != nil {
		return err
	}
	d.tables, d.derived = &small[0], &own[0]
	d.tables.setPinFilter(false)
	content, err := d.openHashes(contentMap, specs[contentMap], contentShift)
	if err != nil {
		return err
	}
	moves, err := d.openHashes(movesMap, specs[movesMap], moveShift)
	if err != nil {
		return err
	}
	d.constants["content_buckets"], d.constants["move_buckets"] = uint32(len(content)), uint32(len(moves))
	if d.meta.Version == 1 {
		// That program pinned every connection, so it is unknown which entries are
		// changing. It takes no notice of this bit.
		d.tables.Nodes[0] |= changing
	}
	d.track(&cells[0], content, moves)
	return nil
}

func (d *Datapath) track(cells *changes, content, moves []bucket) {
	filter, seed := newMovingFilter(d.derived), d.tables.ContentSeed
	d.content = openContent(openHashTable(content, seed, contentShift), filter, &d.mu)
	d.usage = newUsage(d.derived)
	d.changes = &tracker{
		tables: d.tables, derived: d.derived, cells: cells, filter: filter,
		moves: openHashTable(moves, seed, moveShift),
		sweep: func(lastingToo bool) { d.sweep(idleTicks, lastingToo) },
	}
	d.changes.resume(d.content.hashTable)
}

// openHashes copies a table's entries to a new map if its size is to change. The
// attached program keeps the old one until it is replaced.
func (d *Datapath) openHashes(name string, spec *ebpf.MapSpec, shift int) ([]bucket, error) {
	if d.maps[name].MaxEntries() == spec.MaxEntries {
		return view[bucket](d, name)
	}
	buckets, unmap, err := View[bucket](d.maps[name])
	if err != nil {
		return nil, err
	}
	defer unmap()
	old := openHashTable(buckets, d.tables.ContentSeed, shift)
	if name == contentMap && old.used > d.contentEntries {
		return nil, fmt.Errorf("the content table in %s holds %d entries, so it cannot shrink to %d",
			d.pinDir, old.used, d.contentEntries)
	}
	spec.MaxEntries = max(spec.MaxEntries, bucketsFor(old.used))
	if err := d.newMap(name, spec); err != nil {
		return nil, err
	}
	d.replaced = append(d.replaced, name)
	buckets, err = view[bucket](d, name)
	if err != nil {
		return nil, err
	}
	resized := openHashTable(buckets, old.seed, shift)
	for h, value := range old.all() {
		if err := resized.set(h, value); err != nil {
			return nil, err
		}
	}
	return buckets, nil
}

// openPins resizes the pins by making a new table, and keeping the present one for
// the flows that are in it.
func (d *Datapath) openPins(program *ebpf.CollectionSpec, spec *ebpf.MapSpec) error {
	resize := d.maps[pinsMap].MaxEntries() != spec.MaxEntries
	if d.maps[oldPinsMap] != nil {
		if err := d.retireOldPins(program, resize); err != nil {
			return err
		}
	}
	if resize {
		d.maps[oldPinsMap], d.maps[pinsMap] = d.maps[pinsMap], nil
		d.replaced = append(d.replaced, oldPinsMap, pinsMap)
		if err := d.newMap(pinsMap, spec); err != nil {
			return err
		}
	}
	for name, constant := range map[string]string{pinsMap: "pin_buckets", oldPinsMap: "old_pin_buckets"} {
		if d.maps[name] != nil {
			table, err := view[bucket](d, name)
			if err != nil {
				return err
			}
			d.pins, d.constants[constant] = append(d.pins, table), uint32(len(table))
		}
	}
	return nil
}

// retireOldPins lets go of the table from before an earlier resize, if no flow uses
// it or another table is to take its place.
func (d *Datapath) retireOldPins(program *ebpf.CollectionSpec, resize bool) error {
	clock, err := d.Load(program.Copy(), "tick", nil)
	if err != nil {
		return err
	}
	defer clock.Close()
	now, err := readPinClock(clock)
	if err != nil {
		return err
	}
	old, unmapOld, err := View[bucket](d.maps[oldPinsMap])
	if err != nil {
		return err
	}
	defer unmapOld()
	if !resize && pinTable(old).hasLive(now) {
		return nil
	}
	present, unmap, err := View[bucket](d.maps[pinsMap])
	if err != nil {
		return err
	}
	defer unmap()
	if !pinTable(present).absorb(old, now) {
		return fmt.Errorf("the connections from before the last change of --flows do not fit the %d that %s has "+
			"room for; keep that size until they have ended", len(present)*entriesPerBucket, d.pinDir)
	}
	d.maps[oldPinsMap].Close()
	delete(d.maps, oldPinsMap)
	return nil
}

// Commit makes the pin directory this program's, once it is attached: it pins the
// maps that are new, and raises the layout version. A write commits too.
func (d *Datapath) Commit() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.changes.now = d.now()
	return d.commit()
}

func (d *Datapath) commit() error {
	if d.committed {
		return nil
	}
	for _, name := range d.replaced {
		if err := d.repin(name); err != nil {
			return fmt.Errorf("pin the map %s: %w", name, err)
		}
	}
	if d.maps[oldPinsMap] == nil {
		d.unpin(oldPinsMap)
	}
	m := d.meta
	m.Version, m.ContentEntries = layoutVersion, uint64(d.contentEntries)
	if err := d.storeMeta(m); err != nil {
		return err
	}
	d.committed = true
	if d.inherited {
		d.usage.assumeAll()
	}
	defer d.endIfUnused()
	// This completes a write that a kill cut short.
	return d.expand(everyTable())
}
