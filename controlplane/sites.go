package controlplane

import (
	"cmp"
	"context"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/planning"
	"huecache/solver"
)

const (
	// addressLife keeps an address after it was last seen: name servers rotate
	// their answers, and clients keep old ones.
	addressLife    = time.Hour
	resolveTimeout = 5 * time.Second
)

// siteAddresses holds, by host, when each address was last seen.
type siteAddresses = map[string]map[netip.Addr]time.Time

// resolver follows the addresses of the sites to intercept.
type resolver struct {
	*term
	rollout *rollout
	sites   atomic.Pointer[siteAddresses]
}

func (r *resolver) run() {
	for {
		config, old := r.rollout.current().Intercept, *r.sites.Load()
		next, changed := siteAddresses{}, false
		for _, site := range config.Sites {
			next[site.Host] = r.resolve(site.Host, old[site.Host])
			changed = changed ||
				!maps.EqualFunc(old[site.Host], next[site.Host], func(_, _ time.Time) bool { return true })
		}
		r.sites.Store(&next)
		if changed {
			r.rollout.publish(func(v *view) { v.sites = next })
			signal(r.wakeSaver)
		}
		select {
		case <-r.ctx.Done():
			return
		case <-r.wakeResolver:
		case <-time.After(config.Resolve):
		}
	}
}

// resolve returns a host's known addresses after one more look-up.
func (r *resolver) resolve(host string, known map[netip.Addr]time.Time) map[netip.Addr]time.Time {
	lookUp := r.options.Resolve
	if lookUp == nil {
		lookUp = func(ctx context.Context, host string) ([]netip.Addr, error) {
			return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		}
	}
	ctx, cancel := context.WithTimeout(r.ctx, resolveTimeout)
	defer cancel()
	addresses, err := lookUp(ctx, host)
	if err != nil {
		if r.ctx.Err() == nil {
			r.log.Warn("a site keeps its last addresses", "host", host, "error", err)
		}
		return known
	}
	next, now := map[netip.Addr]time.Time{}, time.Now()
	for a, seen := range known {
		if now.Sub(seen) < addressLife {
			next[a] = seen
		}
	}
	for _, a := range addresses {
		next[a.Unmap().WithZone("")] = now
	}
	return next
}

// servers makes the servers table. Sites get the room that the configured
// prefixes leave, in their order; of two on one address, the first wins.
func (v *view) servers() map[netip.Prefix]address.Node {
	n, sites := v.network, v.sites
	servers := map[netip.Prefix]address.Node{}
	for _, p := range n.Intercept.Servers {
		servers[p.Masked()] = address.AnyNode
	}
	for _, site := range n.Intercept.Sites {
		node := v.siteNode(site)
		for _, a := range slices.SortedFunc(maps.Keys(sites[site.Host]), netip.Addr.Compare) {
			if p := netip.PrefixFrom(a, a.BitLen()); servers[p] == address.AnyNode &&
				len(servers) < steer.ServerTable.DefaultSize() {
				servers[p] = node
			}
		}
	}
	return servers
}

// placeSites moves each site that names no node to where its demand is.
func (v *view) placeSites(p *solver.Problem) map[string]string {
	var hosts []string
	var current []int
	index := map[string]int{}
	for _, site := range v.Intercept.Sites {
		if place, ok := v.byID[v.siteNode(site)]; ok && site.Node == "" {
			index[strings.ToLower(site.Host)] = len(hosts)
			hosts, current = append(hosts, site.Host), append(current, place)
		}
	}
	if hosts == nil {
		return nil
	}
	siteOf := slices.Repeat([]int{solver.None}, len(p.Contents))
	for k, c := range p.Contents {
		host, _, _ := strings.Cut(strings.TrimPrefix(c.Name, "http://"), "/")
		if site, ok := index[host]; ok {
			siteOf[k] = site
		}
	}
	nodes := map[string]string{}
	for site, place := range planning.PlaceSites(p, siteOf, current) {
		nodes[hosts[site]] = v.nodes[place].Name
	}
	return nodes
}

// takesSites reports whether a site's intercepted flows may be sent to a node.
func (n *Node) takesSites() bool { return n.hasSwitch() && !n.NoCache && !n.Drain }

// siteNode returns a site's cache: the configured one, else the plan's. Until there is one
// it picks by rendezvous hashing, so that few sites move when a node joins or leaves.
func (v *view) siteNode(site Website) (id address.Node) {
	n := v.network
	if name := cmp.Or(site.Node, v.placement.Sites[site.Host]); name != "" {
		place, err := n.findNode(name)
		if err == nil && (site.Node != "" || n.nodes[place].takesSites()) {
			return n.nodes[place].ID
		}
	}
	var best uint64
	for _, node := range n.Nodes {
		score := xxh3.HashStringSeed(site.Host, uint64(node.ID))
		if node.takesSites() && score >= best {
			id, best = node.ID, score
		}
	}
	return id
}
