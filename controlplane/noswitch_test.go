package controlplane

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"huecache/internal/address"
	"huecache/internal/cache/agent"
	"huecache/internal/dataplane/steer"
	"huecache/internal/protocol/nodeinfo"
)

func TestNoSwitchSendsAConnectionToANodeWithoutOne(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3, 10)
	r.config.Nodes[2].Switch, r.config.Nodes[2].PeerAddress = Switch{}, "127.0.0.3"
	r.config.Intercept.Clients = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	r.config.Intercept.Servers = []netip.Prefix{netip.MustParsePrefix("127.1.0.0/16")}
	r.start()
	r.place(map[int][]int{1: {3}})

	// A direct viewer stays at its own node, whose cache asks the holder.
	r.expectRoute(2, 1, steer.Content, 2)
	switched, without := r.caches[2].current(), r.caches[3].current()
	want := nodeinfo.Member{
		Node: 3, Name: "n3", Plain: true, OffSite: true, Address: netip.MustParseAddrPort("127.0.0.3:8081"),
	}
	if switched.OffSite || switched.Members[0].OffSite || switched.Members[2] != want || switched.Hot[hashOf(1)] != 3 {
		t.Errorf("a node with a switch has members %+v and hot set %v", switched.Members, switched.Hot)
	}
	if !without.OffSite || !without.Members[0].OffSite || without.Intercept != nil || switched.Intercept == nil {
		t.Errorf("the node without one has members %+v and intercepts %v", without.Members, without.Intercept)
	}

	r.config.Nodes = slices.Clone(r.config.Nodes)
	r.config.Nodes[2].Switch.Address = switchAddress(3)
	r.must(r.Reload(r.config))
	r.wait()
	r.expectRoute(2, 1, steer.Content, 3)
	if a := r.caches[3].current(); a.OffSite || a.Members[0].OffSite {
		t.Errorf("with its new switch, it has members %+v", a.Members)
	}
}

func TestPeersLearnAnAddressThatTheyCanReach(t *testing.T) {
	t.Parallel()
	controller := netip.MustParseAddr("10.0.0.9") // as the peer that is told reaches it
	for _, c := range []struct {
		name, listen, from, configured, want string
		offSite                              bool // even with a switch
	}{
		{"the default listener", "", "10.0.0.1", "", "10.0.0.1:8081", false},
		{"every address", "[::]:8081", "fd00::1", "", "[fd00::1]:8081", false},
		{"another port", "0.0.0.0:81", "10.0.0.1", "", "10.0.0.1:81", true},
		{"one address", "10.1.0.1:8081", "10.0.0.1", "", "10.1.0.1:8081", true},
		{"an address of the site", "[fd68:7565:cac4:10::1]:8081", "10.0.0.1", "", "[fd68:7565:cac4:10::1]:8081", false},
		{"the controller's host", "", "127.0.0.1", "", "10.0.0.9:8081", false},
		{"a configured host", "[::]:81", "10.0.0.1", "fd00::2", "[fd00::2]:81", true},
		{"a configured port", "", "127.0.0.1", "10.2.0.1:99", "10.2.0.1:99", false},
	} {
		config := DefaultConfig()
		config.Nodes = []Node{{Name: "n1", ID: 1, PeerAddress: c.configured}}
		n, err := newNetwork(config)
		if err != nil {
			t.Fatal(err)
		}
		state := nodeState{Listener: listenerOf(c.listen, netip.MustParseAddr(c.from))}
		v := &view{network: n, states: map[string]nodeState{"n1": state}}
		if got := v.ordinaryAddress("n1", controller); got.String() != c.want || v.offSite("n1") != c.offSite {
			t.Errorf("%s: %v, and off the site: %t", c.name, got, v.offSite("n1"))
		}
	}
}

func TestMistakesAboutNodesWithoutASwitchAreNamed(t *testing.T) {
	t.Parallel()
	clients := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	for want, change := range map[string]func(*Config){
		"nodes[0].switch: give the address": func(c *Config) { c.Nodes[0].Switch.DeviceID = 2 },
		"nodes[0].no_cache: the node has":   func(c *Config) { c.Nodes[0].NoCache = true },
		`peer_address: "n1.test" is no IP`:  func(c *Config) { c.Nodes[0].PeerAddress = "n1.test" },
		`peer_address: "::" is no IP`:       func(c *Config) { c.Nodes[0].PeerAddress = "::" },
		"only a switch can intercept": func(c *Config) {
			c.Intercept.Clients, c.Intercept.Servers = clients, clients
		},
		`"n1" has no switch`: func(c *Config) {
			c.Nodes[1].Switch.Address = "127.0.0.1"
			c.Intercept.Clients, c.Intercept.Sites = clients, []Website{{Host: "a.test", Node: "n1"}}
		},
	} {
		config := DefaultConfig()
		config.Nodes, config.Links = []Node{{Name: "n1", ID: 1}, {Name: "n2", ID: 2}}, []Link{{A: "n1", B: "n2"}}
		change(&config)
		if _, err := New(config, Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestANodeIsStartingUntilItsCacheAndItsSwitchAreKnownToAll(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 10)
	r.startController()
	r.startSwitch(1, steer.NewMemory(100))
	r.startCache(2, agent.Config{})
	awaitsSwitch := func(id address.Node) bool {
		members := r.caches[2].current().Members
		return members == nil || members[id-1].AwaitsSwitch
	}
	r.until("the cache hears of the first switch", func() bool { return !awaitsSwitch(1) })
	if nodes := r.Status().Nodes; nodes[0].State != "starting" || nodes[1].State != "starting" || !awaitsSwitch(2) {
		t.Errorf("without a cache at one and a switch at the other, the nodes are %+v", nodes)
	}
	r.startNodes()
	r.wait()
	if nodes := r.Status().Nodes; nodes[0].State != "up" || nodes[1].State != "up" || awaitsSwitch(2) {
		t.Errorf("the nodes are %+v", nodes)
	}
}
