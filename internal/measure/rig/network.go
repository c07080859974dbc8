//go:build linux

package rig

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"huecache/internal/lab"
)

// Maker makes hosts and links. A lab makes them itself, and Mininet can do so in its place.
type Maker interface {
	Host(name string) (*lab.Host, error)
	Router(name string) (*lab.Host, error)
	Connect(a *lab.Host, nameA string, b *lab.Host, nameB string, mtu int) (*lab.Port, error)
}

// Network is a set of hubs, the links between them, and the hosts that are plugged into them.
// It ends with its lab. Its methods are for one goroutine.
//
//	host ── hub ── router ── hub ── host
//	         └── host
type Network struct {
	Lab   *lab.Lab
	Maker Maker
	// MTU is that of every link. 0 means 1500.
	MTU int
}

// Hub is a router or a bridge that hosts are plugged into.
type Hub struct {
	Host *lab.Host
	// Ports are the hub's own, in the order in which they were added.
	Ports []*lab.Port

	network *Network
	bridge  netlink.Link // nil for a router
	links   map[*Hub]*Link
	// macs has the MAC address of each host that has been plugged in, by name.
	macs map[string]net.HardwareAddr
}

// RouterHub makes a hub of a host that forwards: a plain router, or one that is to run a switch.
func (n *Network) RouterHub(host *lab.Host) *Hub {
	return &Hub{Host: host, network: n, links: map[*Hub]*Link{}, macs: map[string]net.HardwareAddr{}}
}

// BridgeHub makes a hub whose hosts share one link.
func (n *Network) BridgeHub(name string) (*Hub, error) {
	host, err := n.Maker.Host(name)
	if err != nil {
		return nil, err
	}
	h := n.RouterHub(host)
	h.bridge = &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "bridge0"}, MulticastSnooping: new(false)}
	if err := host.Netlink.LinkAdd(h.bridge); err != nil {
		return nil, err
	}
	return h, host.Netlink.LinkSetUp(h.bridge)
}

// NextPort returns the name for the hub's next port: p1, p2 and so on.
func (h *Hub) NextPort() string { return fmt.Sprintf("p%d", len(h.Ports)+1) }

// Plug makes a host, joins its eth0 to a new port of the hub, and gives it its addresses.
// It returns eth0. A host with the name of an earlier one stands for that one after a reboot,
// and gets the same MAC address.
func (h *Hub) Plug(hostName, portName string, addrs ...netip.Addr) (*lab.Port, error) {
	n := h.network
	host, err := n.Maker.Host(hostName)
	if err != nil {
		return nil, err
	}
	port, err := n.Maker.Connect(h.Host, portName, host, "eth0", n.MTU)
	if err != nil {
		return nil, err
	}
	h.Ports = slices.DeleteFunc(h.Ports, func(p *lab.Port) bool { return p.Name == portName })
	h.Ports = append(h.Ports, port)
	eth0 := port.Peer
	if mac, rebooted := h.macs[hostName]; rebooted {
		eth0.MAC = mac
		// Changing the address flushes the neighbours, which SetUp puts back.
		err := errors.Join(host.Netlink.LinkSetHardwareAddr(eth0.Link, mac), eth0.SetUp(true), port.SetUp(true))
		if err != nil {
			return nil, err
		}
	}
	h.macs[hostName] = eth0.MAC
	if h.bridge != nil {
		if err := h.Host.Netlink.LinkSetMaster(port.Link, h.bridge); err != nil {
			return nil, err
		}
	}
	return eth0, h.Address(eth0, addrs...)
}

// Address gives addresses to a host's eth0. On a bridge each is in a /64. Behind a router each
// stands alone, and the two get the routes to each other. Call it again after eth0 has been down.
func (h *Hub) Address(eth0 *lab.Port, addrs ...netip.Addr) (err error) {
	if h.bridge != nil {
		for _, addr := range addrs {
			err = errors.Join(err, eth0.AddAddress(netip.PrefixFrom(addr, 64)))
		}
		return err
	}
	prefixes := HostPrefixes(addrs...)
	for _, prefix := range prefixes {
		err = errors.Join(err, eth0.AddAddress(prefix))
	}
	// SetUp puts back the router's neighbour entry, which it loses with the link.
	return errors.Join(err, eth0.Route(lab.Default6, lab.Default4), eth0.Peer.SetUp(true), eth0.Peer.Route(prefixes...))
}

// HostPrefixes returns the prefixes that each hold just one of the addresses.
func HostPrefixes(addrs ...netip.Addr) (prefixes []netip.Prefix) {
	for _, a := range addrs {
		prefixes = append(prefixes, netip.PrefixFrom(a, a.BitLen()))
	}
	return prefixes
}

// Link joins two hubs that are routers.
type Link struct {
	// Ports are the two hubs' own. On a link with a router in its middle, their peers are that router's.
	Ports [2]*lab.Port

	first     *Hub
	hasRouter bool
}

// Join links two hubs by a veth.
func (n *Network) Join(a, b *Hub) (*Link, error) {
	port, err := n.Maker.Connect(a.Host, a.NextPort(), b.Host, b.NextPort(), n.MTU)
	if err != nil {
		return nil, err
	}
	l := &Link{Ports: [2]*lab.Port{port, port.Peer}}
	l.register(a, b)
	return l, nil
}

// JoinThrough links two hubs through a new, ordinary Linux router.
func (n *Network) JoinThrough(routerName string, a, b *Hub) (*Link, error) {
	router, err := n.Maker.Router(routerName)
	if err != nil {
		return nil, err
	}
	l := &Link{hasRouter: true}
	for side, h := range []*Hub{a, b} {
		l.Ports[side], err = n.Maker.Connect(h.Host, h.NextPort(), router, fmt.Sprintf("eth%d", side), n.MTU)
		if err != nil {
			return nil, err
		}
	}
	l.register(a, b)
	return l, nil
}

func (l *Link) register(a, b *Hub) {
	l.first = a
	a.links[b], b.links[a] = l, l
	a.Ports = append(a.Ports, l.Ports[0])
	b.Ports = append(b.Ports, l.Ports[1])
}

// LinkTo returns the link to another hub, or nil.
func (h *Hub) LinkTo(other *Hub) *Link { return h.links[other] }

// RouteVia sends prefixes from the hub to one that it is joined to.
func (h *Hub) RouteVia(next *Hub, prefixes ...netip.Prefix) error {
	l := h.links[next]
	near, far := l.Ports[0], l.Ports[1]
	if l.first != h {
		near, far = far, near
	}
	if err := near.Route(prefixes...); err != nil {
		return err
	}
	if l.hasRouter {
		return far.Peer.Route(prefixes...)
	}
	return nil
}

// Serve answers HTTP at an address of a host, until the lab closes.
func (n *Network) Serve(host *lab.Host, addr string, handler http.Handler) error {
	listener, err := host.Listen("tcp", addr)
	if err != nil {
		return err
	}
	running, crash := context.WithCancel(context.Background())
	server := &http.Server{Handler: handler}
	go server.Serve(Crashing(running, listener)) //nolint:errcheck // it ends only through Close
	n.Lab.Defer(func() {
		crash()
		server.Close()
	})
	return nil
}
