//go:build linux

package loader

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"

	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
)

// findLinks also returns the links that it did find.
func findLinks(names ...string) (links []netlink.Link, failed error) {
	for _, name := range names {
		switch link, err := netlink.LinkByName(name); {
		case err != nil:
			failed = errors.Join(failed, fmt.Errorf("interface %q: %w; see 'ip link' for the names", name, err))
		case link.Attrs().EncapType != "ether":
			failed = errors.Join(failed, fmt.Errorf("interface %q is not Ethernet", name))
		default:
			links = append(links, link)
		}
	}
	return links, failed
}

func largestMTU(ports []netlink.Link) int {
	mtu := steer.MinMTU
	for _, port := range ports {
		mtu = max(mtu, port.Attrs().MTU)
	}
	return mtu
}

// attach runs the pipeline on the ports and, with a local cache, on the hairpin.
func (f *follower) attach(ports []netlink.Link) (err error) {
	c := f.config
	steered, ends := ports, []netlink.Link{nil}
	if c.LocalCache {
		before, absent := netlink.LinkByName(hostnet.HairpinCache)
		defer func() {
			if err != nil && absent != nil {
				err = errors.Join(err, hostnet.RemoveHairpin())
			} else if err != nil {
				err = errors.Join(err, hostnet.AddHairpin(before.Attrs().MTU))
			}
		}()
		if err := hostnet.AddHairpin(largestMTU(ports)); err != nil {
			return err
		}
		ends, err = findLinks(hostnet.HairpinSwitch, hostnet.HairpinCache)
		if err != nil {
			return err
		}
		steered = append(slices.Clone(ports), ends[0])
	}
	if err := f.prepare(ports, ends[0]); err != nil {
		return err
	}
	attached, err := f.datapath.Attach(cmp.Or(xdp.Mode(c.Mode), xdp.Auto), steered, ends[1:])
	if err != nil {
		return err
	}
	f.ports, f.hairpin, f.mode = ports, ends[0], attached.Mode
	f.filtered = attached.Mode == xdp.Generic && attached.Unmerged == nil
	c.Logger.Info("attached", "interfaces", c.Interfaces, "mode", attached.Mode, "pin_dir", c.PinDir)
	if attached.NotNative != nil {
		c.Logger.Warn("generic XDP is slower than native", "reason", attached.NotNative)
	}
	if attached.Unmerged != nil {
		c.Logger.Warn("large packets may be refused; turn GRO off on the NICs", "error", attached.Unmerged)
	}
	if err := errors.Join(f.describePorts(), f.datapath.Commit()); err != nil {
		return err
	}
	if c.LocalCache {
		return nil
	}
	return hostnet.RemoveHairpin()
}

// followPorts attaches again where an interface was made anew, or has lost a program.
func (f *follower) followPorts() error {
	ports, missing := findLinks(f.config.Interfaces...)
	steered := ports
	if f.config.LocalCache {
		missing = errors.Join(missing, hostnet.AddHairpin(largestMTU(ports)))
		end, _ := findLinks(hostnet.HairpinSwitch)
		steered = slices.Concat(ports, end)
	}
	if slices.ContainsFunc(steered, f.needsAttaching) {
		// An attempt can reset a NIC, and the events of that would prompt the next.
		if f.attachErr == nil || time.Since(f.attachTried) > refresh {
			f.attachErr, f.attachTried = f.attach(ports), time.Now()
		}
		return errors.Join(missing, f.attachErr)
	}
	f.ports, f.attachErr = ports, nil
	return errors.Join(missing, f.describePorts())
}

func (f *follower) needsAttaching(link netlink.Link) bool {
	known := func(l netlink.Link) bool { return l != nil && l.Attrs().Index == link.Attrs().Index }
	x := link.Attrs().Xdp
	return x == nil || !x.Attached || !known(f.hairpin) && !slices.ContainsFunc(f.ports, known) ||
		f.filtered && !xdp.HasFilter(link.Attrs().Index)
}

// describePorts tells the pipeline which frames are addressed to this host.
func (f *follower) describePorts() error {
	links, err := xdp.ReadLinks(f.ports, f.mode)
	if err != nil {
		return err
	}
	var ports []xdp.Port
	for _, port := range f.ports {
		ports = append(ports, links.Describe(port)...)
		f.showTags(links.TaggedNICs(port))
	}
	if f.hairpin != nil {
		ports = append(ports, links.Describe(f.hairpin)...)
	}
	f.datapath.SetPorts(ports)
	return nil
}

// showTags tries each interface once, since an attempt can reset a NIC.
func (f *follower) showTags(nics []netlink.Link) {
	for _, link := range nics {
		a := link.Attrs()
		if f.showingTags[a.Index] {
			continue
		}
		f.showingTags[a.Index] = true
		changed, err := hostnet.ShowVLANTags(a.Name)
		if err != nil {
			f.config.Logger.Warn("the NIC may hide VLAN tags from XDP", "interface", a.Name, "error", err)
		} else if changed {
			f.config.Logger.Info("turned VLAN stripping off, so that XDP sees the tags", "interface", a.Name)
		}
	}
}

// prepare gives a program that is about to replace another its ports and next hops, so
// that it forwards its first packet as the other did its last.
func (f *follower) prepare(ports []netlink.Link, hairpin netlink.Link) error {
	site, ok := f.datapath.Get(steer.Key{Table: steer.SiteTable})
	if !ok || f.mode != "" {
		return nil
	}
	f.ports, f.hairpin, f.mode = ports, hairpin, xdp.Mode(f.config.Mode)
	if f.mode != xdp.Native && f.mode != xdp.Generic {
		f.mode = xdp.Native
		if slices.ContainsFunc(ports, runsGeneric) {
			f.mode = xdp.Generic
		}
	}
	_, err := f.setNextHops(site)
	return errors.Join(err, f.describePorts())
}

func runsGeneric(link netlink.Link) bool {
	x := link.Attrs().Xdp
	return x != nil && x.AttachMode == nl.XDP_ATTACHED_SKB
}
