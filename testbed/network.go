//go:build linux

package testbed

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"huecache/cache"
	"huecache/controlplane"
	"huecache/internal/address"
	"huecache/internal/lab"
	"huecache/internal/measure/rig"
	"huecache/solver"
)

// maxNodes keeps a run within a small machine's memory and descriptors.
const maxNodes = 100

var site = address.DefaultSite

// hostAddr numbers the hosts behind a node, outside the site prefix.
func hostAddr(id address.Node, host byte) netip.Addr {
	return netip.AddrFrom16([16]byte{0xfd, 0x68, 0x75, 0x65, 0xca, 0xc5, byte(id >> 8), byte(id), 15: host})
}

// setup is what a run chooses about its network. Only capacity is required.
type setup struct {
	// capacity is each cache's, in bytes.
	capacity int64
	// mtu is every link's. Zero leaves it to the back end.
	mtu int
	// wire may attach further hosts, before the switches start.
	wire func(*network) error
	// origin may wrap the origin's handler.
	origin func(http.Handler) http.Handler
	// cache and controller may change a configuration before each start.
	cache      func(*node, *cache.Config)
	controller func(*controlplane.Config)
	// resolve is the name service of the controller and the caches.
	resolve func(ctx context.Context, host string) ([]netip.Addr, error)
}

// network is a running testbed. Its methods are for one goroutine, except get.
type network struct {
	*Config
	setup
	lab     *lab.Lab
	rig     *rig.Network
	backend backend
	paths   *solver.Network
	nodes   []*node
	links   []link
	origin  *rig.Origin
	// control is the management network: one loopback that all agents share.
	control *lab.Host

	controller     *controlplane.Controller
	controllerAddr string
	stopController func()
}

// node is a switch and its cache.
type node struct {
	name  string
	index int
	id    address.Node

	// hub is the switch's host, with its ports.
	hub *rig.Hub
	// p4 is its P4Runtime server, and xdp is nil on another back end.
	p4  controlplane.Switch
	xdp *xdpSwitch

	cacheHost *lab.Host
	cachePort *lab.Port // its eth0
	cacheAddr netip.Addr
	cache     *cache.Node
	// killCache resets the cache's connections and stops it; nil while it is down.
	killCache func()
	// earlier holds the counts of this node's caches that were killed.
	earlier []cache.Stats
	client  *rig.Client
}

// newNetwork builds the links, and starts the origin and the switches. The caller
// starts the rest, and closes the network.
func newNetwork(ctx context.Context, c *Config, chosen setup) (_ *network, err error) {
	if count := len(c.Topology.Nodes); count > maxNodes {
		return nil, fmt.Errorf("the testbed holds %d nodes, and this network has %d; "+
			"'huecache simulate' takes any size", maxNodes, count)
	}
	n := &network{Config: c, setup: chosen, origin: new(rig.Origin)}
	n.paths, err = c.Topology.Network(float64(chosen.capacity), 0, c.Origins)
	if err != nil {
		return nil, err
	}
	n.lab, err = lab.New()
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			n.close()
		}
	}()
	n.backend, err = backends[c.Backend](n)
	if err != nil {
		return nil, err
	}
	n.mtu = cmp.Or(n.mtu, 1500)
	n.rig = &rig.Network{Lab: n.lab, Maker: n.backend, MTU: n.mtu}
	n.control, err = n.backend.Host("control")
	if err != nil {
		return nil, err
	}
	if err := n.addNodes(); err != nil {
		return nil, err
	}
	if err := n.addLinks(ctx); err != nil {
		return nil, err
	}
	if err := n.addHosts(); err != nil {
		return nil, err
	}
	for i, at := range n.nodes {
		c.Progress("starting switches", i, len(n.nodes))
		at.p4, err = n.backend.startSwitch(ctx, at)
		if err != nil {
			return nil, fmt.Errorf("start the switch of %s: %w", at.name, err)
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
	}
	return n, nil
}

// startNetwork also starts the controller and the caches, and waits for them.
func startNetwork(ctx context.Context, c *Config, chosen setup) (*network, error) {
	n, err := newNetwork(ctx, c, chosen)
	if err != nil {
		return nil, err
	}
	if err := n.cooperate(ctx); err != nil {
		n.close()
		return nil, err
	}
	return n, nil
}

func (n *network) close() { n.lab.Close() }

func (n *network) addNodes() error {
	for i, name := range n.Topology.Names() {
		id := address.Node(i + 1)
		host, err := n.backend.Switch(fmt.Sprintf("s%d", id), i)
		if err != nil {
			return err
		}
		n.nodes = append(n.nodes, &node{name: name, index: i, id: id, hub: n.rig.RouterHub(host)})
	}
	return nil
}

// addHosts attaches the caches' hosts, the origin, and whatever the setup adds.
func (n *network) addHosts() (err error) {
	for _, at := range n.nodes {
		at.cacheAddr = hostAddr(at.id, 1)
		at.cachePort, err = n.attach(at, fmt.Sprintf("c%d", at.id), at.cacheAddr)
		if err != nil {
			return err
		}
		if err := n.routeToHost(at, at.cachePort, site.Pool(at.id)); err != nil {
			return err
		}
		at.cacheHost = at.cachePort.Host
		at.client = rig.NewClient(n.origin, at.cacheHost.DialContext)
		n.lab.Defer(at.client.HTTP.CloseIdleConnections)
	}
	if err := n.startOrigin(); err != nil {
		return err
	}
	if n.wire != nil {
		return n.wire(n)
	}
	return nil
}

// egresses are the nodes at which the origin is attached.
func (n *network) egresses() (nodes []*node) {
	for _, i := range slices.Compact(slices.Sorted(slices.Values(n.paths.Egresses()))) {
		nodes = append(nodes, n.nodes[i])
	}
	return nodes
}

// dialControl reaches the controller and the switches' P4Runtime servers.
func (n *network) dialControl(ctx context.Context, addr string) (net.Conn, error) {
	if path, ok := strings.CutPrefix(addr, "unix:"); ok {
		return new(net.Dialer).DialContext(ctx, "unix", path)
	}
	return n.control.DialContext(ctx, "tcp", addr)
}

// background runs work until the returned function is called or the lab closes.
func (n *network) background(name string, work func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := work(ctx); err != nil && ctx.Err() == nil {
			n.Logger.Error(name+" failed", "error", err)
		}
	}()
	stop = func() {
		cancel()
		<-done
	}
	n.lab.Defer(stop)
	return stop
}
