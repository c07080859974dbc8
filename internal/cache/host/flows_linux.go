package host

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"huecache/internal/protocol/nodeinfo"
)

// maxSamples bounds the addresses of each family that are tried from a list of prefixes.
const maxSamples = 4

// checkFlows asks the kernel how it would route intercepted flows; no packet is sent. A prefix may be
// routed only in part, so an address family counts as broken only if none of its samples gets through.
func checkFlows(arrivals []string, subscribers, servers nodeinfo.PrefixSet) error {
	for _, inFamily := range []func(netip.Addr) bool{netip.Addr.Is4, netip.Addr.Is6} {
		from, to := samples(subscribers, inFamily), samples(servers, inFamily)
		if len(from) == 0 || len(to) == 0 {
			continue
		}
		switch {
		case !slices.ContainsFunc(from, hasRoute):
			return fmt.Errorf("it cannot answer intercepted flows: its host has no route to subscribers such as %s",
				from[0])
		case !slices.ContainsFunc(to, hasRoute):
			return fmt.Errorf("it cannot fetch for intercepted flows: its host has no route to servers such as %s",
				to[0])
		case !acceptsAny(arrivals, from, to[0]):
			return errors.New("its host does not accept intercepted flows on " + strings.Join(arrivals, " or ") +
				"; check 'ip rule' for an earlier rule, and rp_filter on that interface")
		}
	}
	return nil
}

// samples returns an address from the middle of each of the first prefixes. Routers and hosts tend to have the ends.
func samples(prefixes nodeinfo.PrefixSet, inFamily func(netip.Addr) bool) (addrs []netip.Addr) {
	for _, p := range prefixes {
		addr := p.Addr()
		if !p.IsSingleIP() {
			_, upper := nodeinfo.Halves(p)
			addr = upper.Addr()
		}
		if inFamily(addr) && len(addrs) < maxSamples {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

func hasRoute(to netip.Addr) bool {
	_, err := netlink.RouteGet(to.AsSlice())
	return err == nil
}

func acceptsAny(arrivals []string, subscribers []netip.Addr, server netip.Addr) bool {
	for _, name := range arrivals {
		for _, subscriber := range subscribers {
			arrival := &netlink.RouteGetOptions{Iif: name, SrcAddr: subscriber.AsSlice()}
			routes, err := netlink.RouteGetWithOptions(server.AsSlice(), arrival)
			if err == nil && len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL {
				return true
			}
		}
	}
	return false
}
