//go:build linux

package xdp

import (
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// The program reads expanded tables, from which no rule can be recovered. So two
// maps that only user space reads hold the rules and the session.
const (
	rulesMap = "rules"
	metaMap  = "meta"
)

// meta starts with the version in every layout.
type meta struct {
	Version                           uint32
	Configured                        uint32
	Cookie, ElectionHigh, ElectionLow uint64
	ContentEntries                    uint64
}

type storedKey struct {
	Addr                           [16]byte
	Priority                       int32
	Node                           address.Node
	Value, Mask                    address.Mask
	Slice                          uint16
	Table, Class, Bits, PrefixBits uint8
}

type storedAction struct {
	Site  address.Site
	Node  address.Node
	MTU   uint16
	DSCP  uint8
	Alive bool
}

func storeSpecs() map[string]*ebpf.MapSpec {
	const noPrealloc, mostRules = 1, 1 << 15
	return map[string]*ebpf.MapSpec{
		rulesMap: {Name: rulesMap, Type: ebpf.Hash, KeySize: 32, ValueSize: 12, MaxEntries: mostRules,
			Flags: noPrealloc},
		metaMap: {Name: metaMap, Type: ebpf.Array, KeySize: 4, ValueSize: 40, MaxEntries: 1},
	}
}

func storeKey(k steer.Key) storedKey {
	return storedKey{k.Prefix.Addr().As16(), k.Priority, k.Node, k.Value, k.Mask, k.Slice, uint8(k.Table),
		uint8(k.Class), k.Bits, uint8(max(k.Prefix.Bits(), 0))}
}

func (s storedKey) key() steer.Key {
	k := steer.Key{Table: steer.Table(s.Table), Priority: s.Priority, Node: s.Node, Value: s.Value, Mask: s.Mask,
		Slice: s.Slice, Bits: s.Bits, Class: address.Class(s.Class)}
	if k.Table == steer.ClientTable || k.Table == steer.ServerTable {
		k.Prefix = netip.PrefixFrom(netip.AddrFrom16(s.Addr), int(s.PrefixBits))
	}
	return k
}

func (d *Datapath) storeRule(u steer.Update) error {
	rules, a := d.rules[u.Key.Table], u.Action
	if u.Op == steer.Delete {
		if err := d.maps[rulesMap].Delete(storeKey(u.Key)); err != nil {
			return fmt.Errorf("store %s: %w", u.Key, err)
		}
		delete(rules, u.Key)
		return nil
	}
	stored := storedAction{a.Site, a.Node, a.MTU, a.DSCP, a.Alive}
	if err := d.maps[rulesMap].Put(storeKey(u.Key), stored); err != nil {
		return fmt.Errorf("store %s: %w", u.Key, err)
	}
	rules[u.Key] = a
	return nil
}

func (d *Datapath) loadRules() error {
	for table := range d.rules {
		d.rules[table] = map[steer.Key]steer.Action{}
	}
	var k storedKey
	var a storedAction
	entries := d.maps[rulesMap].Iterate()
	for entries.Next(&k, &a) {
		if k.Table >= uint8(steer.NumTables) {
			return fmt.Errorf("a pinned rule is of the unknown table %d", k.Table)
		}
		d.rules[k.Table][k.key()] = steer.Action{Site: a.Site, Node: a.Node, MTU: a.MTU, DSCP: a.DSCP, Alive: a.Alive}
	}
	return entries.Err()
}

func (d *Datapath) storeMeta(m meta) error {
	if err := d.maps[metaMap].Put(uint32(0), m); err != nil {
		return err
	}
	d.meta = m
	return nil
}

// Session implements steer.Target.
func (d *Datapath) Session() steer.Session {
	d.mu.Lock()
	defer d.mu.Unlock()
	return steer.Session{Configured: d.meta.Configured != 0, Cookie: d.meta.Cookie, ElectionHigh: d.meta.ElectionHigh,
		ElectionLow: d.meta.ElectionLow}
}

// SetSession implements steer.Target.
func (d *Datapath) SetSession(s steer.Session) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	m := d.meta
	m.Configured, m.Cookie = uint32(bit(s.Configured)), s.Cookie
	m.ElectionHigh, m.ElectionLow = s.ElectionHigh, s.ElectionLow
	return d.storeMeta(m)
}

func bit(b bool) uint16 {
	if b {
		return 1
	}
	return 0
}
