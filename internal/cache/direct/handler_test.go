package direct

import (
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache"
)

const ownAddress = "192.0.2.1"

type fixture struct {
	*Handler
	first, second string // the origins
	peerDials     atomic.Int64
	routes        map[string]string // for names; peers refuse connections
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newNode makes a node that reaches loopback, and the other addresses to which route gives a listener.
func newNode(t *testing.T, origins []cache.Origin, route func(addr string) string) *cache.Node {
	node, err := cache.New(cache.Config{
		Dir: t.TempDir(), Capacity: 64 << 20, Origins: origins, PeerTimeout: time.Minute,
		Dial: func(ctx context.Context, network, addr string) (net.Conn, error) {
			if !strings.HasPrefix(addr, "127.0.0.1:") {
				addr = route(addr)
			}
			if addr == "" {
				return nil, syscall.ECONNREFUSED
			}
			return new(net.Dialer).DialContext(ctx, network, addr)
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { node.Close() })
	return node
}

func newFixture(t *testing.T) *fixture {
	origin := func(name string) string {
		s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "max-age=60")
			w.Header().Set("Etag", `"1"`)
			switch r.URL.Path {
			case "/films/up/missing.m3u8":
				http.Error(w, "#EXTM3U\n1.ts", http.StatusNotFound)
			case "/films/up/cookie.m3u8":
				w.Header().Set("Set-Cookie", "a=b")
				fmt.Fprint(w, "#EXTM3U\n1.ts\n")
			case "/films/up/long.m3u8":
				fmt.Fprint(w, "#EXTM3U\n", strings.Repeat("1.ts\n", maxManifest/5))
			case "/live.m3u8", "/session.m3u8":
				if r.URL.Path == "/session.m3u8" {
					w.Header().Set("Set-Cookie", "a=b; HttpOnly")
				}
				fmt.Fprint(w, "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXT-X-KEY:METHOD=AES-128,URI=\"key\"\n1.ts\n")
			case "/films/up/packed.m3u8":
				w.Header().Set("Content-Encoding", r.Header.Get("Accept-Encoding"))
				w.Header().Set("Vary", "Accept-Encoding")
				z := gzip.NewWriter(w)
				fmt.Fprint(z, "#EXTM3U\n1.ts\n")
				z.Close()
			case "/films/up/plain.m3u8":
				fmt.Fprint(w, "#EXTM3U\n", strings.Repeat("1.ts\n", 1000))
			case "/films/up/main.m3u8":
				fmt.Fprintf(w, "#EXTM3U\n1.ts\nhttp://%s/elsewhere/2.ts\n", r.Host)
			default:
				fmt.Fprint(w, name, " ", r.Method, " ", r.URL.RequestURI())
			}
		}))
		t.Cleanup(s.Close)
		return s.URL
	}
	f := &fixture{first: origin("first"), second: origin("second"), routes: map[string]string{}}
	origins := []cache.Origin{{URL: f.first}, {Host: "*.cdn.example", URL: f.second}}
	origins = append(origins, cache.Origin{Host: "second.example", URL: f.second})
	node := newNode(t, origins, func(addr string) string {
		f.peerDials.Add(1)
		return f.routes[addr]
	})
	rules := address.Rules{Groups: []string{"/films/[^/]+/"}, Secret: "operator's"}
	if err := node.Assign(cache.Assignment{
		Site: address.DefaultSite, Node: 1, PeerPort: 8081, Rules: rules,
	}); err != nil {
		t.Fatal(err)
	}
	f.Handler = NewHandler(zone, node)
	return f
}

func (f *fixture) name(origin, key string) string {
	return zone.Name(address.DefaultSite.Addr(address.Content{Hash: address.HashKeySecret([]byte("operator's"),
		origin+key)}), origin)
}

// ask sends a request that has arrived at a local address. Fields come in pairs.
func (f *fixture) ask(method, local, host, path string, fields ...string) *httptest.ResponseRecorder {
	ctx := context.WithValue(context.Background(), http.LocalAddrContextKey,
		net.TCPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(local), 80)))
	r, w := httptest.NewRequestWithContext(ctx, method, path, nil), httptest.NewRecorder()
	r.Host, r.RemoteAddr = host, "10.0.0.1:1000"
	for i := 0; i < len(fields); i += 2 {
		r.Header.Set(fields[i], fields[i+1])
	}
	f.ServeHTTP(w, r)
	return w
}

