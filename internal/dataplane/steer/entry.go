// Package steer is the switch pipeline's tables and steering rules, independent
// of any back end. The compiler fills Tables, P4Runtime carries them as Entry
// values, and a Target stores them. docs/reference/pipeline.md gives the semantics.
//
// Start with tables.go, and then decide.go, which chooses a node from the tables.
package steer

import (
	"fmt"
	"net"
	"net/netip"
	"time"

	"huecache/internal/address"
)

// Table identifies a match table.
type Table uint8

// The tables, each with the fields of Key and Action that it uses. Pinned maps
// store these numbers, so they never change.
const (
	SiteTable      Table = iota // (one entry) -> Site, Node, MTU
	NodeTable                   // Node -> Alive
	FailoverTable               // Node -> Node
	ContentTable                // Hash -> Node
	ColorTable                  // Value, Mask, Priority -> Node
	PartitionTable              // Class, Slice, Bits -> Node
	ClassTable                  // Class -> DSCP
	ClientTable                 // Prefix -> (no parameter)
	ServerTable                 // Prefix -> Node
	RouteTable                  // Prefix -> Port, Source, Destination, Tags; BMv2 only
	NumTables
)

// Limits of the table fields.
const (
	// SliceBits is how many leading bits of the hash a partition can match.
	SliceBits = 12
	// TunnelOverhead is the outer IPv6 header.
	TunnelOverhead = 40
	// MinMTU lets the smallest IPv6 link MTU through a tunnel.
	MinMTU = 1280 + TunnelOverhead
	// DefaultMTU is Ethernet's.
	DefaultMTU = 1500
	// MaxDSCP is the highest code point.
	MaxDSCP = 63
)

// IdleTime is how long a connection may be silent and still keep its node. An entry
// is changing until no connection has needed that for as long.
const IdleTime = 2 * time.Minute

// UsedBits is how many of a hash's last bits tell whether a connection may be using
// the content. The entry of one that none is using changes at once.
const UsedBits = 19

var tableInfo = [NumTables]struct {
	name string
	size int
}{
	SiteTable:      {"site", 1},
	NodeTable:      {"nodes", 4096},
	FailoverTable:  {"failover", 4096},
	ContentTable:   {"content", 4 << 20},
	ColorTable:     {"color", 64},
	PartitionTable: {"partition", 8192},
	ClassTable:     {"classes", 16},
	ClientTable:    {"clients", 4096},
	ServerTable:    {"servers", 4096},
	RouteTable:     {"routes", 8192},
}

// String gives the table's name in the P4 program.
func (t Table) String() string { return tableInfo[t].name }

// DefaultSize is how many entries the table holds. Only the content table's
// size differs between switches.
func (t Table) DefaultSize() int { return tableInfo[t].size }

// Key is what an entry matches. Fields that its table does not use are zero, so
// equal keys compare equal.
type Key struct {
	Prefix      netip.Prefix // always IPv6; see Mapped
	Hash        address.Hash
	Priority    int32 // higher wins
	Node        address.Node
	Value, Mask address.Mask // matches tags with tag&Mask == Value
	Slice       uint16       // the hash's first SliceBits bits, of which Bits count
	Bits        uint8
	Class       address.Class
	Table       Table
}

// Action is an entry's result. Fields that its table does not use are zero.
type Action struct {
	Node                address.Node
	MTU                 uint16
	Port                uint16
	Site                address.Site
	Source, Destination MAC
	Tags                Tags
	DSCP                uint8
	Alive               bool
}

// MAC is an Ethernet address.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// Entry is one row of one table.
type Entry struct {
	Key    Key
	Action Action
}

// Mapped gives an IPv4 prefix the IPv4-mapped form in which tables hold it.
func Mapped(p netip.Prefix) netip.Prefix {
	if p.Addr().Is4() {
		p = netip.PrefixFrom(netip.AddrFrom16(p.Addr().As16()), p.Bits()+96)
	}
	return p.Masked()
}

// String names the entry in messages.
func (k Key) String() string {
	switch k.Table {
	case SiteTable:
		return "site"
	case NodeTable, FailoverTable:
		return fmt.Sprintf("%s[%d]", k.Table, k.Node)
	case ContentTable:
		return fmt.Sprintf("content[%s]", k.Hash)
	case ColorTable:
		return fmt.Sprintf("color[%#04x&%#04x, priority %d]", uint16(k.Value), uint16(k.Mask), k.Priority)
	case PartitionTable:
		return fmt.Sprintf("partition[class %d, %#03x/%d]", k.Class, k.Slice, k.Bits)
	case ClassTable:
		return fmt.Sprintf("classes[%d]", k.Class)
	default:
		return fmt.Sprintf("%s[%s]", k.Table, k.Prefix)
	}
}

// Validate refuses an entry that no switch could apply. The error wraps
// ErrInvalid.
func (e Entry) Validate() error {
	if problem := e.problem(); problem != "" {
		return fmt.Errorf("%w: %s: %s", ErrInvalid, e.Key, problem)
	}
	return nil
}

func (e Entry) problem() string {
	k, a := e.Key, e.Action
	in := func(set ...Table) bool {
		for _, t := range set {
			if k.Table == t {
				return true
			}
		}
		return false
	}
	badNode := func(n address.Node) bool { return n == address.AnyNode || n > address.MaxNode }
	switch {
	case in(SiteTable, FailoverTable, ContentTable, ColorTable, PartitionTable, ServerTable) && badNode(a.Node),
		in(NodeTable, FailoverTable) && badNode(k.Node):
		return "a node is a number from 1 to 4095"
	case in(ContentTable) && (k.Hash < address.MinHash || k.Hash > address.MaxHash):
		return "a content hash has 48 bits and is at least 256"
	case in(SiteTable) && a.Site == address.Site{}:
		return "the site prefix is zero"
	case in(SiteTable) && a.MTU < MinMTU:
		return fmt.Sprintf("the MTU is below %d", MinMTU)
	case in(ColorTable) && (k.Value&^k.Mask != 0 || k.Priority <= 0):
		return "a color entry needs a positive priority, and no value bit outside its mask"
	case in(PartitionTable) &&
		(k.Bits > SliceBits || k.Slice >= 1<<SliceBits || k.Slice&(1<<(SliceBits-k.Bits)-1) != 0):
		return "a slice has 12 bits, and none set beyond its prefix length"
	case k.Class > address.MaxClass || a.DSCP > MaxDSCP:
		return "a class has 4 bits and a DSCP 6"
	case in(ClientTable, ServerTable, RouteTable) && (!k.Prefix.Addr().Is6() || k.Prefix != k.Prefix.Masked()):
		return "a prefix is IPv6 or IPv4-mapped, with no bit set beyond its length"
	case !a.Tags.isValid():
		return "a VLAN tag begins with 0x8100 or 0x88a8, and an inner tag needs an outer one"
	}
	return ""
}
