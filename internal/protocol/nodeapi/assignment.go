// Package nodeapi is the gRPC API between a controller and its cache nodes, its
// operators and an exchange point. Read node.proto first. The Go files convert between
// its messages and the types of package nodeinfo.
package nodeapi

//go:generate sh generate.sh

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/zeebo/xxh3"
	"google.golang.org/protobuf/proto"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
)

// Where a controller and an exchange listen by default.
const (
	DefaultPort  = "9560"
	ExchangePort = "9561"
)

// format changes when an older node would misread an assignment.
const format = 1

// ErrNewerFormat is the error for an assignment from a later release.
var ErrNewerFormat = errors.New("the assignment has a newer format; upgrade this node")

// Digest identifies an encoded assignment. It is never 0.
func Digest(encoded []byte) uint64 { return xxh3.Hash(encoded) | 1 }

func pair[V ~uint16](h address.Hash, v V) uint64 { return uint64(h)<<16 | uint64(v) }

func unpair[V ~uint16](p uint64) (address.Hash, V) { return address.Hash(p >> 16), V(p) }

func pairs[V ~uint16](m map[address.Hash]V) []uint64 {
	list := make([]uint64, 0, len(m))
	for h, v := range m {
		list = append(list, pair(h, v))
	}
	slices.Sort(list)
	return list
}

func unpairs[V ~uint16](list []uint64) map[address.Hash]V {
	m := make(map[address.Hash]V, len(list))
	for _, p := range list {
		h, v := unpair[V](p)
		m[h] = v
	}
	return m
}

// Encode gives equal assignments equal bytes.
func Encode(a nodeinfo.Assignment) ([]byte, error) {
	rules, err := json.Marshal(a.Rules)
	if err != nil {
		return nil, err
	}
	m := &Assignment{
		Format: format, Site: a.Site[:], Node: uint32(a.Node), Name: a.Name, PeerPort: uint32(a.PeerPort), Rules: rules,
		Color: uint32(a.Color), TagPairs: pairs(a.Tags), ViaPairs: pairs(a.Via), Prefetch: a.Prefetch,
		Parent: a.Parent, PeerKey: a.PeerKey, Policy: a.Policy, Split: a.HybridSplit, PlacedOnly: a.PlacedOnly,
		RulesFile: a.RulesFile, Service: EncodeService(a.Service),
	}
	for _, p := range a.Intercept {
		m.Intercept = append(m.Intercept, p.String())
	}
	for _, n := range a.Peers {
		m.Peers = append(m.Peers, uint32(n))
	}
	for h := range a.Placed {
		m.Placed = append(m.Placed, uint64(h))
	}
	slices.Sort(m.Placed)
	for _, p := range a.Partitions {
		m.PartitionPairs = append(m.PartitionPairs, pair(p.Prefix, uint16(p.Class)<<8|uint16(p.Bits)))
	}
	for _, h := range slices.Sorted(maps.Keys(a.Holders)) {
		for _, n := range a.Holders[h] {
			m.HolderPairs = append(m.HolderPairs, pair(h, n))
		}
	}
	encodeHomes(m, &a)
	encodeRoster(m, &a)
	return proto.MarshalOptions{Deterministic: true}.Marshal(m)
}

// Decode is the inverse of Encode.
func Decode(encoded []byte) (a nodeinfo.Assignment, err error) {
	var m Assignment
	if err := proto.Unmarshal(encoded, &m); err != nil {
		return a, err
	}
	if m.Format > format {
		return a, ErrNewerFormat
	}
	if len(m.Site) != len(a.Site) {
		return a, errors.New("the assignment has no site prefix")
	}
	a = nodeinfo.Assignment{
		Site: address.Site(m.Site), Node: address.Node(m.Node), Name: m.Name, PeerPort: uint16(m.PeerPort),
		Color: address.Mask(m.Color), Tags: unpairs[address.Mask](m.TagPairs), Via: unpairs[address.Node](m.ViaPairs),
		Placed: make(map[address.Hash]bool, len(m.Placed)), Holders: map[address.Hash][]address.Node{},
		Prefetch: m.Prefetch, RulesFile: m.RulesFile,
		Parent: m.Parent, PeerKey: m.PeerKey, Policy: m.Policy, HybridSplit: m.Split, PlacedOnly: m.PlacedOnly,
	}
	a.Intercept, err = nodeinfo.ParseNetworks(m.Intercept...)
	if err != nil {
		return a, err
	}
	if err := json.Unmarshal(m.Rules, &a.Rules); err != nil {
		return a, fmt.Errorf("key rules: %w", err)
	}
	a.Service, err = decodeService(m.Service)
	if err != nil {
		return a, err
	}
	for _, n := range m.Peers {
		a.Peers = append(a.Peers, address.Node(n))
	}
	for _, h := range m.Placed {
		a.Placed[address.Hash(h)] = true
	}
	for _, p := range m.PartitionPairs {
		prefix, v := unpair[uint16](p)
		a.Partitions = append(a.Partitions,
			nodeinfo.Partition{Class: address.Class(v >> 8), Prefix: prefix, Bits: int(v & 0xff)})
	}
	for _, p := range m.HolderPairs {
		h, n := unpair[address.Node](p)
		a.Holders[h] = append(a.Holders[h], n)
	}
	if err := decodeRoster(&m, &a); err != nil {
		return a, err
	}
	err = decodeHomes(&m, &a)
	return a, err
}