func TestEntryPointRedirectsToTheKeyedName(t *testing.T) {
	f := newFixture(t)
	for host, want := range map[string]string{
		"video.example":       f.name(f.first, "/films/up/"),
		"second.example:8080": f.name(f.second, "/films/up/") + ":8080",
	} {
		w := f.ask("GET", ownAddress, host, "/films/up/a%2Fb.ts?x=1")
		if got := w.Header().Get("Location"); w.Code != 307 || got != "http://"+want+"/films/up/a%2Fb.ts?x=1" {
			t.Errorf("%s: %d to %s, want %s", host, w.Code, got, want)
		}
	}
}

func TestEntryPointRedirectsByAURLsColorTag(t *testing.T) {
	f := newFixture(t)
	a, hash := f.node.Network().Assignment, f.node.Network().NameOf(f.first+"/a.ts").Hash
	a.Tags = map[address.Hash]address.Mask{hash: 2}
	check(t, f.node.Assign(a))
	for path, tag := range map[string]address.Mask{"/a.ts": 2, "/a.ts?tag=0011": 12} {
		want := zone.Name(address.DefaultSite.Addr(address.Content{Mask: tag, Hash: hash}), f.first)
		if got := f.ask("GET", ownAddress, "video.example", path).Header().Get("Location"); got != "http://"+want+path {
			t.Errorf("%s goes to %s, want %s", path, got, want)
		}
	}
}

func TestEntryPointProxiesWhatARedirectWouldBreak(t *testing.T) {
	f := newFixture(t)
	for _, request := range [][]string{
		{"POST"}, {"GET", "Cookie", "a=b"}, {"GET", "Authorization", "Basic eA=="},
		{"GET", "Origin", "https://site.example"}, {"GET", "Sec-Fetch-Site", "same-origin"},
		{"GET", "Referer", "http://video.example/watch"},
	} {
		if w := f.ask(request[0], ownAddress, "video.example", "/a",
			request[1:]...); w.Body.String() != "first "+request[0]+" /a" {
			t.Errorf("%v: %d %q", request, w.Code, w.Body)
		}
	}
	if err := f.node.Assign(cache.Assignment{}); err != nil {
		t.Fatal(err)
	}
	if w := f.ask("GET", ownAddress, "video.example", "/b"); w.Body.String() != "first GET /b" {
		t.Errorf("outside a network: %d %q", w.Code, w.Body)
	}
}

func TestAnyNameServesItsOriginsBody(t *testing.T) {
	f := newFixture(t)
	outdated := address.DefaultSite.Addr(address.Content{Node: 7, Mask: 0b101, Hash: 999})
	for origin, want := range map[string]string{
		"": "first GET /a", f.first: "first GET /a", f.second: "second GET /a",
	} {
		if w := f.ask("GET", outdated.String(), zone.Name(outdated, origin), "/a"); w.Body.String() != want {
			t.Errorf("origin %q: %d %q", origin, w.Code, w.Body)
		}
	}
	if w := f.ask("GET", outdated.String(), zone.Name(outdated, "http://unknown.example"),
		"/a"); w.Code != http.StatusMisdirectedRequest {
		t.Errorf("an unknown origin's name: %d %q", w.Code, w.Body)
	}
	if n := f.peerDials.Load(); n != 0 {
		t.Errorf("steered requests asked a peer %d times", n)
	}
	if w := f.ask("GET", ownAddress, zone.Name(outdated, f.first), "/b"); w.Body.String() != "first GET /b" ||
		f.peerDials.Load() == 0 {
		t.Errorf("an IPv4 client must be proxied to the content address: %q after %d dials", w.Body, f.peerDials.Load())
	}
}

func TestATitleSharesOneName(t *testing.T) {
	f := newFixture(t)
	name := f.name(f.first, "/films/up/")
	want := fmt.Sprintf("#EXTM3U\nhttp://%s/films/up/1.ts\nhttp://%[1]s/elsewhere/2.ts\n", name)
	for _, host := range []string{"video.example", name} {
		w := f.ask("GET", ownAddress, host, "/films/up/main.m3u8", "Range", "bytes=0-3", "If-None-Match", `"1"`)
		if h := w.Result().Header; w.Code != 200 || w.Body.String() != want || h.Get("Etag") != "" ||
			h.Get("Content-Length") != fmt.Sprint(len(want)) {
			t.Errorf("%s: %d %v\n%s", host, w.Code, h, w.Body)
		}
	}
	for path, size := range map[string]int{"missing": 13, "cookie": 13, "long": 8 + maxManifest/5*5} {
		if w := f.ask("GET", ownAddress, "video.example", "/films/up/"+path+".m3u8"); w.Body.Len() != size {
			t.Errorf("%s must pass unchanged: %d bytes, want %d", path, w.Body.Len(), size)
		}
	}
}

