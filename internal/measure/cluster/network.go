//go:build linux

package cluster

import (
	"net/netip"

	"github.com/vishvananda/netlink"

	"huecache/internal/dataplane/hostnet"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/measure/rig"
	"huecache/internal/testenv"
)

func (c *Cluster) buildNetwork() {
	c.rig = &rig.Network{Lab: c.Lab, Maker: c.Lab}
	if c.options.Routed {
		c.hub = c.rig.RouterHub(labtest.Must(c.Lab.Router("router")))
		c.check(c.hub.Host.AddAddress(netip.MustParseAddr("2001:db8::ff"))) // the source of its ICMP errors
	} else {
		c.hub = labtest.Must(c.rig.BridgeHub("bridge"))
	}
	c.Network = c.hub.Host
}

// plug makes a host on the network, and returns its eth0.
func (c *Cluster) plug(name string, addr netip.Addr) *lab.Port {
	c.t.Helper()
	eth0 := labtest.Must(c.hub.Plug(name, name, addr))
	c.check(eth0.Peer.SetGRO(true))
	return eth0
}

func (c *Cluster) routePools(n *Node) {
	c.t.Helper()
	if c.options.Routed {
		c.check(n.Port.Peer.Route(Site.Pool(n.ID)))
		return
	}
	for _, other := range c.Nodes {
		if other != n {
			c.check(n.Host.Netlink.RouteReplace(&netlink.Route{
				LinkIndex: n.Port.Index(), Dst: hostnet.IPNet(Site.Pool(other.ID)), Gw: other.Addr.AsSlice(),
			}))
		}
	}
}

// Cut silently drops all that two hosts send each other. A host is a node, or
// "origin", "client" or, if it has its own, "controller".
func (c *Cluster) Cut(a, b string) {
	c.t.Helper()
	c.CutOneWay(a, b)
	c.CutOneWay(b, a)
}

// CutOneWay silently drops all that one host sends to another.
func (c *Cluster) CutOneWay(from, to string) {
	c.t.Helper()
	c.Shell(c.Network, `nft 'add element %s cuts pairs { "%s" . "%s" }'`, c.cuts(), from, to)
}

// Narrow silently drops the packets of over 1,000 bytes that two hosts send each other, until the result is called.
func (c *Cluster) Narrow(a, b string) (end func()) {
	c.t.Helper()
	const pairs = `element %[1]s cuts narrow { "%[2]s" . "%[3]s", "%[3]s" . "%[2]s" }`
	c.Shell(c.Network, "nft 'add "+pairs+"'", c.cuts(), a, b)
	return func() { c.Shell(c.Network, "nft 'delete "+pairs+"'", c.cuts(), a, b) }
}

// Mend ends any cut between two hosts.
func (c *Cluster) Mend(a, b string) {
	c.t.Helper()
	// Adding first keeps the deletion from failing where there is no cut.
	const pairs = `element %[1]s cuts pairs { "%[2]s" . "%[3]s", "%[3]s" . "%[2]s" }`
	c.Shell(c.Network, "nft 'add "+pairs+"; delete "+pairs+"'", c.cuts(), a, b)
}

// cuts makes the table of cuts, and returns its family.
func (c *Cluster) cuts() string {
	c.t.Helper()
	family := "bridge"
	if c.options.Routed {
		family = "inet"
	}
	if !c.cutTable {
		testenv.Program(c.t, "nft")
		c.Shell(c.Network, `nft 'add table %s cuts { set pairs { type ifname . ifname; }; `+
			`set narrow { type ifname . ifname; }; chain forward { type filter hook forward priority 0; `+
			`iifname . oifname @pairs drop; meta length > 1000 iifname . oifname @narrow drop; }; }'`, family)
		c.cutTable = true
	}
	return family
}
