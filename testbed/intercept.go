//go:build linux

package testbed

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"os/exec"
	"slices"
	"time"

	"huecache/cache"
	"huecache/controlplane"
	core "huecache/internal/cache"
	"huecache/internal/lab"
	"huecache/internal/measure/rig"
)

// The hosts of the scenario, each with an IPv6 and an IPv4 address. The names
// are known to the scenario's own resolver only.
var (
	subscriberAddrs = []netip.Addr{hostAddr(0, 10), netip.MustParseAddr("192.0.2.10")}
	outsiderAddrs   = []netip.Addr{hostAddr(0, 11), netip.MustParseAddr("192.0.2.11")}
	rogueAddrs      = []netip.Addr{hostAddr(0, 12), netip.MustParseAddr("203.0.113.12")}
	wholeSiteAddrs  = []netip.Addr{hostAddr(0, 13), netip.MustParseAddr("203.0.113.13")}
	interceptNames  = map[string][]netip.Addr{originName: {originAddr, originAddr4}, wholeSiteName: wholeSiteAddrs}
)

const (
	originName    = "origin.test"
	wholeSiteName = "site.test"
	otherPort     = 8000
)

// interception is a run of the scenario. Subscribers are at the near node, and
// the whole site is sent to the far one.
type interception struct {
	*network
	curlPath             string
	subscriber, outsider *lab.Host
	near, far            *node
	tally                tally
	figures              map[string]float64
}

func runIntercept(ctx context.Context, c *Config) (*Result, error) {
	s := &interception{figures: map[string]float64{}}
	var err error
	s.curlPath, err = exec.LookPath("curl")
	if err != nil {
		return nil, errors.New("this scenario runs curl; install it")
	}
	n, err := startNetwork(ctx, c, setup{
		capacity: 64 << 20, wire: s.addHosts, controller: s.configure,
		cache: func(_ *node, c *cache.Config) {
			c.InterceptListen = "[::]:80"
			c.Clients = slices.Concat(core.DefaultClients, rig.HostPrefixes(subscriberAddrs...))
		},
		resolve: func(_ context.Context, host string) ([]netip.Addr, error) { return interceptNames[host], nil },
	})
	if err != nil {
		return nil, err
	}
	defer n.close()
	// The controller resolves the site in the background.
	probe := plainFetch{s.subscriber, wholeSiteName, wholeSiteAddrs[0], 80, rig.NewObject("probe", 1)}
	if err := s.await(ctx, probe, "; "); err != nil {
		return nil, err
	}
	// BMv2 neither routes nor intercepts IPv4.
	families := []string{"ipv6", "ipv4"}
	if slices.ContainsFunc(n.nodes, func(at *node) bool { return !n.runsXDP(at) }) {
		families = families[:1]
	}
	for family, name := range families {
		c.Progress("running curl", family, len(families))
		s.whileUp(ctx, family, name)
	}
	s.throughProxy(ctx)

	c.Progress("killing the cache", 0, 1)
	s.near.killCache()
	died := time.Now()
	probe.host, probe.server = originName, originAddr
	if err := s.await(ctx, probe, ""); err != nil {
		return nil, err
	}
	s.figures["seconds_until_bypass"] = time.Since(died).Seconds()
	for family := range families {
		late := rig.NewObject("late", 200_000)
		server := interceptNames[originName][family]
		s.expect(ctx, "bypassed_dead_cache", plainFetch{s.subscriber, originName, server, 80, late}, "")
	}
	r, err := n.result(ctx, &s.tally)
	if err == nil {
		r.Figures = s.figures
	}
	return r, cmp.Or(ctx.Err(), err)
}

