//go:build linux

package testbed

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"huecache/internal/lab"
	"huecache/internal/measure/rig"
)

// routerEvery says which links have an ordinary Linux router in their middle.
const routerEvery = 3

// link joins two nodes.
type link struct {
	*rig.Link
	ends [2]*node
}

func (n *network) addLinks(ctx context.Context) (err error) {
	for i, spec := range n.Topology.Links {
		n.Progress("building links", i, len(n.Topology.Links))
		a, b := n.nodes[spec.A], n.nodes[spec.B]
		l := link{ends: [2]*node{a, b}}
		if i%routerEvery == 0 {
			l.Link, err = n.rig.JoinThrough(fmt.Sprintf("r%d", i+1), a.hub, b.hub)
		} else {
			l.Link, err = n.rig.Join(a.hub, b.hub)
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		n.links = append(n.links, l)
	}
	return nil
}

// attach adds a host with the given addresses behind a node's switch, and returns its eth0.
// The whole network routes those addresses to it.
func (n *network) attach(at *node, name string, addrs ...netip.Addr) (*lab.Port, error) {
	eth0, err := at.hub.Plug(name, at.hub.NextPort(), addrs...)
	if err != nil {
		return nil, err
	}
	return eth0, n.routeToHost(at, eth0, rig.HostPrefixes(addrs...)...)
}

// addCacheAddress gives a node's cache a further address, which the whole network routes to it.
func (n *network) addCacheAddress(at *node, addr netip.Addr) error {
	if err := at.hub.Address(at.cachePort, addr); err != nil {
		return err
	}
	return n.routeToHost(at, at.cachePort, rig.HostPrefixes(addr)...)
}

// routeToHost makes the whole network send prefixes to the eth0 of a host behind a node.
func (n *network) routeToHost(at *node, eth0 *lab.Port, prefixes ...netip.Prefix) error {
	err := eth0.Peer.Route(prefixes...)
	for _, from := range n.nodes {
		err = errors.Join(err, n.route(from, at, prefixes))
	}
	return err
}

// route makes one node send prefixes to the next on its shortest path to another.
func (n *network) route(from, to *node, prefixes []netip.Prefix) error {
	if from == to {
		return nil
	}
	for hop := range n.paths.Path(from.index, to.index) {
		return from.hub.RouteVia(n.nodes[hop.To].hub, prefixes...)
	}
	return nil // the two are in different parts of the network
}
