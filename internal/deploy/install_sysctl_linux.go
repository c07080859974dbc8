package deploy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const sysctlPath = "/etc/sysctl.d/60-huecache.conf"

// forward turns IPv6 forwarding on for a host with a switch, now and at each boot. A host that has lost
// its switch goes on forwarding until its next boot, since something else may have come to rely on that.
func (i *installer) forward(ctx context.Context) error {
	current, err := os.ReadFile(sysctlPath)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if !i.has(switchEnv) {
		if !bytes.HasPrefix(current, []byte(generatedNotice)) {
			return nil
		}
		i.did("removed %s", sysctlPath)
		return os.Remove(sysctlPath)
	}
	advertised, err := interfacesWithAdvertisedRoutes()
	if err != nil {
		return err
	}
	// Forwarding makes the kernel drop what routers have advertised, unless accept_ra is 2 by then.
	wanted := []byte(generatedNotice)
	for _, name := range advertised {
		wanted = fmt.Appendf(wanted, "net/ipv6/conf/%s/accept_ra = 2\n", name)
	}
	wanted = append(wanted, "net/ipv6/conf/all/forwarding = 1\n"...)
	if !bytes.Equal(current, wanted) {
		if err := (destination{path: sysctlPath, owner: "root", mode: 0o644}).write(wanted); err != nil {
			return err
		}
		i.did("wrote %s", sysctlPath)
	}
	return command(ctx, "/lib/systemd/systemd-sysctl", sysctlPath)
}

// interfacesWithAdvertisedRoutes returns the interfaces on which the kernel itself, and not a network manager,
// has learned a route from router advertisements.
func interfacesWithAdvertisedRoutes() ([]string, error) {
	filter := &netlink.Route{Protocol: unix.RTPROT_RA, Table: unix.RT_TABLE_UNSPEC}
	routes, err := netlink.RouteListFiltered(netlink.FAMILY_V6, filter,
		netlink.RT_FILTER_PROTOCOL|netlink.RT_FILTER_TABLE)
	if err != nil {
		return nil, fmt.Errorf("list the routes: %w", err)
	}
	var names []string
	for _, route := range routes {
		if route.LinkIndex == 0 {
			continue // it has several next hops, and so is a network manager's
		}
		link, err := netlink.LinkByIndex(route.LinkIndex)
		if err != nil {
			return nil, err
		}
		name := link.Attrs().Name
		accepts, err := os.ReadFile("/proc/sys/net/ipv6/conf/" + name + "/accept_ra")
		if err != nil {
			return nil, err
		}
		if string(accepts) != "0\n" {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}
