// Package peers is a node's view of its network: what it keeps, whom it asks on a
// miss, what nodes say to each other, and how a purge reaches them all.
//
// Read network.go first, then addresses.go for where the peers are, and route.go for the
// order in which a miss asks them. Purges begin in purger.go.
package peers

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
)

// Membership follows a node's assignments. Current is safe for concurrent use; Assign takes one caller at a time.
type Membership struct {
	// Plain makes the node do without a directory, whatever it is told.
	Plain bool

	configured nodeinfo.Assignment
	current    atomic.Pointer[Network]
}

// NewMembership starts outside any network. The configured Name, Parent and PeerKey
// stand in for those that an assignment lacks, and Intercept adds to its own.
func NewMembership(configured nodeinfo.Assignment) (*Membership, error) {
	m := &Membership{configured: configured}
	return m, m.Assign(nodeinfo.Assignment{})
}

// Current returns the network of the last assignment.
func (m *Membership) Current() *Network { return m.current.Load() }

// Assign replaces the network. On an error nothing changes.
func (m *Membership) Assign(a nodeinfo.Assignment) error {
	atExchange := a.Parent != "" // the only parent that a controller names
	a.Name = cmp.Or(a.Name, m.configured.Name)
	a.Parent = cmp.Or(a.Parent, m.configured.Parent)
	a.Intercept = slices.Concat(a.Intercept, m.configured.Intercept)
	if len(a.PeerKey) == 0 {
		a.PeerKey = m.configured.PeerKey
	}
	if d := a.Directory; d != nil {
		if err := d.Validate(); err != nil {
			return fmt.Errorf("directory: %w", err)
		}
		if i := d.Index(a.Node); m.Plain || i < 0 || d.Peers[i].Plain {
			a.Directory = nil
		} else {
			a.Partitions = nil // it keeps their directory, and not their content
		}
	}
	previous := m.Current()
	if len(a.Members) == 0 {
		a.Members = knownMembers(previous, a)
	}
	a.Members = keepAddresses(previous, a.Members)
	next, err := newNetwork(a)
	if err != nil {
		return err
	}
	next.atExchange = atExchange
	if previous != nil && reflect.DeepEqual(previous.Rules, next.Rules) {
		next.Namer = previous.Namer
	}
	if previous != nil && previous.Cooperates() {
		next.plainUntil = previous.plainUntil
		if previous.Encryption != nodeinfo.RequireTLS {
			next.plainUntil = time.Now().Add(plainGrace)
		}
	}
	m.current.Store(next)
	return nil
}

// Network is an assignment made ready for use. It never changes.
type Network struct {
	nodeinfo.Assignment
	// Namer stays the same while the rules do, for objects remember their name by it.
	Namer *address.Namer
	// ViaName and StatusName are the node's name as Via and as Cache-Status spell it.
	ViaName, StatusName string

	members       map[address.Node]nodeinfo.Member
	nodeAt        map[netip.AddrPort]address.Node // by ordinary address
	memberHosts   map[netip.Addr]bool
	plainUntil    time.Time
	atExchange    bool // the parent is an exchange's cache
	partitions    map[nodeinfo.Partition]bool
	partitionBits []int
	// subscriberBits has the lengths of the subscribers' prefixes, longest first.
	subscriberBits []int
}

func newNetwork(a nodeinfo.Assignment) (*Network, error) {
	namer, err := address.NewNamer(a.Rules)
	if err != nil {
		return nil, err
	}
	if _, _, err := net.SplitHostPort(a.Parent); a.Parent != "" && err != nil {
		return nil, fmt.Errorf("parent %q is not the host:port of a cache's peer listener", a.Parent)
	}
	token := headerToken(a.Name)
	w := &Network{Assignment: a, Namer: namer, ViaName: token, partitions: map[nodeinfo.Partition]bool{}}
	w.StatusName = token
	if token != a.Name || token[0] < 'A' || token[0] == '_' {
		w.StatusName = `"` + token + `"`
	}
	for _, p := range a.Partitions {
		if p.Bits < 0 || p.Bits > nodeinfo.HashBits {
			return nil, fmt.Errorf("a partition has a prefix of %d bits, and a hash has %d", p.Bits, nodeinfo.HashBits)
		}
		w.partitions[nodeinfo.PartitionOf(p.Class, p.Prefix, p.Bits)] = true
		if !slices.Contains(w.partitionBits, p.Bits) {
			w.partitionBits = append(w.partitionBits, p.Bits)
		}
	}
	w.members = make(map[address.Node]nodeinfo.Member, len(a.Members))
	for _, m := range a.Members {
		w.members[m.Node] = m
	}
	w.indexAddresses()
	for prefix := range a.Subscribers {
		w.subscriberBits = append(w.subscriberBits, prefix.Bits())
	}
	slices.Sort(w.subscriberBits)
	w.subscriberBits = slices.Compact(w.subscriberBits)
	slices.Reverse(w.subscriberBits)
	return w, nil
}

// NodeBehind returns the node whose subscribers include a client, or address.AnyNode.
func (w *Network) NodeBehind(client netip.Addr) address.Node {
	for _, bits := range w.subscriberBits {
		if prefix, err := client.Prefix(bits); err == nil && w.Subscribers[prefix] != address.AnyNode {
			return w.Subscribers[prefix]
		}
	}
	return address.AnyNode
}

// headerToken percent-encodes whatever a header's token cannot hold.
func headerToken(name string) string {
	var b strings.Builder
	for _, c := range []byte(name) {
		if 'a' <= c|0x20 && c|0x20 <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '.' || c == '_' {
			b.WriteByte(c)
		} else {
			fmt.Fprintf(&b, "%%%02X", c)
		}
	}
	return b.String()
}

// Cooperates reports whether the node is in a network.
func (w *Network) Cooperates() bool { return w.Site != address.Site{} }

// NameOf names the content at an absolute URL.
func (w *Network) NameOf(url string) address.Name {
	name, _ := w.Namer.Name(url)
	return name
}

// Keeps reports whether the controller wants a content here.
func (w *Network) Keeps(name address.Name) bool {
	inPartition := func(bits int) bool {
		return w.partitions[nodeinfo.PartitionOf(name.Class, name.Hash, bits)]
	}
	return w.Placed[name.Hash] || w.Tags[name.Hash]&w.Color != 0 || slices.ContainsFunc(w.partitionBits, inPartition)
}

// TagIn returns the color tag in a raw query. It is 0 unless the plan has colors.
func (w *Network) TagIn(query string) (tag address.Mask) {
	if w.Color != 0 || len(w.Tags) > 0 {
		_, tag, _ = address.CutTag(query)
	}
	return tag
}
