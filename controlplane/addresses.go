package controlplane

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"

	"google.golang.org/grpc/peer"

	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
)

// Caches reach each other through the site prefix where both have a switch. A cache that cannot be
// reached that way is "off the site": it and its peers use the ordinary addresses of their peer listeners.

// peerListener is where a cache listens for its peers.
type peerListener struct {
	// Host is the listener's address. For one that listens on every address, it is the
	// address from which the cache has called the controller. It is zero while unknown.
	Host netip.Addr
	// Port is 0 for the network's peer port.
	Port uint16
	// OneAddress says that the listener takes connections at Host alone.
	OneAddress bool
}

// listenerOf reads a cache's report of its listener. from is the address of its session.
func listenerOf(reported string, from netip.Addr) peerListener {
	listen, _ := netip.ParseAddrPort(reported) // a cache that reports none listens on every address
	host := listen.Addr().Unmap()
	if !host.IsValid() || host.IsUnspecified() {
		return peerListener{Host: from, Port: listen.Port()}
	}
	return peerListener{Host: host, Port: listen.Port(), OneAddress: true}
}

// connectionEnds returns the addresses of a gRPC call's client and server. They are zero unless it came over TCP.
func connectionEnds(ctx context.Context) (client, server netip.Addr) {
	p, ok := peer.FromContext(ctx)
	if !ok {
		return client, server
	}
	hostOf := func(a net.Addr) netip.Addr {
		tcp, _ := a.(*net.TCPAddr)
		return tcp.AddrPort().Addr().Unmap()
	}
	return hostOf(p.Addr), hostOf(p.LocalAddr)
}

// peerAddress reads Node.PeerAddress. The result is zero if there is none, and its port is 0 if it has none.
func (n *Node) peerAddress() (netip.AddrPort, error) {
	if n.PeerAddress == "" {
		return netip.AddrPort{}, nil
	}
	given, _ := netip.ParseAddrPort(nodeapi.WithPort(n.PeerAddress, "0"))
	if !given.IsValid() || given.Addr().IsUnspecified() {
		return netip.AddrPort{}, fmt.Errorf("%q is no IP address of a host; "+
			"write it like 192.0.2.1, 192.0.2.1:8081 or [2001:db8::1]:8081", n.PeerAddress)
	}
	return netip.AddrPortFrom(given.Addr().Unmap(), given.Port()), nil
}

// offSite reports whether a node's cache cannot take its peers' connections through the site prefix:
// it has no switch, or its listener is on another address or port.
func (v *view) offSite(name string) bool {
	s := v.states[name]
	_, inSite := v.network.Site.Split(s.Listener.Host)
	otherPort := s.Listener.Port != 0 && s.Listener.Port != v.network.PeerPort
	return s.NoSwitch || s.Listener.OneAddress && !inSite || otherPort
}

// ordinaryAddress returns the address of a node's peer listener, or zero if that is unknown.
// controller is the address at which whoever is told reaches the controller, if that is known.
func (v *view) ordinaryAddress(name string, controller netip.Addr) netip.AddrPort {
	l := v.states[name].Listener
	if given, _ := v.nodes[v.byName[name]].peerAddress(); given.IsValid() {
		l = peerListener{Host: given.Addr(), Port: cmp.Or(given.Port(), l.Port), OneAddress: true}
	}
	if !l.Host.IsValid() {
		return netip.AddrPort{}
	}
	if l.Host.IsLoopback() && !l.OneAddress { // the cache shares the controller's host
		l.Host = cmp.Or(controller, l.Host)
	}
	return netip.AddrPortFrom(l.Host, cmp.Or(l.Port, v.network.PeerPort))
}

// addAddresses tells a cache which members it reaches at their ordinary addresses.
func (v *view) addAddresses(a *nodeinfo.Assignment, controller netip.Addr) {
	a.OffSite = v.offSite(a.Name)
	for i := range a.Members {
		m := &a.Members[i]
		m.OffSite = a.OffSite || v.offSite(m.Name)
		if m.OffSite {
			m.Address = v.ordinaryAddress(m.Name, controller)
		}
	}
}
