//go:build linux

package doctor

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"

	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/xdp"
)

// interfaces returns those that a switch can attach to.
func (r *report) interfaces(o Options) []netlink.Link {
	links := r.links(o.Interfaces)
	for _, link := range links {
		r.driver(o, link)
		r.offloads(link)
		r.mtu(o, link.Attrs())
		// The kernel takes the larger of the two values, and 2 is loose.
		name := link.Attrs().Name
		filter := max(hostnet.ReadSysctl("net/ipv4/conf/all/rp_filter"),
			hostnet.ReadSysctl("net/ipv4/conf/"+name+"/rp_filter"))
		if filter == "1" && len(links) > 1 {
			r.on("rp_filter", name).found(Warn, "sysctl -w net/ipv4/conf/"+name+"/rp_filter=2",
				"the strict reverse-path filter drops a cache's replies to intercepted IPv4 flows, if they arrive here")
		}
	}
	return links
}

func (r *report) mtu(o Options, a *netlink.LinkAttrs) {
	switch c := r.on("mtu", a.Name); {
	case a.MTU < o.MTU:
		c.found(Fail,
			fmt.Sprintf("ip link set %s mtu %d, or lower mtu in the controller's configuration", a.Name, o.MTU),
			"%d is below the %d that tunnels may use", a.MTU, o.MTU)
	case a.MTU > xdp.OnePageMTU && o.Mode != xdp.Generic:
		c.found(Warn,
			fmt.Sprintf("ip link set %s mtu %d, or run the switch with --mode generic", a.Name, xdp.OnePageMTU),
			"at %d most drivers refuse native XDP", a.MTU)
	default:
		c.ok("%d", a.MTU)
	}
}

func (r *report) links(names []string) (links []netlink.Link) {
	const list = "see 'ip link' for the names"
	for _, name := range names {
		link, err := netlink.LinkByName(name)
		switch {
		case err != nil:
			r.on("interface", name).found(Fail, list, "%v", err)
		case link.Attrs().EncapType != "ether":
			r.on("interface", name).found(Fail, list, "not Ethernet")
		case link.Attrs().Flags&net.FlagUp == 0:
			r.on("interface", name).found(Fail, "ip link set "+name+" up", "down")
		default:
			links = append(links, link)
		}
	}
	if len(names) > 0 {
		return links
	}
	all, _ := netlink.LinkList()
	for _, link := range all {
		if a := link.Attrs(); a.EncapType == "ether" && a.Flags&net.FlagUp != 0 && a.Name != hostnet.HairpinCache &&
			a.Name != hostnet.HairpinSwitch {
			links = append(links, link)
		}
	}
	if links == nil {
		r.on("interface", "").found(Warn, list, "no Ethernet interface is up")
	}
	return links
}

func (r *report) driver(o Options, link netlink.Link) {
	a, driver := link.Attrs(), xdp.ReadDriver(link)
	var running netlink.LinkXdp
	if a.Xdp != nil {
		running = *a.Xdp
	}
	obstacle := driver.Receives()
	if obstacle == nil && (running.AttachMode == nl.XDP_ATTACHED_DRV || !driver.Known) {
		obstacle = driver.Redirects()
	}
	holder, occupied := link, xdp.Occupied(o.PinDir, link)
	if master, err := netlink.LinkByIndex(a.MasterIndex); err == nil && occupied == nil && running.ProgId == 0 {
		// A program on a bridge or a bond keeps others off its ports.
		holder, occupied = master, xdp.Occupied(o.PinDir, master)
	}
	switch c := r.on("driver", a.Name); {
	case errors.Is(occupied, xdp.ErrOtherSwitch):
		c.found(Warn, "name that --pin-dir, or remove that switch with 'huecache switch --detach'", "%v", occupied)
	case occupied != nil && len(o.Interfaces) == 0:
		c.found(Warn, "keep the switch off this interface, or "+xdp.OccupiedRemedy(holder), "%v", occupied)
	case occupied != nil:
		c.found(Fail, xdp.OccupiedRemedy(holder), "%v", occupied)
	case o.Mode == xdp.Generic:
		c.ok("%s; generic mode needs nothing of it", driver.Name)
	case obstacle != nil && o.Mode == xdp.Native:
		c.found(Fail, "run the switch with --mode generic", "%v", obstacle)
	case obstacle != nil:
		c.found(Warn, "use a NIC and a kernel that can, or accept the slower generic mode", "%v", obstacle)
	case link.Type() == "veth" && driver.Transmits() == xdp.No:
		status := Warn
		if o.Mode == xdp.Native {
			status = Fail
		}
		c.found(status,
			"turn GRO on at the peer (ethtool -K PEER gro on), attach any XDP program there, or use --mode generic",
			"a veth drops what native XDP redirects into it, unless its peer polls for frames")
	case running.AttachMode == nl.XDP_ATTACHED_SKB:
		c.found(Warn, "run the switch with --mode native, if every interface's driver has it",
			"%s; program %d runs in generic mode, which is slower", driver.Name, running.ProgId)
	case running.AttachMode == nl.XDP_ATTACHED_DRV:
		c.ok("%s; program %d runs in native mode", driver.Name, running.ProgId)
	case !driver.Known:
		c.found(Warn, "start the switch, which logs the mode that it chose",
			"%s; this kernel does not say whether it has native XDP", driver.Name)
	default:
		c.ok("%s has native XDP", driver.Name)
	}
}

func (r *report) offloads(link netlink.Link) {
	name := link.Attrs().Name
	c := r.on("offloads", name)
	tool, err := ethtool.NewEthtool()
	var on map[string]bool
	if err == nil {
		defer tool.Close()
		on, err = tool.Features(name)
	}
	if err != nil {
		c.found(Warn, "look at 'ethtool -k "+name+"'", "cannot be read: %v", err)
		return
	}
	var flags, reasons []string
	for _, o := range []struct {
		harms        bool
		flag, reason string
	}{
		{on["rx-lro"], "lro", "LRO merges packets before XDP sees them"},
		{on["rx-gro-hw"], "rx-gro-hw", "hardware GRO merges packets before XDP sees them"},
		{on["rx-vlan-hw-parse"] && link.Type() == "device", "rxvlan",
			"the NIC hides VLAN tags, so the frames of every VLAN would be steered"},
		{on["tx-checksum-ip-generic"] && link.Type() == "veth", "tx", "a veth sends unfinished checksums, " +
			"so TCP through XDP or BMv2 hangs while ping works (check its peer too)"},
	} {
		if o.harms {
			flags, reasons = append(flags, o.flag+" off"), append(reasons, o.reason)
		}
	}
	if flags == nil {
		c.ok("none is in the way")
		return
	}
	c.found(Warn, "ethtool -K "+name+" "+strings.Join(flags, " "), "%s", strings.Join(reasons, "; "))
}
