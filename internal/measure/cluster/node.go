//go:build linux

package cluster

import (
	"context"
	"net/netip"
	"os"
	"slices"
	"sync"

	"huecache/internal/address"
	"huecache/internal/lab"
)

// Node is a host with a switch and a cache.
type Node struct {
	Name string
	ID   address.Node
	Addr netip.Addr
	// Host and its Port, eth0, are new after each PowerOn.
	Host          *lab.Host
	Port          *lab.Port
	Switch, Cache *Process
	// Drain, Unlisted and NoSwitch take effect when the controller starts, and on Reload.
	// Cluster.Start starts no switch for a node with NoSwitch.
	Drain, Unlisted, NoSwitch bool

	cluster *Cluster

	mu sync.Mutex
	// outages are the reasons for which clients cannot be served here.
	outages map[string]bool
	// service ends when an outage begins.
	service    context.Context
	endService context.CancelFunc
}

func (c *Cluster) newNode(name string, id address.Node) *Node {
	addr := OriginAddr.As16()
	addr[15] = byte(id)
	n := &Node{Name: name, ID: id, Addr: netip.AddrFrom16(addr), cluster: c, outages: map[string]bool{}}
	n.service, n.endService = context.WithCancel(context.Background())
	host := func() *lab.Host { return n.Host }
	n.Switch = c.newProcess("switch-"+name, n.Addr, 9101, host)
	n.Cache = c.newProcess("cache-"+name, n.Addr, 9102, host)
	n.Cache.outage = func(begins bool) {
		if !begins {
			c.Eventually(name+" accepts clients", n.listens)
		}
		n.setOutage("cache", begins)
	}
	n.setOutage("cache", true)
	return n
}

func (n *Node) configure() {
	c := n.cluster
	n.Switch.Args = slices.Concat([]string{
		"switch", "--interface", "eth0", "--local-cache", "--listen", "[::]:9559",
		"--cert", "certs/switch-" + n.Name + ".pem", "--pin-dir", c.PinDir(n),
		"--content-entries", "4096", "--flows", "16384",
	}, c.options.SwitchFlags)
	n.Cache.Args = slices.Concat([]string{
		"cache", "--dir", "store-" + n.Name, "--listen", "[::]:80", "--allow", "2001:db8::/32",
		"--origin", OriginURL, "--capacity", "1GB", "--controller", c.ControllerAddress(),
		"--cert", "certs/cache-" + n.Name + ".pem", "--token-file", "token",
	}, c.options.CacheFlags)
}

// URL is where clients reach the node's cache.
func (n *Node) URL() string { return "http://[" + n.Addr.String() + "]" }

// Use chooses the binary of the node's next switch and cache.
func (n *Node) Use(binary string) { n.Switch.Binary, n.Cache.Binary = binary, binary }

// PowerOff makes the host vanish without a word: its link, then its processes, the
// controller among them if it runs here, and its pinned pipeline. The disk stays.
func (n *Node) PowerOff() {
	c := n.cluster
	c.t.Helper()
	n.setOutage("link", true)
	c.check(c.Network.Netlink.LinkDel(n.Port.Peer.Link))
	n.Cache.Kill()
	n.Switch.Kill()
	if c.options.ControllerOn == n.Name {
		c.Controller.Kill()
	}
	c.check(os.RemoveAll(c.PinDir(n)))
}

// PowerOn gives the node a new host with its address and routes. It starts no process.
func (n *Node) PowerOn() {
	n.cluster.t.Helper()
	n.Port = n.cluster.plug(n.Name, n.Addr)
	n.Host = n.Port.Host
	n.cluster.check(n.Host.Sysctl("net/ipv6/conf/all/forwarding", "1"))
	n.cluster.routePools(n)
	n.setOutage("link", false)
}

// LinkDown sets eth0 down, which loses its address and routes.
func (n *Node) LinkDown() {
	n.cluster.t.Helper()
	n.setOutage("link", true)
	n.cluster.check(n.Port.SetUp(false))
}

// LinkUp sets eth0 up, and puts its address and routes back.
func (n *Node) LinkUp() {
	c := n.cluster
	c.t.Helper()
	c.check(n.Port.SetUp(true))
	c.check(c.hub.Address(n.Port, n.Addr))
	c.routePools(n)
	n.setOutage("link", false)
}

func (n *Node) listens() bool {
	conn, err := n.Host.DialContext(n.cluster.t.Context(), "tcp", "[::1]:80")
	return err == nil && conn.Close() == nil
}

func (n *Node) setOutage(reason string, begins bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if begins {
		n.outages[reason] = true
		n.endService()
		return
	}
	delete(n.outages, reason)
	if len(n.outages) == 0 && n.service.Err() != nil {
		n.service, n.endService = context.WithCancel(context.Background())
	}
}

// serving returns a context that lasts for as long as the node owes its clients an answer.
func (n *Node) serving() context.Context {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.service
}
