//go:build linux

package testbed

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"huecache/internal/measure/lab"
)

// routerEvery says which links have an ordinary Linux router in their middle.
const routerEvery = 3

// link joins two nodes.
type link struct {
	ends [2]*node
	// ports are the two switches' own. On a link with a router, their peers are
	// the router's.
	ports  [2]*lab.Port
	router bool
}

func (l *link) side(at *node) int {
	if l.ends[0] == at {
		return 0
	}
	return 1
}

func (n *network) addLinks(ctx context.Context) error {
	for i, spec := range n.Topology.Links {
		n.Progress("building links", i, len(n.Topology.Links))
		a, b := n.nodes[spec.A], n.nodes[spec.B]
		l := &link{ends: [2]*node{a, b}, router: i%routerEvery == 0}
		if err := errors.Join(n.join(l, i), ctx.Err()); err != nil {
			return err
		}
		a.towards[b], b.towards[a] = l, l
		a.ports, b.ports = append(a.ports, l.ports[0]), append(b.ports, l.ports[1])
		n.links = append(n.links, l)
	}
	return nil
}

func (at *node) nextPortName() string { return fmt.Sprintf("p%d", len(at.ports)+1) }

func (n *network) join(l *link, index int) (err error) {
	a, b := l.ends[0], l.ends[1]
	if !l.router {
		l.ports[0], err = n.backend.Connect(a.switchHost, a.nextPortName(), b.switchHost, b.nextPortName(),
			n.mtu)
		if err == nil {
			l.ports[1] = l.ports[0].Peer
		}
		return err
	}
	router, err := n.backend.Router(fmt.Sprintf("r%d", index+1))
	if err != nil {
		return err
	}
	for side, at := range l.ends {
		l.ports[side], err = n.backend.Connect(at.switchHost, at.nextPortName(), router, fmt.Sprintf("eth%d", side),
			n.mtu)
		if err != nil {
			return err
		}
	}
	return nil
}

// attach adds a host with the given addresses behind a node's switch, on its
// eth0. The whole network routes those addresses and further prefixes to it.
func (n *network) attach(at *node, name string, addrs []netip.Addr, prefixes ...netip.Prefix) (*lab.Host, error) {
	host, err := n.plugIn(at, name, addrs, prefixes)
	if err != nil {
		return nil, err
	}
	return host, n.routeTo(at, append(hostPrefixes(addrs), prefixes...), func(*node) bool { return true })
}

// plugIn is attach with routes on the node's own switch only.
func (n *network) plugIn(at *node, name string, addrs []netip.Addr, prefixes []netip.Prefix) (*lab.Host, error) {
	host, err := n.backend.Host(name)
	if err != nil {
		return nil, err
	}
	port, err := n.backend.Connect(at.switchHost, at.nextPortName(), host, "eth0", n.mtu)
	if err != nil {
		return nil, err
	}
	at.ports = append(at.ports, port)
	for _, addr := range addrs {
		err = errors.Join(err, host.AddAddress(addr))
	}
	return host, errors.Join(err, port.Peer.Route(lab.Default6, lab.Default4),
		port.Route(append(hostPrefixes(addrs), prefixes...)...))
}

func hostPrefixes(addrs []netip.Addr) (prefixes []netip.Prefix) {
	for _, a := range addrs {
		prefixes = append(prefixes, netip.PrefixFrom(a, a.BitLen()))
	}
	return prefixes
}

// routeTo makes the chosen nodes send prefixes to a node, along shortest paths.
func (n *network) routeTo(to *node, prefixes []netip.Prefix, chosen func(*node) bool) (err error) {
	for _, from := range n.nodes {
		if from == to || !chosen(from) {
			continue
		}
		for hop := range n.paths.Path(from.index, to.index) {
			l := from.towards[n.nodes[hop.To]]
			side := l.side(from)
			err = errors.Join(err, l.ports[side].Route(prefixes...))
			if l.router {
				err = errors.Join(err, l.ports[1-side].Peer.Route(prefixes...))
			}
			break
		}
	}
	return err
}
