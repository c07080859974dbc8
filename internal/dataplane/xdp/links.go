//go:build linux

package xdp

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"huecache/internal/dataplane/steer"
)

// Links is one reading of the host's interfaces. It relates the ports, on which XDP
// runs, to the bonds and VLAN devices that the kernel's routes name.
type Links struct {
	all   []netlink.Link
	ports []netlink.Link
	mode  Mode
}

// Exit is an interface that a route may leave by.
type Exit struct {
	netlink.Link
	// Trunk is the port or bond that transmits its frames, with Tags.
	Trunk netlink.Link
	Tags  steer.Tags
}

// MTU is the largest packet that XDP can send by the exit. The kernel redirects a frame
// only if it fits the trunk's MTU with one tag, so a second tag counts against that.
func (e Exit) MTU() int {
	const tagLength = 4
	if e.Tags[1] != 0 {
		return min(e.Attrs().MTU, e.Trunk.Attrs().MTU-tagLength)
	}
	return e.Attrs().MTU
}

// ReadLinks asks the kernel. The pipeline runs on the ports in a mode.
func ReadLinks(ports []netlink.Link, mode Mode) (*Links, error) {
	all, err := netlink.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	return &Links{all: all, ports: ports, mode: mode}, nil
}

func (l *Links) where(matches func(netlink.Link) bool) []netlink.Link {
	return slices.DeleteFunc(slices.Clone(l.all), func(link netlink.Link) bool { return !matches(link) })
}

func (l *Links) isPort(link netlink.Link) bool {
	return slices.ContainsFunc(l.ports, func(port netlink.Link) bool { return sameLink(port, link) })
}

func sameLink(a, b netlink.Link) bool { return a.Attrs().Index == b.Attrs().Index }

// master returns the bond, bridge or VRF that an interface is part of, or nil.
func (l *Links) master(link netlink.Link) netlink.Link {
	for _, other := range l.all {
		if other.Attrs().Index == link.Attrs().MasterIndex {
			return other
		}
	}
	return nil
}

// members returns the interfaces of a bond. Any other link has none.
func (l *Links) members(bond netlink.Link) []netlink.Link {
	return l.where(func(link netlink.Link) bool {
		return bond.Type() == "bond" && link.Attrs().MasterIndex == bond.Attrs().Index
	})
}

// trunkOf returns a port's bond, or else the port.
func (l *Links) trunkOf(port netlink.Link) netlink.Link {
	if master := l.master(port); master != nil && master.Type() == "bond" {
		return master
	}
	return port
}

// above returns the devices of a type that the kernel has stacked on an interface.
func (l *Links) above(below netlink.Link, kind string) []netlink.Link {
	return l.where(func(link netlink.Link) bool {
		a := link.Attrs()
		return link.Type() == kind && a.ParentIndex == below.Attrs().Index && a.NetNsID < 0
	})
}

func tagOf(link netlink.Link) steer.Tag {
	vlan := link.(*netlink.Vlan)
	if vlan.VlanProtocol == netlink.VLAN_PROTOCOL_8021AD {
		return steer.NewTag(steer.TypeQinQ, uint16(vlan.VlanId))
	}
	return steer.NewTag(steer.TypeVLAN, uint16(vlan.VlanId))
}

// steersTags is false in generic mode, where the kernel takes a tag off between XDP and
// tc, and for a part of a bridge, which has VLANs of its own.
func (l *Links) steersTags(trunk netlink.Link) bool {
	master := l.master(trunk)
	return l.mode == Native && (master == nil || master.Type() == "vrf")
}

// vlans returns the VLAN devices that are steered on a trunk. One that is part of another
// VRF than the trunk, or of a bridge, is left to the kernel with all of its outer tag.
func (l *Links) vlans(trunk netlink.Link) (exits []Exit) {
	if !l.steersTags(trunk) {
		return nil
	}
	for _, outer := range l.above(trunk, "vlan") {
		group := []Exit{{outer, trunk, steer.Tags{tagOf(outer)}}}
		for _, inner := range l.above(outer, "vlan") {
			group = append(group, Exit{inner, trunk, steer.Tags{tagOf(outer), tagOf(inner)}})
		}
		isForeign := func(e Exit) bool { return e.Attrs().MasterIndex != trunk.Attrs().MasterIndex }
		if !slices.ContainsFunc(group, isForeign) {
			exits = append(exits, group...)
		}
	}
	return exits
}

// Exits returns the interfaces that XDP can send by, the ports first.
func (l *Links) Exits() (exits []Exit) {
	add := func(e Exit) {
		if !slices.ContainsFunc(exits, func(other Exit) bool { return sameLink(e, other) }) {
			exits = append(exits, e)
		}
	}
	for _, port := range l.ports {
		add(Exit{Link: port, Trunk: port})
	}
	for _, port := range l.ports {
		trunk := l.trunkOf(port)
		// A bond may choose any member, and one without a program may drop the frame.
		lacksProgram := func(member netlink.Link) bool { return !l.isPort(member) }
		if !l.isPort(trunk) && slices.ContainsFunc(l.members(trunk), lacksProgram) {
			continue
		}
		add(Exit{Link: trunk, Trunk: trunk})
		for _, vlan := range l.vlans(trunk) {
			add(vlan)
		}
	}
	return exits
}

// Routed returns the exits that the kernel sees packets arrive on, and so no member of a bond.
func (l *Links) Routed() (routed []netlink.Link) {
	for _, e := range l.Exits() {
		if sameLink(e, l.trunkOf(e)) {
			routed = append(routed, e.Link)
		}
	}
	return routed
}

// TaggedNICs returns the NICs of a port that has VLANs to steer.
func (l *Links) TaggedNICs(port netlink.Link) []netlink.Link {
	switch {
	case len(l.vlans(l.trunkOf(port))) == 0:
		return nil
	case port.Type() == "bond":
		return l.members(port)
	}
	return []netlink.Link{port}
}

// Describe tells which frames a port steers. Native XDP on a bond runs on its members,
// and sees their indexes.
func (l *Links) Describe(port netlink.Link) (described []Port) {
	trunk := l.trunkOf(port)
	p := Port{
		Merged:    l.mode == Generic && HasFilter(port.Attrs().Index),
		OnlyVLANs: !l.steersTags(trunk) || len(l.above(trunk, "vlan")) > 0,
	}
	owners := []netlink.Link{trunk, port}
	for _, vlan := range l.vlans(trunk) {
		p.VLANs = append(p.VLANs, vlan.Tags[0].ID())
		owners = append(owners, vlan.Link)
	}
	p.Addresses = l.addresses(owners)
	for _, link := range append([]netlink.Link{port}, l.members(port)...) {
		p.Ifindex = link.Attrs().Index
		described = append(described, p)
	}
	return described
}

// addresses are the MAC addresses of some interfaces, of a bridge that one is part of,
// and of the macvlans on any of those, as VRRP makes.
func (l *Links) addresses(queue []netlink.Link) (addresses []steer.MAC) {
	for ; len(queue) > 0; queue = queue[1:] {
		mac := queue[0].Attrs().HardwareAddr
		if len(mac) == len(steer.MAC{}) && !slices.Contains(addresses, steer.MAC(mac)) {
			addresses = append(addresses, steer.MAC(mac))
		}
		if master := l.master(queue[0]); master != nil && master.Type() != "vrf" {
			queue = append(queue, master)
		}
		queue = append(queue, l.above(queue[0], "macvlan")...)
	}
	return addresses
}
