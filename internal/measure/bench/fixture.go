//go:build linux

package bench

import (
	"errors"
	"iter"
	"net/netip"

	"github.com/cilium/ebpf"

	"huecache/bpf"
	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
)

// The switch under test is node 1, and sends everything to one of 16 others.
const (
	self       = address.Node(1)
	otherNodes = 16
)

var site = address.DefaultSite

func nodeOf(key int) address.Node { return self + 1 + address.Node(key%otherNodes) }

func contentOf(entries int) []steer.ContentEntry {
	content := make([]steer.ContentEntry, entries)
	for key := range content {
		content[key] = steer.NewContentEntry(hashOf(key), nodeOf(key))
	}
	return content
}

// fixtureTables has 16 colors and, in class 1, a partition for each node.
func fixtureTables(contents int) *steer.Tables {
	t := &steer.Tables{Site: site, Self: self, Nodes: map[address.Node]bool{self: true}, Content: contentOf(contents)}
	for i := range otherNodes {
		t.Nodes[nodeOf(i)] = true
		t.Colors = append(t.Colors,
			steer.ColorRule{Value: 1 << i, Mask: 1 << i, Priority: int32(otherNodes - i), Node: nodeOf(i)})
		t.Partitions = append(t.Partitions,
			steer.PartitionRule{Class: 1, Slice: uint16(i << 8), Bits: 4, Node: nodeOf(i)})
	}
	return t
}

// newFixture loads a switch for a number of keys. Frames come in by a port, and leave
// for one next hop.
func newFixture(kind tablesKind, keys int, in xdp.Port, hop xdp.NextHop) (*xdp.Datapath, error) {
	o, contents := xdp.Options{ContentEntries: keys, Flows: keys, KeepChanging: true}, keys
	switch kind {
	case noContent:
		o.ContentEntries, contents = 1, 0
	case hotContent, hotContentOnePort, hotContentTagged:
		o.ContentEntries, contents = 0, hotSet
	case ownContent, intercepting:
		o.ContentEntries, contents = 0, 0
	}
	d, err := xdp.Open(o)
	if err != nil {
		return nil, err
	}
	hops := map[address.Node][]xdp.NextHop{self: {hop}}
	for i := range otherNodes {
		hops[nodeOf(i)] = []xdp.NextHop{hop}
	}
	d.SetNextHops(hops)
	tables := fixtureTables(contents)
	if kind == intercepting {
		tables.Clients = []netip.Prefix{steer.Mapped(subscribers)}
		tables.Servers = map[netip.Prefix]address.Node{steer.Mapped(origins): self}
	}
	err = writeAll(d, steer.Insert, tables.Entries())
	if err == nil && kind == movedContent {
		err = moveContent(d, contents)
	}
	d.Review()
	if err != nil {
		d.Close()
		return nil, err
	}
	d.SetPorts([]xdp.Port{in})
	return d, nil
}

func writeAll(d *xdp.Datapath, op steer.Op, entries iter.Seq[steer.Entry]) (err error) {
	batch := make([]steer.Update, 0, 4096)
	flush := func() {
		err = errors.Join(err, errors.Join(d.Write(batch)...))
		batch = batch[:0]
	}
	for e := range entries {
		batch = append(batch, steer.Update{Op: op, Entry: e})
		if len(batch) == cap(batch) {
			flush()
		}
	}
	flush()
	return err
}

// moveContent gives every entry another node. A packet for each goes first, or the
// switch would know that it has no connection to keep.
func moveContent(d *xdp.Datapath, contents int) error {
	byContent, _ := scenarioOf("content")
	if err := sendOnce(d, byContent.script, firstKeys(contents)); err != nil {
		return err
	}
	return writeAll(d, steer.Modify, func(yield func(steer.Entry) bool) {
		for key := 0; key < contents && yield(steer.NewContentEntry(hashOf(key), nodeOf(key+1)).Entry()); {
			key++
		}
	})
}

// loadHashmap loads the pipeline with the same content in a kernel hash map.
func loadHashmap(d *xdp.Datapath, entries int) (*ebpf.Program, error) {
	spec, err := bpf.Baseline()
	if err != nil {
		return nil, err
	}
	const name = "content_hash"
	spec.Maps[name].MaxEntries = uint32(entries)
	table, err := ebpf.NewMap(spec.Maps[name])
	if err != nil {
		return nil, err
	}
	defer table.Close()
	hashes, nodes := make([]uint64, entries), make([]uint32, entries)
	for key := range entries {
		hashes[key], nodes[key] = uint64(hashOf(key)), uint32(nodeOf(key))
	}
	if _, err := table.BatchUpdate(hashes, nodes, nil); err != nil {
		return nil, err
	}
	return d.Load(spec, "content_hashmap", map[string]*ebpf.Map{name: table})
}
