//go:build linux

package xdp

import (
	"fmt"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/vishvananda/netlink"

	"huecache/internal/dataplane/steer"
)

func attrs(index int, name string, parent, master int) netlink.LinkAttrs {
	return netlink.LinkAttrs{
		Index: index, Name: name, ParentIndex: parent, MasterIndex: master, NetNsID: -1, MTU: 1500,
		HardwareAddr: []byte{2, 0, 0, 0, 0, byte(index)},
	}
}

// trunked has a bond with a VLAN, a QinQ pair and a management VLAN in a VRF.
var trunked = []netlink.Link{
	&netlink.Device{LinkAttrs: attrs(2, "left", 0, 4)},
	&netlink.Device{LinkAttrs: attrs(3, "right", 0, 4)},
	&netlink.Bond{LinkAttrs: attrs(4, "bond", 0, 0)},
	&netlink.Vlan{LinkAttrs: attrs(5, "access", 4, 0), VlanId: 7},
	&netlink.Vlan{LinkAttrs: attrs(6, "service", 4, 0), VlanId: 100, VlanProtocol: netlink.VLAN_PROTOCOL_8021AD},
	&netlink.Vlan{LinkAttrs: attrs(7, "customer", 6, 0), VlanId: 8},
	&netlink.Vlan{LinkAttrs: attrs(8, "management", 4, 9), VlanId: 9},
	&netlink.Vrf{LinkAttrs: attrs(9, "vrf", 0, 0)},
}

func TestRoutesLeaveByTheBondsAndVLANsAboveThePorts(t *testing.T) {
	stacked := []string{"bond by bond ", "access by bond 81000007", "service by bond 88a80064",
		"customer by bond 88a8006481000008"}
	for name, c := range map[string]struct {
		ports []netlink.Link
		mode  Mode
		want  []string
	}{
		"the bond":     {trunked[2:3], Native, stacked},
		"its members":  {trunked[:2], Native, slices.Concat([]string{"left by left ", "right by right "}, stacked)},
		"one member":   {trunked[:1], Native, []string{"left by left "}},
		"generic mode": {trunked[2:4], Generic, []string{"bond by bond ", "access by access "}},
	} {
		var got []string
		for _, e := range (&Links{trunked, c.ports, c.mode}).Exits() {
			got = append(got, fmt.Sprintf("%s by %s %x", e.Attrs().Name, e.Trunk.Attrs().Name, e.Tags.Bytes()))
		}
		if diff := cmp.Diff(c.want, got); diff != "" {
			t.Errorf("attached to %s (-want +got):\n%s", name, diff)
		}
	}
}

func TestABondsMembersSteerItsAddressesAndItsOwnVLANs(t *testing.T) {
	bond := trunked[2]
	var want []Port
	for _, index := range []int{4, 2, 3} {
		want = append(want, Port{
			Ifindex: index, OnlyVLANs: true, VLANs: []uint16{7, 100, 100},
			Addresses: []steer.MAC{{2, 5: 4}, {2, 5: 5}, {2, 5: 6}, {2, 5: 7}},
		})
	}
	if diff := cmp.Diff(want, (&Links{trunked, []netlink.Link{bond}, Native}).Describe(bond)); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestASecondTagCountsAgainstTheTrunksMTU(t *testing.T) {
	var got []int
	for _, e := range (&Links{trunked, trunked[2:3], Native}).Exits() {
		got = append(got, e.MTU())
	}
	if want := []int{1500, 1500, 1500, 1496}; !slices.Equal(got, want) {
		t.Errorf("the MTUs are %v, not %v", got, want)
	}
}
