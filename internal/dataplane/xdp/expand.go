//go:build linux

package xdp

import (
	"cmp"
	"encoding/binary"
	"errors"
	"math/bits"
	"slices"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// tableSet says which tables have changed.
type tableSet [steer.NumTables]bool

func everyTable() (all tableSet) {
	for i := range all {
		all[i] = true
	}
	return all
}

// expand brings the program's flat tables in line with the rules. Each word goes
// straight from its old value to its new one, so no packet sees a third.
func (d *Datapath) expand(changed tableSet) (err error) {
	if changed[steer.NodeTable] || changed[steer.FailoverTable] {
		d.expandNodes()
	}
	if changed[steer.ColorTable] {
		d.expandColors()
	}
	if changed[steer.PartitionTable] {
		d.expandPartitions()
	}
	if changed[steer.ClassTable] {
		d.expandClasses()
	}
	if changed[steer.ClientTable] || changed[steer.ServerTable] {
		err = errors.Join(d.syncTrie("clients", steer.ClientTable), d.syncTrie("servers", steer.ServerTable))
		d.tables.Intercepting = bit(len(d.rules[steer.ClientTable]) > 0 && len(d.rules[steer.ServerTable]) > 0)
	}
	if changed[steer.SiteTable] {
		d.expandSite()
	}
	return err
}

func (d *Datapath) expandSite() {
	var pool uint64
	if a, ok := d.rules[steer.SiteTable][steer.Key{}]; ok {
		mtu := int(a.MTU)
		if d.mtuLimit > 0 {
			mtu = min(mtu, max(d.mtuLimit, steer.MinMTU))
		}
		atomic.StoreUint32(&d.tables.MTU, uint32(mtu))
		pool = binary.LittleEndian.Uint64(a.Site.Host(a.Node).AsSlice())
	}
	atomic.StoreUint64(&d.tables.Pool, pool)
	d.limitPlainFrames()
}

func (d *Datapath) expandNodes() {
	var words [nodeCount]uint32
	for k, a := range d.rules[steer.NodeTable] {
		words[k.Node] = nodeKnown | uint32(bit(a.Alive))*nodeAlive
	}
	for k, a := range d.rules[steer.FailoverTable] {
		words[k.Node] |= uint32(a.Node) << failoverShift
	}
	for n, word := range &words {
		d.changes.setNode(n, word)
	}
}

func (d *Datapath) expandColors() {
	t := steer.Collect(slices.Values(d.entries(steer.ColorTable)))
	for tag := range &d.tables.Color {
		d.changes.setRule(colorCells+tag, t.ColorNode(address.Mask(tag)))
	}
}

func (d *Datapath) expandPartitions() {
	rules := d.entries(steer.PartitionTable)
	slices.SortFunc(rules, func(a, b steer.Entry) int { return cmp.Compare(a.Key.Bits, b.Key.Bits) })
	flat := new([address.MaxClass + 1][1 << steer.SliceBits]address.Node)
	for _, r := range rules {
		for i := range 1 << (steer.SliceBits - r.Key.Bits) {
			flat[r.Key.Class][int(r.Key.Slice)+i] = r.Action.Node
		}
	}
	for class := range flat {
		for slice, node := range &flat[class] {
			d.changes.setRule(partitionCells+class<<steer.SliceBits+slice, node)
		}
	}
}

func (d *Datapath) expandClasses() {
	inHead := func(dscp uint8) uint64 { return uint64(bits.ReverseBytes32(uint32(dscp) << 22)) }
	for class := range &d.tables.DSCP {
		var word uint64
		if a, ok := d.rules[steer.ClassTable][steer.Key{Table: steer.ClassTable, Class: address.Class(class)}]; ok {
			word = inHead(steer.MaxDSCP)<<32 | inHead(a.DSCP)
		}
		atomic.StoreUint64(&d.tables.DSCP[class], word)
	}
}

func (d *Datapath) syncTrie(name string, table steer.Table) error {
	trie, want := d.maps[name], map[prefixKey]uint32{}
	for k, a := range d.rules[table] {
		want[prefixKey{uint32(k.Prefix.Bits()), k.Prefix.Addr().As16()}] = uint32(a.Node)
	}
	var stale []prefixKey
	var key prefixKey
	err := trie.NextKey(nil, &key)
	for ; err == nil; err = trie.NextKey(key, &key) {
		if _, ok := want[key]; !ok {
			stale = append(stale, key)
		}
	}
	if !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	err = nil
	for _, key := range stale {
		err = errors.Join(err, trie.Delete(key))
	}
	for key, node := range want {
		err = errors.Join(err, trie.Put(key, node))
	}
	return err
}
