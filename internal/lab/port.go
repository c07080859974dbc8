//go:build linux

package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"huecache/internal/dataplane/hostnet"
)

// Port is one end of a veth.
type Port struct {
	Host *Host
	Name string
	Link netlink.Link
	MAC  net.HardwareAddr
	// LinkLocal is the address by which the peer routes through this port.
	LinkLocal netip.Addr
	Peer      *Port
}

// Connect joins two hosts by a veth with offloads off, and returns a's end. An
// MTU of 0 means 1500.
func (l *Lab) Connect(a *Host, nameA string, b *Host, nameB string, mtu int) (*Port, error) {
	near := l.newPort(a, nameA)
	far := l.newPort(b, nameB)
	near.Peer, far.Peer = far, near
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.HardwareAddr, veth.MTU = nameA, near.MAC, mtu
	veth.PeerName = nameB
	veth.PeerHardwareAddr = far.MAC
	veth.PeerNamespace = netlink.NsFd(b.ns)
	if err := a.Netlink.LinkAdd(veth); err != nil {
		return nil, fmt.Errorf("join %s and %s by a veth (CONFIG_VETH): %w", a.Name, b.Name, err)
	}
	return near, errors.Join(near.setUp(), far.setUp())
}

func (l *Lab) newPort(h *Host, name string) *Port {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.macs++
	a := byte(l.macs >> 16)
	b := byte(l.macs >> 8)
	c := byte(l.macs)
	return &Port{Host: h, Name: name, MAC: net.HardwareAddr{2, 0, 0, a, b, c},
		LinkLocal: netip.AddrFrom16([16]byte{0xfe, 0x80, 13: a, b, c})}
}

func (p *Port) setUp() (err error) {
	p.Link, err = p.Host.Netlink.LinkByName(p.Name)
	if err != nil {
		return err
	}
	return errors.Join(p.Host.Do(func() error { return hostnet.DisableOffloads(p.Name) }), p.SetUp(true))
}

// Index is the port's interface index.
func (p *Port) Index() int { return p.Link.Attrs().Index }

// SetUp brings the port up or down. Going down loses its addresses and routes.
func (p *Port) SetUp(up bool) error {
	if !up {
		return p.Host.Netlink.LinkSetDown(p.Link)
	}
	if err := p.Host.Netlink.LinkSetUp(p.Link); err != nil {
		return err
	}
	// A permanent neighbour spares the first packets the wait for discovery.
	return errors.Join(p.AddAddress(netip.PrefixFrom(p.LinkLocal, 64)), p.Host.Netlink.NeighSet(&netlink.Neigh{
		LinkIndex: p.Index(), State: netlink.NUD_PERMANENT, IP: p.Peer.LinkLocal.AsSlice(), HardwareAddr: p.Peer.MAC,
	}))
}

// AttachXDP runs a program on the port, in native mode, until the lab closes.
func (p *Port) AttachXDP(program *ebpf.Program) error {
	return p.Host.Do(func() error {
		l, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: p.Index(), Flags: link.XDPDriverMode})
		if err != nil {
			return fmt.Errorf("attach XDP to a veth: %w", err)
		}
		p.Host.lab.Defer(func() { l.Close() })
		return nil
	})
}

// SetGRO turns GRO on or off. With it, the port takes the frames that its peer's XDP
// program redirects, as a wire does.
func (p *Port) SetGRO(on bool) error {
	return p.Host.Do(func() error { return hostnet.SetFeature(p.Name, "rx-gro", on) })
}

// AddAddress gives the port an address.
func (p *Port) AddAddress(addr netip.Prefix) error { return p.Host.addAddress(p.Link, addr) }

// AddAddress gives the host an address, on its loopback.
func (h *Host) AddAddress(addr netip.Addr) error {
	return h.addAddress(loopback, netip.PrefixFrom(addr, addr.BitLen()))
}

func (h *Host) addAddress(link netlink.Link, addr netip.Prefix) error {
	if err := h.Netlink.AddrReplace(link,
		&netlink.Addr{IPNet: hostnet.IPNet(addr), Flags: unix.IFA_F_NODAD}); err != nil {
		return fmt.Errorf("add %s to %s: %w", addr, h.Name, err)
	}
	return nil
}

// Route sends prefixes, IPv6 or IPv4, through the port to its peer, in place of
// any route that they had.
func (p *Port) Route(prefixes ...netip.Prefix) error {
	for _, prefix := range prefixes {
		route := &netlink.Route{LinkIndex: p.Index(), Dst: hostnet.IPNet(prefix)}
		gateway := p.Peer.LinkLocal.AsSlice()
		if prefix.Addr().Is4() {
			route.Via = &netlink.Via{AddrFamily: unix.AF_INET6, Addr: gateway}
		} else {
			route.Gw = gateway
		}
		if err := p.Host.Netlink.RouteReplace(route); err != nil {
			return fmt.Errorf("route %s on %s: %w", prefix, p.Host.Name, err)
		}
	}
	return nil
}

// Default routes, for Route.
var (
	Default6 = netip.MustParsePrefix("::/0")
	Default4 = netip.MustParsePrefix("0.0.0.0/0")
)

// SentBytes is how much the port has delivered to its peer. It is read at the
// peer, since a veth does not count the frames that XDP redirects into it.
func (p *Port) SentBytes() (uint64, error) {
	link, err := p.Peer.Host.Netlink.LinkByIndex(p.Peer.Index())
	if err != nil {
		return 0, err
	}
	return link.Attrs().Statistics.RxBytes, nil
}