func (s *interception) addHosts(n *network) error {
	s.network = n
	s.near = n.nodes[len(n.nodes)-1]
	s.far = n.nodes[0]
	subscriber, err := n.attach(s.near, "subscriber", subscriberAddrs...)
	if err != nil {
		return err
	}
	outsider, err := n.attach(s.near, "outsider", outsiderAddrs...)
	if err != nil {
		return err
	}
	s.subscriber, s.outsider = subscriber.Host, outsider.Host
	// A cache fetches from the address that its client chose, so it needs IPv4 too.
	for _, at := range []*node{s.near, s.far} {
		if err := n.addCacheAddress(at, netip.AddrFrom4([4]byte{10, 0, 0, byte(at.id)})); err != nil {
			return err
		}
	}
	rogue := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.URL.Path = forgery(rig.ObjectAt(r.URL.Path)).Path
		n.origin.ServeHTTP(w, r)
	})
	return errors.Join(s.addServer("site", wholeSiteAddrs, n.origin), s.addServer("rogue", rogueAddrs, rogue))
}

// forgery is what the rogue server sends in place of an object.
func forgery(o rig.Object) rig.Object { return rig.NewObject("forged", o.Size) }

func (s *interception) addServer(name string, addrs []netip.Addr, handler http.Handler) error {
	eth0, err := s.attach(s.egresses()[0], name, addrs...)
	if err != nil {
		return err
	}
	for _, port := range []int{80, otherPort} {
		if err := s.rig.Serve(eth0.Host, fmt.Sprintf("[::]:%d", port), handler); err != nil {
			return err
		}
	}
	return nil
}

func (s *interception) configure(c *controlplane.Config) {
	c.Nodes[s.near.index].Subscribers = rig.HostPrefixes(subscriberAddrs...)
	c.Intercept.Servers = rig.HostPrefixes(slices.Concat(interceptNames[originName], rogueAddrs)...)
	c.Intercept.Sites = []controlplane.Website{{Host: wholeSiteName, Node: s.far.name}}
}

// whileUp runs the requests of one address family.
func (s *interception) whileUp(ctx context.Context, family int, name string) {
	origin := interceptNames[originName][family]
	o := rig.NewObject(name, 1_500_000)
	ask := func(figure string, from *lab.Host, host string, server netip.Addr, port int, want string) {
		s.expect(ctx, figure, plainFetch{from, host, server, port, o}, want)
	}
	// The forgery comes first, so that it would be the stored copy.
	forged, err := s.curl(ctx, s.subscriber, plainFetch{s.subscriber, originName, rogueAddrs[family], 80, o}.args()...)
	s.count("forgeries_contained", errors.Join(err, forgery(o).Check(bytes.NewReader(forged.body)),
		forged.passed(s.near, "; fwd=")))
	for _, want := range []string{"; fwd=", "; hit"} {
		ask("intercepted_"+name, s.subscriber, originName, origin, 80, want)
		ask("whole_site_"+name, s.subscriber, wholeSiteName, wholeSiteAddrs[family], 80, want)
	}
	ask("untouched", s.outsider, originName, origin, 80, "")
	ask("untouched", s.subscriber, wholeSiteName, wholeSiteAddrs[family], otherPort, "")
}

func (s *interception) throughProxy(ctx context.Context) {
	proxy := fmt.Sprintf("http://[%s]:%d", s.near.cacheAddr, clientPort)
	o := rig.NewObject("explicit", 200_000)
	for _, want := range []string{"; fwd=", "; hit"} {
		got, err := s.curl(ctx, s.outsider, "--globoff", "--proxy", proxy, urlOf(o))
		s.count("explicit_proxy", errors.Join(err, o.Check(bytes.NewReader(got.body)), got.passed(s.near, want)))
	}
	got, err := s.curl(ctx, s.outsider, "--globoff", "--proxy", proxy,
		fmt.Sprintf("http://[%s]%s", rogueAddrs[0], o.Path))
	if err == nil && got.status != "403" {
		err = fmt.Errorf("the proxy answered %s for a server that is not its origin", got.status)
	}
	s.count("explicit_proxy_refused", err)
}

func (s *interception) count(figure string, err error) {
	s.tally.add(err)
	if err == nil {
		s.figures[figure]++
	}
}
