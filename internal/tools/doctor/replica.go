//go:build linux

package doctor

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"huecache/internal/address"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/lab"
)

// passTime is how long a packet may take through the replica. The kernel moves it
// within the call that sends it, so this need not allow for a busy machine.
const passTime = 300 * time.Millisecond

// replica is a namespace with this host's interface names and firewall, whose
// neighbours are namespaces too. No packet of it reaches a real interface.
type replica struct {
	lab     *lab.Lab
	host    *lab.Host
	options Options
	ports   []*lab.Port
	clients map[*lab.Port]netip.Addr
	peer    *lab.Host // behind the hairpin
	// ours and theirs are content addresses of this node's cache, and of another.
	ours, theirs netip.AddrPort
}

func newReplica(o Options, ports []netlink.Link, sets []ruleset) (r *replica, err error) {
	content := func(h address.Hash) netip.AddrPort {
		return netip.AddrPortFrom(o.Site.Addr(address.Content{Hash: h}), o.PeerPort)
	}
	r = &replica{options: o, clients: map[*lab.Port]netip.Addr{}, ours: content(1 << 40), theirs: content(1 << 41)}
	r.lab, err = lab.New()
	if err != nil {
		return nil, err
	}
	if err := r.build(ports, sets); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *replica) close() { r.lab.Close() }

func (r *replica) build(ports []netlink.Link, sets []ruleset) (err error) {
	r.host, err = r.lab.Router("replica")
	if err != nil {
		return err
	}
	for i, port := range ports {
		if err := r.addPort(i, port); err != nil {
			return err
		}
	}
	if err := r.addHairpin(); err != nil {
		return err
	}
	// A rule that names an interface by its index loads only if there is one.
	links, err := netlink.LinkList()
	for _, link := range links {
		placeholder := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: link.Attrs().Name, Group: link.Attrs().Group}}
		_ = r.host.Netlink.LinkAdd(placeholder) // the ports are there already
	}
	for _, set := range sets {
		var complaint bytes.Buffer
		cmd := exec.Command(set.load[0], set.load[1:]...)
		cmd.Stdin, cmd.Stderr = bytes.NewReader(set.text), &complaint
		if err := r.host.Run(cmd); err != nil {
			first, _, _ := bytes.Cut(complaint.Bytes(), []byte("\n"))
			return fmt.Errorf("load a copy of the rules with %s: %w: %s", set.load[0], err, first)
		}
	}
	return err
}

// connect gives the replica an interface with a neighbour that has the addresses.
func (r *replica) connect(name string, addresses ...netip.Addr) (*lab.Port, error) {
	neighbour, err := r.lab.Host(name)
	if err != nil {
		return nil, err
	}
	port, err := r.lab.Connect(r.host, name, neighbour, "eth0", 0)
	if err != nil {
		return nil, err
	}
	for _, addr := range addresses {
		err = errors.Join(err, neighbour.AddAddress(addr))
	}
	return port, errors.Join(err, port.Peer.Route(lab.Default6))
}

func (r *replica) addPort(i int, link netlink.Link) error {
	// A rule may name the clients' prefix, so the client is in the port's if it has one.
	client := netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 0xff, 0xff, 15: byte(i + 1)})
	addresses, _ := netlink.AddrList(link, netlink.FAMILY_V6)
	if j := slices.IndexFunc(addresses, func(a netlink.Addr) bool { return a.IP.IsGlobalUnicast() }); j >= 0 {
		client, _ = netip.AddrFromSlice(addresses[j].IP)
	}
	port, err := r.connect(link.Attrs().Name, client, r.theirs.Addr())
	if err != nil {
		return err
	}
	r.ports, r.clients[port] = append(r.ports, port), client
	return errors.Join(r.host.Netlink.LinkSetGroup(port.Link, int(link.Attrs().Group)),
		port.Route(netip.PrefixFrom(client, 128)))
}

func (r *replica) addHairpin() error {
	if !r.options.LocalCache {
		return nil
	}
	site := r.options.Site
	port, err := r.connect(hostnet.HairpinCache, site.Source(2), r.theirs.Addr())
	if err != nil {
		return err
	}
	r.peer = port.Peer.Host
	return r.host.Do(func() error {
		return errors.Join(hostnet.SetUpHairpinEnd(hostnet.HairpinCache, port.Peer.MAC, r.options.MTU),
			hostnet.Hairpin{Site: site, Self: 1, MTU: r.options.MTU}.Route())
	})
}

// accepts reports whether another cache can connect to this host's.
func (r *replica) accepts() bool {
	return handshake(r.peer, r.options.Site.Source(2), r.host, r.ours)
}

// connects reports whether this host's cache can connect to another.
func (r *replica) connects() bool {
	return handshake(r.host, r.options.Site.Source(1), r.peer, r.theirs)
}

func handshake(client *lab.Host, from netip.Addr, server *lab.Host, to netip.AddrPort) (connected bool) {
	listener, err := server.Listen("tcp6", fmt.Sprint(":", to.Port()))
	if err != nil {
		return false
	}
	defer listener.Close()
	withSocket(client, unix.SOCK_STREAM, from, func(fd int) {
		err := unix.Connect(fd, &unix.SockaddrInet6{Addr: to.Addr().As16(), Port: int(to.Port())})
		connected = (err == nil || errors.Is(err, unix.EINPROGRESS)) && await(fd, unix.POLLOUT) &&
			// A stateful rule can still drop the last packet of the three.
			accepted(listener.(*net.TCPListener))
	})
	return connected
}

func accepted(l *net.TCPListener) (ready bool) {
	if raw, err := l.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { ready = await(int(fd), unix.POLLIN) })
	}
	return ready
}

// forwardsReply reports whether a cache's SYN-ACK crosses, though its SYN did not.
func (r *replica) forwardsReply(in, out *lab.Port) (arrived bool) {
	const checksumOffset = 16
	synAck := []byte{0, 80, 0xc0, byte(in.Index()), 0, 0, 0, 1, 0, 0, 0, 1, 5 << 4, 0x12, 0xff, 0xff, 0, 0, 0, 0}
	client := r.clients[out]
	withSocket(out.Peer.Host, unix.SOCK_RAW, client, func(receiver int) {
		withSocket(in.Peer.Host, unix.SOCK_RAW, r.theirs.Addr(), func(sender int) {
			arrived = unix.SetsockoptInt(sender, unix.IPPROTO_IPV6, unix.IPV6_CHECKSUM, checksumOffset) == nil &&
				unix.Sendto(sender, synAck, 0, &unix.SockaddrInet6{Addr: client.As16()}) == nil &&
				await(receiver, unix.POLLIN)
		})
	})
	return arrived
}

// withSocket calls use, unless it cannot bind a TCP socket on the host.
func withSocket(h *lab.Host, kind int, local netip.Addr, use func(fd int)) {
	var fd int
	if h.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_INET6, kind|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_TCP)
		return err
	}) != nil {
		return
	}
	defer unix.Close(fd)
	if unix.Bind(fd, &unix.SockaddrInet6{Addr: local.As16()}) == nil {
		use(fd)
	}
}

// await reports whether a socket gets ready, without an error.
func await(fd int, event int16) bool {
	fds := []unix.PollFd{{Fd: int32(fd), Events: event}}
	for {
		if _, err := unix.Poll(fds, int(passTime.Milliseconds())); !errors.Is(err, unix.EINTR) {
			return fds[0].Revents == event
		}
	}
}
