package steer

import (
	"cmp"
	"iter"
	"maps"
	"net/netip"
	"slices"

	"huecache/internal/address"
)

// Tables is the whole state that the controller gives one switch.
type Tables struct {
	Site address.Site
	Self address.Node
	// MTU is the smallest on any path between switches.
	MTU uint16
	// Nodes lists the switches whose tunnels are accepted, and whether each
	// one's cache is alive.
	Nodes map[address.Node]bool
	// Failover replaces a chosen node, once, for new connections.
	Failover map[address.Node]address.Node
	// Content is sorted, with one entry a hash.
	Content    []ContentEntry
	Colors     []ColorRule
	Partitions []PartitionRule
	DSCP       map[address.Class]uint8
	// Clients and Servers select the port-80 flows to intercept, by source and
	// by destination. IPv4 prefixes are Mapped.
	Clients []netip.Prefix
	Servers map[netip.Prefix]address.Node
	Routes  map[netip.Prefix]Route
}

// Clone returns a copy that shares nothing.
func (t *Tables) Clone() *Tables { return Collect(t.Entries()) }

// ContentEntry packs a hash and a node into a word that sorts by hash, since a
// controller holds millions of them for each switch.
type ContentEntry uint64

// NewContentEntry sends a hash to a node.
func NewContentEntry(h address.Hash, n address.Node) ContentEntry {
	return ContentEntry(uint64(h)<<16 | uint64(n))
}

// Hash returns the entry's key.
func (c ContentEntry) Hash() address.Hash { return address.Hash(c >> 16) }

// Node returns the entry's result.
func (c ContentEntry) Node() address.Node { return address.Node(c) }

// Entry returns the entry in its general form.
func (c ContentEntry) Entry() Entry {
	return Entry{Key{Table: ContentTable, Hash: c.Hash()}, Action{Node: c.Node()}}
}

// ColorRule matches the tags with tag&Mask == Value. The highest priority wins.
type ColorRule struct {
	Value, Mask address.Mask
	Priority    int32
	Node        address.Node
}

// PartitionRule matches a class and the first Bits bits of a hash. The longest
// prefix wins.
type PartitionRule struct {
	Class address.Class
	Slice uint16 // left-aligned in SliceBits bits
	Bits  uint8
	Node  address.Node
}

// Route is a BMv2 switch's next hop.
type Route struct {
	Port                uint16
	Source, Destination MAC
	Tags                Tags
}

// SliceOf returns the part of a hash that partitions match.
func SliceOf(h address.Hash) uint16 { return uint16(h >> (48 - SliceBits)) }

// PartitionRange covers the slices from first up to, not including, end with
// the fewest rules.
func PartitionRange(class address.Class, first, end int, node address.Node) []PartitionRule {
	var rules []PartitionRule
	for first < end {
		bits := 0
		for width := 1 << SliceBits; first%width != 0 || first+width > end; width /= 2 {
			bits++
		}
		rules = append(rules, PartitionRule{class, uint16(first), uint8(bits), node})
		first += 1 << (SliceBits - bits)
	}
	return rules
}

// Entries yields every entry: first Rules, then Content.
func (t *Tables) Entries() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for _, e := range t.Rules() {
			if !yield(e) {
				return
			}
		}
		for _, c := range t.Content {
			if !yield(c.Entry()) {
				return
			}
		}
	}
}

// Rules returns the entries of every table but content, in a stable order.
func (t *Tables) Rules() []Entry {
	var rules []Entry
	add := func(k Key, a Action) { rules = append(rules, Entry{k, a}) }
	if t.Self != address.AnyNode {
		add(Key{Table: SiteTable}, Action{Site: t.Site, Node: t.Self, MTU: cmp.Or(t.MTU, DefaultMTU)})
	}
	for _, n := range slices.Sorted(maps.Keys(t.Nodes)) {
		add(Key{Table: NodeTable, Node: n}, Action{Alive: t.Nodes[n]})
	}
	for _, n := range slices.Sorted(maps.Keys(t.Failover)) {
		add(Key{Table: FailoverTable, Node: n}, Action{Node: t.Failover[n]})
	}
	for _, r := range t.Colors {
		add(Key{Table: ColorTable, Value: r.Value, Mask: r.Mask, Priority: r.Priority}, Action{Node: r.Node})
	}
	for _, r := range t.Partitions {
		add(Key{Table: PartitionTable, Class: r.Class, Slice: r.Slice, Bits: r.Bits}, Action{Node: r.Node})
	}
	for _, c := range slices.Sorted(maps.Keys(t.DSCP)) {
		add(Key{Table: ClassTable, Class: c}, Action{DSCP: t.DSCP[c]})
	}
	for _, p := range t.Clients {
		add(Key{Table: ClientTable, Prefix: p}, Action{})
	}
	for _, p := range slices.SortedFunc(maps.Keys(t.Servers), netip.Prefix.Compare) {
		add(Key{Table: ServerTable, Prefix: p}, Action{Node: t.Servers[p]})
	}
	for _, p := range slices.SortedFunc(maps.Keys(t.Routes), netip.Prefix.Compare) {
		r := t.Routes[p]
		add(Key{Table: RouteTable, Prefix: p},
			Action{Port: r.Port, Source: r.Source, Destination: r.Destination, Tags: r.Tags})
	}
	return rules
}

// Collect is the inverse of Entries. Keys must be distinct.
func Collect(entries iter.Seq[Entry]) *Tables {
	t := new(Tables)
	for e := range entries {
		k, a := e.Key, e.Action
		switch k.Table {
		case SiteTable:
			t.Site, t.Self, t.MTU = a.Site, a.Node, a.MTU
		case NodeTable:
			put(&t.Nodes, k.Node, a.Alive)
		case FailoverTable:
			put(&t.Failover, k.Node, a.Node)
		case ContentTable:
			t.Content = append(t.Content, NewContentEntry(k.Hash, a.Node))
		case ColorTable:
			t.Colors = append(t.Colors, ColorRule{k.Value, k.Mask, k.Priority, a.Node})
		case PartitionTable:
			t.Partitions = append(t.Partitions, PartitionRule{k.Class, k.Slice, k.Bits, a.Node})
		case ClassTable:
			put(&t.DSCP, k.Class, a.DSCP)
		case ClientTable:
			t.Clients = append(t.Clients, k.Prefix)
		case ServerTable:
			put(&t.Servers, k.Prefix, a.Node)
		case RouteTable:
			put(&t.Routes, k.Prefix, Route{a.Port, a.Source, a.Destination, a.Tags})
		}
	}
	slices.Sort(t.Content)
	return t
}

func put[K comparable, V any](m *map[K]V, k K, v V) {
	if *m == nil {
		*m = make(map[K]V)
	}
	(*m)[k] = v
}
