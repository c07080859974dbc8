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
	"huecache/internal/daemon"
	"huecache/internal/measure/lab"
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
	n, err := startNetwork(ctx, c, layout{
		capacity: 64 << 20, wire: s.addHosts, controller: s.configure,
		cache: func(_ *node, c *cache.Config) {
			c.InterceptListen = "[::]:80"
			c.Clients = slices.Concat(core.DefaultClients, hostPrefixes(subscriberAddrs))
		},
		resolve: func(_ context.Context, host string) ([]netip.Addr, error) { return interceptNames[host], nil },
	})
	if err != nil {
		return nil, err
	}
	defer n.close()
	// The controller resolves the site in the background.
	probe := plainFetch{s.subscriber, wholeSiteName, wholeSiteAddrs[0], 80, object{"probe", 1}}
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
	if err := s.await(ctx, plainFetch{s.subscriber, originName, originAddr, 80, object{"probe", 1}}, ""); err != nil {
		return nil, err
	}
	s.figures["seconds_until_bypass"] = time.Since(died).Seconds()
	for family := range families {
		s.expect(ctx, "bypassed_dead_cache",
			plainFetch{s.subscriber, originName, interceptNames[originName][family], 80, object{"late", 200_000}}, "")
	}
	r, err := n.result(ctx, &s.tally)
	if err == nil {
		r.Figures = s.figures
	}
	return r, cmp.Or(ctx.Err(), err)
}

func (s *interception) addHosts(n *network) (err error) {
	s.network, s.near, s.far = n, n.nodes[len(n.nodes)-1], n.nodes[0]
	s.subscriber, err = n.attach(s.near, "subscriber", subscriberAddrs)
	if err != nil {
		return err
	}
	s.outsider, err = n.attach(s.near, "outsider", outsiderAddrs)
	if err != nil {
		return err
	}
	// A cache fetches from the address that its client chose, so it needs IPv4 too.
	for _, at := range []*node{s.near, s.far} {
		addr := netip.AddrFrom4([4]byte{10, 0, 0, byte(at.id)})
		own := hostPrefixes([]netip.Addr{addr})
		port := at.ports[slices.IndexFunc(at.ports, func(p *lab.Port) bool { return p.Peer.Host == at.cacheHost })]
		if err := errors.Join(at.cacheHost.AddAddress(addr), port.Route(own...),
			n.routeTo(at, own, func(*node) bool { return true })); err != nil {
			return err
		}
	}
	honest := http.NewServeMux()
	honest.HandleFunc("GET /{size}/{name}", n.origin.serve)
	rogue := http.NewServeMux()
	rogue.HandleFunc("GET /{size}/{name}", func(w http.ResponseWriter, r *http.Request) {
		r.SetPathValue("name", "forged")
		n.origin.serve(w, r)
	})
	return errors.Join(s.addServer("site", wholeSiteAddrs, honest), s.addServer("rogue", rogueAddrs, rogue))
}

func (s *interception) addServer(name string, addrs []netip.Addr, handler http.Handler) error {
	host, err := s.attach(s.egresses()[0], name, addrs)
	if err != nil {
		return err
	}
	for _, port := range []int{80, otherPort} {
		l, err := host.Listen("tcp", fmt.Sprintf("[::]:%d", port))
		if err != nil {
			return err
		}
		s.background(name, func(ctx context.Context) error {
			return daemon.ServeHTTP(ctx, &http.Server{Handler: handler}, crashing(ctx, l))
		})
	}
	return nil
}

func (s *interception) configure(c *controlplane.Config) {
	c.Nodes[s.near.index].Subscribers = hostPrefixes(subscriberAddrs)
	c.Intercept.Servers = hostPrefixes(slices.Concat(interceptNames[originName], rogueAddrs))
	c.Intercept.Sites = []controlplane.Website{{Host: wholeSiteName, Node: s.far.name}}
}

// whileUp runs the requests of one address family.
func (s *interception) whileUp(ctx context.Context, family int, name string) {
	origin, o := interceptNames[originName][family], object{name, 1_500_000}
	ask := func(figure string, from *lab.Host, host string, server netip.Addr, port int, want string) {
		s.expect(ctx, figure, plainFetch{from, host, server, port, o}, want)
	}
	// The forgery comes first, so that it would be the stored copy.
	forged, err := s.curl(ctx, s.subscriber, plainFetch{s.subscriber, originName, rogueAddrs[family], 80, o}.args()...)
	s.count("forgeries_contained", errors.Join(err, object{"forged", o.size}.check(bytes.NewReader(forged.body), nil),
		forged.passed(s.near, "; fwd=")))
	for _, want := range []string{"; fwd=", "; hit"} {
		ask("intercepted_"+name, s.subscriber, originName, origin, 80, want)
		ask("whole_site_"+name, s.subscriber, wholeSiteName, wholeSiteAddrs[family], 80, want)
	}
	ask("untouched", s.outsider, originName, origin, 80, "")
	ask("untouched", s.subscriber, wholeSiteName, wholeSiteAddrs[family], otherPort, "")
}

func (s *interception) throughProxy(ctx context.Context) {
	proxy, o := fmt.Sprintf("http://[%s]:%d", s.near.cacheAddr, clientPort), object{"explicit", 200_000}
	for _, want := range []string{"; fwd=", "; hit"} {
		got, err := s.curl(ctx, s.outsider, "--globoff", "--proxy", proxy, o.url())
		s.count("explicit_proxy", errors.Join(err, o.check(bytes.NewReader(got.body), nil), got.passed(s.near, want)))
	}
	got, err := s.curl(ctx, s.outsider, "--globoff", "--proxy", proxy,
		fmt.Sprintf("http://[%s]%s", rogueAddrs[0], o.path()))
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
