// Package address defines the content address: the IPv6 destination that carries a
// content's identity in every packet, so that a switch can steer a connection before
// it has seen a URL.
//
//	| site prefix 48 | node 12 | class 4 | color mask 16 | content hash 48 |
//
// Start reading at address.go, which has this layout. A URL is normalised in
// normalize.go, gets its key and class in namer.go, and is hashed in hash.go.
// docs/reference/address.md is the specification.
package address

import (
	"encoding/binary"
	"fmt"
	"net/netip"
)

// Node numbers a switch and its cache, from 1 to MaxNode.
type Node uint16

// Class selects a DSCP and a partition table.
type Class uint8

// Mask is a color tag. Bit i stands for color i.
type Mask uint16

// Hash is the 48-bit hash of a content key. It only routes.
type Hash uint64

// Field limits.
const (
	AnyNode   Node  = 0 // asks the switch to choose
	MaxNode   Node  = 1<<12 - 1
	MaxClass  Class = 1<<4 - 1
	MaxHash   Hash  = 1<<48 - 1
	MaxColors       = 16

	// MinHash is the lowest hash that a key can have. Lower values name hosts,
	// so no content entry ever captures traffic meant for one node.
	MinHash Hash = 256

	siteBits = 48
	poolBits = 60
	hostHash = 1
	// SourceHash names the address that a node's cache dials its peers from.
	SourceHash Hash = 2
)

// String gives twelve hexadecimal digits.
func (h Hash) String() string { return fmt.Sprintf("%012x", uint64(h)) }

// Content is the part of an address after the site prefix.
type Content struct {
	Node  Node
	Class Class
	Mask  Mask
	Hash  Hash
}

// Site is the /48 that one network reserves for content addresses. The zero
// value is no site.
type Site [siteBits / 8]byte

// DefaultSite is a unique local prefix, used where none is configured.
var DefaultSite = Site{0xfd, 0x68, 0x75, 0x65, 0xca, 0xc4}

// ParseSite reads a prefix such as "2001:db8:1::/48".
func ParseSite(s string) (Site, error) {
	p, err := netip.ParsePrefix(s)
	if err != nil || !p.Addr().Is6() || p.Bits() != siteBits || p != p.Masked() || p.Addr().IsUnspecified() ||
		p.Addr().IsMulticast() {
		return Site{}, fmt.Errorf("site prefix %q is not a unicast IPv6 /48; write it like %s", s, DefaultSite)
	}
	return Site(p.Addr().AsSlice()), nil
}

// Prefix returns the site's /48.
func (s Site) Prefix() netip.Prefix { return netip.PrefixFrom(s.Addr(Content{}), siteBits) }

func (s Site) String() string { return s.Prefix().String() }

// MarshalText implements encoding.TextMarshaler.
func (s Site) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Site) UnmarshalText(text []byte) (err error) {
	*s, err = ParseSite(string(text))
	return err
}

// Pool returns the /60 that ordinary routers carry towards a node.
func (s Site) Pool(n Node) netip.Prefix { return netip.PrefixFrom(s.Addr(Content{Node: n}), poolBits) }

// Host returns the address that reaches a node's cache whatever the content
// tables say. Its switch also sends tunnelled packets from it.
func (s Site) Host(n Node) netip.Addr { return s.Addr(Content{Node: n, Hash: hostHash}) }

// Source returns the address that a node's cache dials its peers from. Packets to
// it are replies, and reach that node whatever its health.
func (s Site) Source(n Node) netip.Addr { return s.Addr(Content{Node: n, Hash: SourceHash}) }

// Addr builds an address. Bits beyond a field's width are dropped.
func (s Site) Addr(c Content) netip.Addr {
	var b [16]byte
	copy(b[:], s[:])
	binary.BigEndian.PutUint16(b[6:], uint16(c.Node)<<4|uint16(c.Class&MaxClass))
	binary.BigEndian.PutUint64(b[8:], uint64(c.Mask)<<48|uint64(c.Hash&MaxHash))
	return netip.AddrFrom16(b)
}

// Split is the inverse of Addr. It reports false outside the site.
func (s Site) Split(a netip.Addr) (Content, bool) {
	b := a.As16()
	if s == (Site{}) || Site(b[:]) != s {
		return Content{}, false
	}
	head, tail := binary.BigEndian.Uint16(b[6:]), binary.BigEndian.Uint64(b[8:])
	return Content{
		Node:  Node(head >> 4),
		Class: Class(head) & MaxClass,
		Mask:  Mask(tail >> 48),
		Hash:  Hash(tail) & MaxHash,
	}, true
}
