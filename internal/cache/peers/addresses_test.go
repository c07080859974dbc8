package peers

import (
	"net/netip"
	"testing"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
)

// mixedNetwork is what node 1 is told. Node 2 has a switch, 3 has none, and the address of 4 is unknown.
// Each node n is the plan's choice for the content with hash 100n.
func mixedNetwork() nodeinfo.Assignment {
	return nodeinfo.Assignment{
		Site: address.DefaultSite, Node: 1, Name: "n1", PeerPort: 81, Peers: []address.Node{1, 2, 3, 4},
		Hot: map[address.Hash]address.Node{100: 1, 200: 2, 300: 3, 400: 4},
		Members: []nodeinfo.Member{
			{Node: 1}, {Node: 2}, {Node: 3, OffSite: true, Address: netip.MustParseAddrPort("127.0.0.3:82")},
			{Node: 4, OffSite: true},
		},
	}
}

func assign(t *testing.T, m *Membership, a nodeinfo.Assignment) *Network {
	t.Helper()
	if err := m.Assign(a); err != nil {
		t.Fatal(err)
	}
	return m.Current()
}

func TestOnlyAPairWithSwitchesUsesTheSitePrefix(t *testing.T) {
	withSwitch := assign(t, new(Membership), mixedNetwork())
	a := mixedNetwork()
	a.OffSite = true
	for i := range 2 {
		a.Members[i].OffSite = true
		a.Members[i].Address = netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, byte(i + 1)}), 81)
	}
	without := assign(t, new(Membership), a)

	for _, c := range []struct {
		asker *Network
		hash  address.Hash
		want  string // empty if nobody is asked
	}{
		{withSwitch, 200, "[fd68:7565:cac4::c8]:81"}, {withSwitch, 300, "127.0.0.3:82"}, {withSwitch, 400, ""},
		{withSwitch, 500, "[fd68:7565:cac4::1f4]:81"},
		{without, 100, ""}, {without, 200, "127.0.0.2:81"}, {without, 300, "127.0.0.3:82"}, {without, 500, ""},
	} {
		var got string
		for _, hop := range (PlanRouter{}).PlannedHops(c.asker, address.Name{Hash: c.hash}) {
			got += hop.Addr
		}
		if got != c.want {
			t.Errorf("off the site: %t, hash %d: asks %q, want %q", c.asker.OffSite, c.hash, got, c.want)
		}
	}
	if !withSwitch.IsMemberAddress(netip.MustParseAddr("127.0.0.3")) ||
		withSwitch.IsMemberAddress(netip.MustParseAddr("127.0.0.4")) {
		t.Error("the members' addresses are not told from others")
	}
}

func TestAnAddressOutlastsTheControllersState(t *testing.T) {
	m := new(Membership)
	assign(t, m, mixedNetwork())
	a := mixedNetwork()
	a.Members[2].Address = netip.AddrPort{}
	if got := assign(t, m, a).HostAddress(3); got != "127.0.0.3:82" {
		t.Errorf("node 3 is at %q", got)
	}
}
