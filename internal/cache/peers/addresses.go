package peers

import (
	"errors"
	"net/netip"
	"slices"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
)

// Two nodes that both have a switch reach each other through the site prefix. Any other pair uses
// the ordinary addresses of its peer listeners; see nodeinfo.Member. This file hides the difference.

// ErrNoAddress is the reason why a peer without a HostAddress cannot be reached.
var ErrNoAddress = errors.New("its address is unknown, since it has not called the controller yet")

// keepAddresses fills in the addresses that a controller which has lost its state does not know yet.
func keepAddresses(before *Network, members []nodeinfo.Member) []nodeinfo.Member {
	if before == nil {
		return members
	}
	members = slices.Clone(members)
	for i, m := range members {
		known := before.members[m.Node]
		if m.OffSite && !m.Address.IsValid() && known.Name == m.Name {
			members[i].Address = known.Address
		}
	}
	return members
}

// indexAddresses fills in the tables of the members' ordinary addresses.
func (w *Network) indexAddresses() {
	w.nodeAt, w.memberHosts = map[netip.AddrPort]address.Node{}, map[netip.Addr]bool{}
	for _, m := range w.Members {
		if m.Address.IsValid() {
			w.nodeAt[m.Address] = m.Node
			w.memberHosts[m.Address.Addr()] = true
		}
	}
}

// HostAddress returns the host:port that reaches a node whatever the content tables say.
// It is empty for a node whose ordinary address is not known yet.
func (w *Network) HostAddress(node address.Node) string {
	m := w.members[node]
	switch {
	case m.Address.IsValid():
		return m.Address.String()
	case m.OffSite || w.OffSite:
		return ""
	}
	return w.PeerAddress(w.Site.Host(node))
}

// ContentAddress returns the host:port at which to ask for a content that this node does not keep.
// That is the content's address in the site prefix, where the switch picks the peer, unless either end
// is off the site. It reports false if the node has then nobody to ask.
func (w *Network) ContentAddress(name address.Name, tag address.Mask) (addr string, ok bool) {
	content := w.ContentOf(name, tag)
	node := w.Destination(content)
	if !w.OffSite && !w.members[node].OffSite {
		return w.PeerAddress(w.Site.Addr(content)), true
	}
	addr = w.HostAddress(node)
	return addr, addr != "" && node != w.Node && slices.Contains(w.Peers, node)
}

// TaggedAddress returns the address by which the switches steer a content. A tag of 0 leaves its colors to the plan.
func (w *Network) TaggedAddress(name address.Name, tag address.Mask) netip.Addr {
	return w.Site.Addr(w.ContentOf(name, tag))
}

// PeerAddress adds the peer port to an address of the site.
func (w *Network) PeerAddress(a netip.Addr) string {
	return netip.AddrPortFrom(a, w.PeerPort).String()
}

// Split reads a host:port from HostAddress or ContentAddress. It reports false for any other, such as the parent's.
func (w *Network) Split(addr string) (address.Content, bool) {
	a, err := netip.ParseAddrPort(addr)
	if err != nil {
		return address.Content{}, false
	}
	if node, ok := w.nodeAt[a]; ok {
		return address.Content{Node: node}, true
	}
	return w.Site.Split(a.Addr())
}

// IsMemberAddress reports whether a connection from an address comes from a cache of this network.
func (w *Network) IsMemberAddress(a netip.Addr) bool {
	_, inSite := w.Site.Split(a)
	return inSite || w.memberHosts[a]
}

// MemberPrefixes covers every address at which a cache of this network listens for its peers.
func (w *Network) MemberPrefixes() []netip.Prefix {
	prefixes := []netip.Prefix{w.Site.Prefix()}
	for host := range w.memberHosts {
		prefixes = append(prefixes, netip.PrefixFrom(host, host.BitLen()))
	}
	return prefixes
}
