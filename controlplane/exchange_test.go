package controlplane

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"

	"huecache/internal/cache"
	"huecache/internal/cache/agent"
	"huecache/internal/cache/exchange"
	"huecache/internal/dataplane/steer"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
)

// point is an exchange and an origin on loopback.
type point struct {
	*rig
	issue          func(pki.Role, string) pki.Config
	origin         *httptest.Server
	store          *cache.Node
	control, cache string

	counting sync.Mutex
	fetched  map[string]int
}

const (
	ispThreshold      = 20
	exchangeThreshold = 5
)

func newPoint(t *testing.T) *point {
	p := &point{rig: newRig(t, 0, 0), fetched: map[string]int{}}
	p.issue = p.issuer()
	p.origin = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.counting.Lock()
		p.fetched[r.URL.Path]++
		p.counting.Unlock()
		w.Header().Set("Cache-Control", "max-age=3600")
		fmt.Fprint(w, "body of ", r.URL.Path)
	}))
	t.Cleanup(p.origin.Close)
	p.store = p.newCache("exchange")
	content := httptest.NewServer(p.store.Handler(cache.Peer))
	t.Cleanup(content.Close)
	table, err := exchange.New(exchange.Config{Threshold: exchangeThreshold,
		Timer: 300 * time.Millisecond, Security: p.issue(pki.Exchange, "main")}, p.store)
	p.must(err)
	p.control, p.cache = "exchange:9561", content.Listener.Addr().String()
	listener := p.listen(p.control)
	p.background(func(ctx context.Context) { _ = table.Serve(ctx, listener) })
	return p
}

func (p *point) newCache(name string) *cache.Node {
	origins, err := cache.ParseOrigins(p.origin.URL)
	p.must(err)
	node, err := cache.New(cache.Config{
		Name: name, Dir: p.TempDir(), Capacity: 1 << 20, Origins: origins,
		PeerTimeout: patience,
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			if !pki.IsLocal(address) {
				return nil, errors.New("an ISP of one node has no peer")
			}
			return new(net.Dialer).DialContext(ctx, network, address)
		},
	})
	p.must(err)
	p.Cleanup(func() { node.Close() })
	return node
}

func (p *point) fetches(path string) int {
	p.counting.Lock()
	defer p.counting.Unlock()
	return p.fetched[path]
}

// isp is a network of one real cache, whose demand a test may also dictate.
type isp struct {
	*rig
	*cache.Node
	extra *fakeCache
	url   string
	point *point
}

func (i *isp) DrainDemand() []nodeinfo.Demand {
	return append(i.Node.DrainDemand(), i.extra.DrainDemand()...)
}

func (p *point) join(name string) *isp {
	i := &isp{rig: newRig(p.TB, 1, 1), Node: p.newCache(name), extra: new(fakeCache), point: p}
	i.config.Plan.Manual, i.config.FlashCrowd.Requests = false, 0
	i.config.Exchange = Exchange{Address: p.control, Cache: p.cache,
		Cert: p.issue(pki.Controller, name).Cert, Threshold: ispThreshold, Timer: 100 * time.Millisecond}
	i.options.Dial = func(ctx context.Context, address string) (net.Conn, error) {
		if address == p.control {
			return p.dial(ctx, address)
		}
		return i.dial(ctx, address)
	}
	i.startController()
	i.startSwitch(1, steer.NewMemory(100))
	link, err := agent.New(agent.Config{Name: "n1",
		Controllers: []string{controllerAddress}, Security: pki.Config{Insecure: true}, Dial: i.dial}, i)
	p.must(err)
	i.background(link.Run)
	i.wait()
	server := httptest.NewServer(i.Node)
	p.Cleanup(server.Close)
	i.url = server.URL
	return i
}

// get returns how many fetches from the origin a request caused.
func (i *isp) get(path string) int {
	before := i.point.fetches(path)
	response, err := http.Get(i.url + path)
	i.must(err)
	defer response.Body.Close()
	if body, _ := io.ReadAll(response.Body); string(body) != "body of "+path {
		i.Fatalf("%s: %q", path, body)
	}
	return i.point.fetches(path) - before
}

func (i *isp) ask(path string, requests int64) {
	i.extra.request(i.point.origin.URL+path, 20, requests)
}
func (i *isp) holds(path string) bool { return i.Holds(i.point.origin.URL + path) }

func TestTheFourRequestCasesAtAnExchange(t *testing.T) {
	t.Parallel()
	p := newPoint(t)
	a, b, c := p.join("a"), p.join("b"), p.join("c")

	// Below every threshold: the origin answers, and nobody keeps a copy.
	if a.get("/rare")+a.get("/rare") != 2 || a.holds("/rare") || p.store.Holds(p.origin.URL+"/rare") {
		t.Error("rare content was cached")
	}

	// Over the ISP's own threshold: fetched once more, and kept.
	a.ask("/hot", ispThreshold)
	p.until("the ISP places it", func() bool { return a.Status().Control.Placed == 1 })
	a.wait()
	a.get("/hot")
	p.until("it is stored", func() bool { return a.holds("/hot") && p.store.Holds(p.origin.URL+"/hot") })
	if a.get("/hot") != 0 || a.Stats().LocalHits != 1 {
		t.Errorf("no local hit: %+v", a.Stats())
	}

	// Cached by another ISP: it comes from the exchange, and is then kept.
	b.get("/hot")
	p.until("the second ISP keeps it", func() bool { return b.holds("/hot") })
	if n := p.fetches("/hot"); n != 1 || b.Stats().ParentHits != 1 {
		t.Errorf("%d fetches for two ISPs: %+v", n, b.Stats())
	}

	// Pushed, without a request, to those over the exchange's threshold alone.
	shared := a.Status().Exchange.Shared
	a.ask("/warm", exchangeThreshold-1)
	p.until("the first ISP has shared its count", func() bool { return a.Status().Exchange.Shared > shared })
	b.ask("/warm", exchangeThreshold)
	c.ask("/warm", ispThreshold-1)
	p.until("it is pushed", func() bool { return b.holds("/warm") && c.holds("/warm") })
	if n := p.fetches("/warm"); n != 1 || a.holds("/warm") {
		t.Errorf("%d fetches; the ISP below the threshold holds it: %t", n, a.holds("/warm"))
	}

	conn, err := nodeapi.Connect(p.control, pki.Exchange, p.issue(pki.Controller, "a"), p.dial)
	p.must(err)
	defer conn.Close()
	if _, err := nodeapi.NewExchangeClient(conn).Share(p.ctx,
		&nodeapi.Counts{Isp: "b"}); grpcstatus.Code(err) != codes.PermissionDenied {
		t.Errorf("one ISP reported as another: %v", err)
	}
}

// A new field here is a decision about subscribers' privacy.
func TestAnISPSharesCountsOnly(t *testing.T) {
	var names []string
	for _, fields := range []protoreflect.FieldDescriptors{new(nodeapi.Counts).ProtoReflect().Descriptor().Fields(),
		new(nodeapi.Count).ProtoReflect().Descriptor().Fields()} {
		for i := range fields.Len() {
			names = append(names, string(fields.Get(i).Name()))
		}
	}
	if got := strings.Join(names, " "); got != "isp counts url requests" {
		t.Errorf("an ISP sends: %s", got)
	}
}