func TestLiveSegmentKeepsItsURL(t *testing.T) {
	f := newFixture(t)
	want := "URI=\"key\"\nhttp://" + f.name(f.first, "/live.m3u8") + "/1.ts\n"
	for reload := range 3 {
		path := fmt.Sprint("/live.m3u8?_HLS_msn=", reload)
		if w := f.ask("GET", ownAddress, "video.example", path); !strings.HasSuffix(w.Body.String(), want) {
			t.Errorf("reload %d:\n%s", reload, w.Body)
		}
		a := f.node.Network().Assignment
		hash := f.node.Network().NameOf(f.first + "/live.m3u8").Hash
		a.Via, a.Tags = map[address.Hash]address.Node{hash: 2}, map[address.Hash]address.Mask{hash: 1 << reload}
		if err := f.node.Assign(a); err != nil {
			t.Fatal(err)
		}
	}
}

func TestRewrittenManifestsAreCompressed(t *testing.T) {
	f := newFixture(t)
	for name, segments := range map[string]int{"packed": 1, "plain": 1000} {
		w := f.ask("GET", ownAddress, "video.example", "/films/up/"+name+".m3u8", "Accept-Encoding", "br, gzip")
		z, err := gzip.NewReader(w.Body)
		if err != nil || w.Header().Get("Content-Encoding") != "gzip" {
			t.Fatalf("%s: %v, %v", name, w.Header(), err)
		}
		body, _ := io.ReadAll(z)
		if line := "http://" + f.name(f.first, "/films/up/") + "/films/up/1.ts\n"; string(body) !=
			"#EXTM3U\n"+strings.Repeat(line, segments) {
			t.Errorf("%s: %.200q", name, body)
		}
	}
	for _, c := range [][3]string{{"plain", "gzip;q=0", ""}, {"packed", "br", "br"}} {
		h := f.ask("GET", ownAddress, "video.example", "/films/up/"+c[0]+".m3u8", "Accept-Encoding", c[1]).Header()
		if h.Get("Content-Encoding") != c[2] || !strings.Contains(h.Get("Vary"), "Accept-Encoding") {
			t.Errorf("%v: %v", c, h)
		}
	}
}

func TestAManifestsCookieDoesNotComeAndGoWithItsURLs(t *testing.T) {
	f := newFixture(t)
	for reload := range 3 { // only the first is a miss, and has the cookie
		w := f.ask("GET", ownAddress, "video.example", "/session.m3u8")
		if !strings.HasSuffix(w.Body.String(), "\n1.ts\n") {
			t.Errorf("reload %d:\n%s", reload, w.Body)
		}
	}
}

func TestKeysGoToNoWildcard(t *testing.T) {
	f := newFixture(t)
	w := f.ask("GET", ownAddress, f.name(f.second, "/live.m3u8"), "/live.m3u8")
	if !strings.Contains(w.Body.String(), `URI="http://second.example/key"`) {
		t.Error(w.Body)
	}
}

func TestARulesOriginsHaveNamesToo(t *testing.T) {
	f := newFixture(t)
	f.routes["a.test:80"] = strings.TrimPrefix(f.first, "http://")
	f.routes["x.b.test:80"] = strings.TrimPrefix(f.second, "http://")
	a := f.node.Network().Assignment
	a.RulesFile = []byte(`{"version": 1, "rules": [{"name": "r", "origins": ["http://a.test", "http://*.b.test"]}]}`)
	if err := f.node.Assign(a); err != nil {
		t.Fatal(err)
	}
	name := f.name("http://a.test", "/x")
	if got := f.ask("GET", ownAddress, "a.test", "/x").Header().Get("Location"); got != "http://"+name+"/x" {
		t.Errorf("the entry point leads to %q", got)
	}
	for _, c := range [][3]string{
		{name, "/x", "first GET /x"},
		{name, "/live.m3u8", "URI=\"http://a.test/key\"\nhttp://" + name + "/1.ts\n"},
		{"x.b.test", "/x", "second GET /x"}, // no name could lead back to this host
		{"x.b.test", "/live.m3u8", "URI=\"key\"\n1.ts\n"},
	} {
		if w := f.ask("GET", ownAddress, c[0], c[1]); !strings.HasSuffix(w.Body.String(), c[2]) {
			t.Errorf("%s%s: %d %q", c[0], c[1], w.Code, w.Body)
		}
	}
}
