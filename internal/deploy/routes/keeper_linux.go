package routes

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// protocol marks the routes that this package has added. It touches no others.
	protocol = 104
	// metric is above the defaults of the kernel and of routing daemons, so that their routes to a pool win.
	metric = 2048
	// maxUnanswered is how many checks in a row may go unanswered, so that a quick restart withdraws nothing.
	maxUnanswered = 3
)

// keeper holds the kernel's routes to a Config.
type keeper struct {
	kernel     *netlink.Handle
	client     *http.Client
	log        *slog.Logger
	unanswered int
}

// Keep follows a file of settings until ctx ends, and puts back any route that is lost with its link or that a
// network manager deletes. The routes stay when it returns, so that a restart disturbs no traffic.
func Keep(ctx context.Context, file string, log *slog.Logger) error {
	config, err := readConfig(file)
	if err != nil {
		return err
	}
	client := &http.Client{Transport: new(http.Transport), Timeout: 2 * Interval}
	k := &keeper{kernel: new(netlink.Handle), client: client, log: log}
	logged := ""
	for {
		next, problem := readConfig(file)
		if problem == nil {
			config = next
		}
		problem = errors.Join(problem, k.update(ctx, config))
		if problem != nil && problem.Error() != logged {
			log.Warn("some routes are not as they should be", "error", problem)
		}
		logged = fmt.Sprint(problem)
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(Interval):
		}
	}
}

// Remove deletes every route that Keep has added.
func Remove() error {
	k := &keeper{kernel: new(netlink.Handle), log: slog.New(slog.DiscardHandler)}
	return k.update(context.Background(), Config{})
}

func readConfig(file string) (config Config, err error) {
	text, err := os.ReadFile(file)
	if err == nil {
		err = json.Unmarshal(text, &config)
	}
	if err != nil {
		return Config{}, fmt.Errorf("%s: %w; install the host's bundle again", file, err)
	}
	return config, nil
}

// update makes the routes that bear this package's mark those of config.
func (k *keeper) update(ctx context.Context, config Config) error {
	filter := &netlink.Route{Protocol: protocol, Table: unix.RT_TABLE_UNSPEC}
	present, err := k.kernel.RouteListFiltered(netlink.FAMILY_V6, filter,
		netlink.RT_FILTER_PROTOCOL|netlink.RT_FILTER_TABLE)
	if err != nil {
		return fmt.Errorf("list the routes: %w", err)
	}
	var wanted []netlink.Route
	var problems []error
	for _, pool := range config.Pools {
		route, err := k.routeTo(pool)
		if err != nil {
			problems = append(problems, fmt.Errorf("%s, the host of %s: %w", pool.Host, pool.Prefix, err))
			continue
		}
		wanted = append(wanted, route)
	}
	if config.Announce.IsValid() {
		announced := slices.ContainsFunc(present, func(r netlink.Route) bool { return r.Table == ReadyTable })
		if k.shouldAnnounce(ctx, config.Checks, announced) {
			route := newRoute(config.Announce, ReadyTable)
			route.Type = unix.RTN_UNREACHABLE
			wanted = append(wanted, route)
		}
	}
	return errors.Join(append(problems, k.replace(present, wanted))...)
}

// replace writes the difference between two sets of routes.
func (k *keeper) replace(present, wanted []netlink.Route) (problems error) {
	key := func(r netlink.Route) string { return fmt.Sprint(r.Table, " ", r.Dst) }
	unwanted := map[string]netlink.Route{}
	for _, route := range present {
		unwanted[key(route)] = route
	}
	for _, route := range wanted {
		old, exists := unwanted[key(route)]
		delete(unwanted, key(route))
		if exists && slices.Equal(nextHops(old), nextHops(route)) {
			continue
		}
		if err := k.kernel.RouteReplace(&route); err != nil {
			problems = errors.Join(problems, fmt.Errorf("add the route to %s: %w", route.Dst, err))
			continue
		}
		k.log.Info("set a route", "prefix", route.Dst.String(), "table", route.Table, "next_hops", nextHops(route))
	}
	for _, route := range unwanted {
		err := k.kernel.RouteDel(&netlink.Route{Dst: route.Dst, Table: route.Table, Protocol: protocol})
		if err != nil {
			problems = errors.Join(problems, fmt.Errorf("delete the route to %s: %w", route.Dst, err))
			continue
		}
		k.log.Info("deleted a route", "prefix", route.Dst.String(), "table", route.Table)
	}
	return problems
}

func newRoute(prefix netip.Prefix, table int) netlink.Route {
	destination := &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
	return netlink.Route{Dst: destination, Table: table, Protocol: protocol, Priority: metric}
}

// routeTo returns a route to a pool by the next hops that lead to its host, or by the host itself
// if that is on a link of this one.
func (k *keeper) routeTo(pool Pool) (netlink.Route, error) {
	matches, err := k.kernel.RouteGetWithOptions(pool.Host.AsSlice(), &netlink.RouteGetOptions{FIBMatch: true})
	if err != nil {
		return netlink.Route{}, err
	}
	if len(matches) == 0 || matches[0].Type != unix.RTN_UNICAST {
		return netlink.Route{}, errors.New("no route leads there from this host")
	}
	toHost := matches[0]
	route := newRoute(pool.Prefix, unix.RT_TABLE_MAIN)
	for _, hop := range toHost.MultiPath {
		route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{
			LinkIndex: hop.LinkIndex, Gw: hop.Gw, Hops: hop.Hops, Flags: hop.Flags & unix.RTNH_F_ONLINK,
		})
	}
	// The kernel's answer starts at the next hop that it would choose for one flow.
	slices.SortFunc(route.MultiPath, func(a, b *netlink.NexthopInfo) int { return bytes.Compare(a.Gw, b.Gw) })
	if len(route.MultiPath) == 0 {
		route.LinkIndex = toHost.LinkIndex
		route.Flags = toHost.Flags & unix.RTNH_F_ONLINK
		route.Gw = toHost.Gw
		if route.Gw == nil {
			route.Gw = pool.Host.AsSlice()
		}
	}
	return route, nil
}

// nextHops describes a route's next hops, in a form that compares.
func nextHops(route netlink.Route) (hops []string) {
	if route.Gw != nil {
		hops = append(hops, fmt.Sprintf("%s%%%d", route.Gw, route.LinkIndex))
	}
	for _, hop := range route.MultiPath {
		hops = append(hops, fmt.Sprintf("%s%%%d weight %d", hop.Gw, hop.LinkIndex, hop.Hops+1))
	}
	slices.Sort(hops)
	return hops
}
