//go:build linux

package bench

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
)

// The two ends of a line have addresses of their own, so neither needs to know the other's NIC.
var (
	lineSender = steer.MAC{2, 'h', 'u', 'e', 0, 1}
	lineSwitch = steer.MAC{2, 'h', 'u', 'e', 0, 2}
)

const (
	linePath  = "steady-mixed"
	lineFlows = 1 << 20
)

// linePort is an interface with a program on it, until close.
type linePort struct {
	netlink.Link
	socket   int
	attached link.Link
}

// openLinePort makes the NIC take frames for an address, and runs a program on it.
func openLinePort(name string, address steer.MAC, program *ebpf.Program, mode xdp.Mode) (*linePort, error) {
	iface, err := netlink.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("interface %q: %w; see 'ip link' for the names", name, err)
	}
	if iface.Attrs().RawFlags&unix.IFF_UP == 0 {
		return nil, fmt.Errorf("%s is down; run 'ip link set %[1]s up'", name)
	}
	if err := xdp.Occupied("", iface); err != nil {
		return nil, fmt.Errorf("%w; measure on a port that is not in service", err)
	}
	p := &linePort{Link: iface}
	p.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	membership := &unix.PacketMreq{Ifindex: int32(iface.Attrs().Index), Type: unix.PACKET_MR_UNICAST, Alen: 6}
	copy(membership.Address[:], address[:])
	err = unix.SetsockoptPacketMreq(p.socket, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, membership)
	if err == nil {
		flags := map[xdp.Mode]link.XDPAttachFlags{xdp.Native: link.XDPDriverMode, xdp.Generic: link.XDPGenericMode}
		p.attached, err = link.AttachXDP(link.XDPOptions{
			Program: program, Interface: iface.Attrs().Index, Flags: flags[mode],
		})
	}
	if err != nil {
		unix.Close(p.socket)
		return nil, fmt.Errorf("attach to %s in %s mode: %w; see 'huecache doctor --interface %[1]s'", name, mode, err)
	}
	return p, nil
}

func (p *linePort) close() {
	p.attached.Close()
	unix.Close(p.socket)
}

// LineSwitch is a switch that steers a sender's frames back out of the port that they came in by.
type LineSwitch struct {
	datapath *xdp.Datapath
	port     *linePort
}

// OpenLineSwitch attaches it. Other frames go on to the host, and nothing is pinned.
func OpenLineSwitch(name string, mode xdp.Mode) (*LineSwitch, error) {
	iface, err := netlink.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("interface %q: %w; see 'ip link' for the names", name, err)
	}
	index := iface.Attrs().Index
	found, _ := scenarioOf(linePath)
	d, err := newFixture(found.tables, lineFlows, xdp.Port{Ifindex: index, Addresses: []steer.MAC{lineSwitch}},
		xdp.NextHop{Ifindex: index, Source: lineSwitch, Destination: lineSender})
	if err != nil {
		return nil, err
	}
	port, err := openLinePort(name, lineSwitch, d.Program(), mode)
	if err != nil {
		d.Close()
		return nil, err
	}
	return &LineSwitch{d, port}, nil
}

// Steered is how many frames the switch has sent back.
func (s *LineSwitch) Steered() (uint64, error) {
	counters, err := s.datapath.Counters()
	return counters[steer.Content].Packets + counters[steer.Partition].Packets, err
}

// Close leaves the interface as it was.
func (s *LineSwitch) Close() {
	s.port.close()
	s.datapath.Close()
}
