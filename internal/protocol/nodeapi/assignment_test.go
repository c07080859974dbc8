package nodeapi

import (
	"bytes"
	"errors"
	"math"
	"net/netip"
	"reflect"
	"testing"

	"google.golang.org/protobuf/proto"

	"huecache/internal/address"
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeinfo"
)

func TestEveryFieldOfAnAssignmentArrives(t *testing.T) {
	const top = address.MaxHash
	want := nodeinfo.Assignment{
		Site: address.DefaultSite, Node: 7, Name: "東京",
		PeerPort: 81, Rules: address.Rules{Groups: []string{"/v/"}, Secret: "s"},
		Peers: []address.Node{7, 9}, Placed: map[address.Hash]bool{300: true, 400: true, top: true}, Color: 1 << 15,
		Tags:       map[address.Hash]address.Mask{300: 1, top: 0xffff},
		Partitions: []nodeinfo.Partition{{Class: 15, Prefix: top, Bits: 48}},
		Via:        map[address.Hash]address.Node{top: 4095, 400: 1},
		Holders:    map[address.Hash][]address.Node{300: {9, 2}, 400: {1}},
		Prefetch:   []string{"http://o/a"}, Parent: "p:1",
		PeerKey: []byte("k"), Intercept: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")},
		Hot: map[address.Hash]address.Node{top: 9}, WholePlan: true,
		Policy: "hybrid", HybridSplit: 0.1, PlacedOnly: true,
		RulesFile:   []byte("{}"),
		Subscribers: map[netip.Prefix]address.Node{netip.MustParsePrefix("2001:db8::/32"): 9},
		Members: []nodeinfo.Member{
			{Node: 7, Name: "東京"}, {Node: 9, Plain: true, AwaitsSwitch: true},
			{Node: 10, OffSite: true}, {Node: 11, OffSite: true, Address: netip.MustParseAddrPort("127.0.0.9:81")},
		},
		OffSite: true, Encryption: nodeinfo.PreferTLS,
		Routes: []nodeinfo.Route{
			{Color: 1 << 15, Node: 4095},
			{Partition: nodeinfo.Partition{Class: 15, Prefix: 0xfff << 36, Bits: 12}, Node: 9},
		},
		Directory: &directory.Network{
			Peers: []directory.Peer{
				{ID: 7, Capacity: 1 << 50, OriginCost: 4.5}, {ID: 9, Capacity: 1 << 50, Plain: true},
			},
			Costs: []float32{0, 1.5, float32(math.Inf(1)), 0}, PerRequest: true,
		},
		Service: nodeinfo.Service{
			Origins: []string{"http://o"}, Clients: nodeinfo.Loopback, Zone: "c.test", Drained: true,
		},
	}
	want.Directory.Homes = directory.Homes(want.Directory.Peers, 1)
	for field, value := range reflect.ValueOf(want).Fields() {
		if value.IsZero() {
			t.Errorf("%s is not tested, and may not be sent", field.Name)
		}
	}
	encoded, _ := Encode(want)
	got, err := Decode(encoded)
	if again, _ := Encode(got); err != nil || !reflect.DeepEqual(got, want) || !bytes.Equal(again, encoded) {
		t.Errorf("%v: got %+v", err, got)
	}
	newer, _ := proto.Marshal(&Assignment{Format: format + 1})
	if _, err := Decode(newer); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("a newer format gave %v", err)
	}
}
