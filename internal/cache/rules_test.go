package cache

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"huecache/internal/testenv"
)

const rulesHead = "version: 1\nrules:\n"

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(path), 0o700))
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// newRuledNetwork has two nodes under one rules file. The names a.test, b.test and m.cdn.test lead to its origin.
func newRuledNetwork(t *testing.T, c Config, file string, handler http.HandlerFunc) *testNetwork {
	c.Rules = writeFile(t, filepath.Join(t.TempDir(), "rules.yaml"), file)
	w := newTestNetwork(t, 2, c, handler)
	w.name(w.origin.URL, "a.test:80", "b.test:80", "m.cdn.test:80")
	w.join(w.line(1), nil)
	return w
}

func (w *testNetwork) name(url string, names ...string) {
	w.set(func() {
		if w.names == nil {
			w.names = map[string]string{}
		}
		for _, name := range names {
			w.names[name] = url[strings.Index(url, "//")+2:]
		}
	})
}

// rule returns a file with one rule, for a.test and b.test.
func rule(settings string) string {
	return rulesHead + `- {name: r, origins: ["http://a.test", "http://b.test", "http://*.cdn.test"], ` + settings + "}"
}

const atA, atB = "Host: a.test", "Host: b.test"

func echoURI(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "max-age=3600")
	_, _ = io.WriteString(w, r.RequestURI)
}

func TestPlayersReportsAreNoPartOfAKey(t *testing.T) {
	w := newTestNetwork(t, 2, Config{}, echoURI)
	w.join(w.line(1), nil)
	first := []byte("/s?v=1&CMCD=bl%3D1")
	w.nodes[1].fetchPath(string(first)).is(200, first)
	w.nodes[2].fetchPath("/s?CMCD=bl%3D2&v=1").is(200, first)
	w.nodes[2].fetchPath("/s?v=2&CMCD=bl%3D1").is(200, []byte("/s?v=2&CMCD=bl%3D1"))
}

func TestMirrorsAreOneContent(t *testing.T) {
	w := newRuledNetwork(t, Config{Token: "t"}, rule(`path: ^/p/, store_as: "http://a.test", keep_query: [v]`), echoURI)
	first := []byte("/p/x?sig=1&v=1")
	w.nodes[1].fetchPath(string(first), "Host: m.cdn.test").is(200, first).via("stored; rule=r")
	equal(t, "host asked", w.origin.last().Host, "m.cdn.test")
	w.nodes[2].fetchPath("/p/x?v=1&sig=2", atB).is(200, first).via("n1; hit")
	w.nodes[2].fetchPath("/p/x?v=2", atB).is(200, []byte("/p/x?v=2"))
	w.nodes[2].fetchPath("/p/%78?v=1", atB).is(200, []byte("/p/%78?v=1"))
	equal(t, "demand", w.nodes[1].DrainDemand()[0].Key, "http://a.test/p/x?v=1")
	one, _ := w.nodes[1].Locate("http://m.cdn.test/p/x?sig=3")
	other, _ := w.nodes[2].Locate("http://b.test/p/x")
	equal(t, "content address", one, other)
	for _, path := range []string{"/secret", "/p/../secret", "/p/..%2Fsecret"} {
		equal(t, path, w.nodes[1].fetchPath(path, atA).StatusCode, 403)
	}
	for i, purged := range []string{"/p/x?v=1&sig=9", "/*"} {
		equal(t, "purge", w.nodes[1].do("PURGE", purged, "Authorization: Bearer t",
			"Huecache-Purge: http://b.test"+purged).StatusCode, 200)
		again := fmt.Sprint("/p/x?v=1&sig=", 5+i)
		w.nodes[2].fetchPath(again, atA).is(200, []byte(again))
	}
}

func TestOneMirrorsErrorIsNotAnothers(t *testing.T) {
	for _, status := range []int{301, 403, 404} {
		file := rule(`store_as: "http://a.test"`)
		w := newRuledNetwork(t, Config{}, file, func(w http.ResponseWriter, r *http.Request) {
			setFields(w.Header(), []string{forAnHour, "Location: /y"})
			if r.Host == "a.test" {
				w.WriteHeader(status)
			}
			_, _ = w.Write(hello)
		})
		w.nodes[1].fetchPath("/x", atA).is(status, hello)
		w.nodes[1].fetchPath("/x", atB).is(200, hello)
	}
}

func TestAForgedHostGetsNoRule(t *testing.T) {
	server, other := netip.MustParseAddrPort("192.0.2.1:80"), netip.MustParseAddrPort("192.0.2.2:80")
	resolve := func(context.Context, string) ([]netip.Addr, error) { return []netip.Addr{server.Addr()}, nil }
	w := newRuledNetwork(t, Config{Resolve: resolve}, rule(`store_as: "http://a.test"`), echoURI)
	for at, want := range map[netip.AddrPort]string{server: "http://a.test/x", other: "http://b.test/x#192.0.2.2:80"} {
		r := httptest.NewRequest(http.MethodGet, "http://b.test/x", nil)
		got, _ := w.nodes[1].handler.Resolver.Intercepted(t.Context(), r, at,
			[]netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")})
		equal(t, "key", got.Key, want)
	}
}

func TestNothingOutlivesOrEscapesTheRuleThatMergedIt(t *testing.T) {
	w := newRuledNetwork(t, Config{}, rule("ignore_query: [v]"), echoURI)
	w.nodes[1].fetchPath("/x?v=1", atA).is(200, []byte("/x?v=1"))

	// The second node gets the corrected rule first.
	corrected := Config{Dial: w.nodes[2].config.Dial}
	corrected.Rules = writeFile(t, filepath.Join(t.TempDir(), "r.yaml"), rule("path: x"))
	w.nodes[2].stop()
	w.nodes[2] = newNode(t, w.origin.URL, corrected)
	w.set(func() { w.addrs[2], w.owner = w.nodes[2].peerAddr, 1 })
	w.assign(func(*Assignment) {})
	w.nodes[2].fetchPath("/x?v=2", atA).is(200, []byte("/x?v=2"))
	w.nodes[2].fetchPath("/x", atA).is(200, []byte("/x"))
	equal(t, "requests that the first has refused", w.nodes[1].Stats().PeerRequests, 2)

	n := w.nodes[1]
	writeFile(t, n.config.Rules, rule("lifetime: soon"))
	testenv.Eventually(t, "the file is refused", func() bool {
		return strings.Contains(fmt.Sprint(n.Treatment("http://a.test/x").Why), "rules.yaml:3: ")
	})
	n.fetchPath("/x?v=3", atA).is(200, []byte("/x?v=1"))
	writeFile(t, n.config.Rules, rule("path: x"))
	testenv.Eventually(t, "it reloads", func() bool {
		return n.Treatment("http://a.test/x?v").StoredAs == "http://a.test/x?v"
	})
	n.fetchPath("/x", atA).is(200, []byte("/x"))
}

func TestLifetimesAndWhatIsShared(t *testing.T) {
	const credentials, usual, forced = "Authorization: Basic eDp5", "lifetime: 1h", "force_lifetime: 1h"
	for _, c := range []struct {
		settings, request, response string
		fetches                     int // for two clients, ten minutes apart
		why                         string
	}{
		{"path: x", "", "", 2, "neither a lifetime"},
		{usual, "", "", 1, "fresh for another"},
		{usual, "", "Age: 99999", 1, ""},
		{usual, "", "Cache-Control: max-age=60", 2, ""},
		{usual, "", "Cache-Control: no-cache", 2, ""},
		{forced, "", "Cache-Control: no-cache", 1, ""},
		{forced, "", "Expires: 0", 1, ""},
		{"force_lifetime: 1m", "", forAnHour, 2, ""},
		{forced, "", "Cache-Control: private", 2, "is private"},
		{forced, "", "Cdn-Cache-Control: private", 2, "is private"},
		{forced, "", "Cache-Control: no-store", 2, "no-store"},
		{forced, "", "Set-Cookie: a=b", 2, "sets a cookie"},
		{forced, credentials, "", 2, "credentials"},
		{forced, "Cache-Control: no-cache", "", 2, ""},
		{forced + ", immutable: true", "Cache-Control: max-age=0", "", 1, ""},
		{forced + ", immutable: true", "Cache-Control: no-cache", "", 2, ""},
		{usual + ", share: [private]", "", "Cache-Control: private", 1, ""},
		{usual + ", share: [private]", credentials, "Cache-Control: private", 2, "credentials"},
		{usual + ", share: [authorized]", credentials, "", 1, ""},
		{usual + ", share: [authorized]", credentials, forAnHour, 1, ""},
		{usual + ", share: [authorized]", credentials, "Cache-Control: private", 2, "is private"},
	} {
		t.Run(c.settings+" "+c.request+" "+c.response, func(t *testing.T) {
			w := newRuledNetwork(t, Config{}, rule(c.settings), static(hello, or(c.response)))
			r := w.nodes[1].fetchPath("/x", atA, or(c.request)).is(200, hello)
			if want, ok := strings.CutPrefix(c.response, "Cache-Control: "); ok {
				equal(t, "what the client is told", r.Header.Get("Cache-Control"), want)
			}
			x := w.nodes[1].Treatment("http://a.test/x")
			if x.Rule != "r" || !strings.Contains(fmt.Sprint(x.Why), c.why) {
				t.Errorf("treatment = %+v, want %q", x, c.why)
			}
			w.advance(10 * time.Minute)
			w.nodes[2].fetchPath("/x", atA, or(c.request)).is(200, hello)
			equal(t, "origin requests", w.origin.count(), c.fetches)
		})
	}
}

// or stands in for no field.
func or(field string) string {
	if field == "" {
		return "X-None: 1"
	}
	return field
}

func (w *testNetwork) advance(d time.Duration) {
	for _, n := range w.nodes {
		n.advance(d)
	}
}

func TestARevalidationCanEndARulesLifetime(t *testing.T) {
	var policy atomic.Value
	policy.Store("")
	w := newRuledNetwork(t, Config{}, rule("lifetime: 1h"), func(w http.ResponseWriter, r *http.Request) {
		static(hello, tagged, or(policy.Load().(string)))(w, r)
	})
	for i, field := range []string{"", "", "Cache-Control: private"} {
		policy.Store(field)
		w.advance(2 * time.Hour)
		w.nodes[1].fetchPath("/x", atA).is(200, hello)
		w.nodes[1].fetchPath("/x", atA).is(200, hello)
		equal(t, "origin requests", w.origin.count(), []int{1, 2, 4}[i])
	}
}

func TestServersWithDifferentTags(t *testing.T) {
	for _, setting := range []string{"ignore_etag: true", "immutable: true", "path: x"} {
		t.Run(setting, func(t *testing.T) {
			versions := [][]byte{content(1, 3*chunkSize), content(2, 3*chunkSize)}
			if setting == "immutable: true" { // a file that breaks the promise is caught only by its size
				versions[1] = versions[1][1:]
			}
			var version, server atomic.Int64
			file := rule("lifetime: 1h, " + setting)
			w := newRuledNetwork(t, Config{}, file, func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Etag", fmt.Sprintf(`"%d"`, server.Add(1)))
				modified := version.Load()
				if setting == "immutable: true" {
					modified = server.Load()
				}
				http.ServeContent(w, r, "", time.Unix(1e9+modified, 0), bytes.NewReader(versions[version.Load()]))
			})
			part := func(n *testNode, chunk int) {
				t.Helper()
				from := chunk * chunkSize
				n.fetchPath("/x", atA, fmt.Sprintf("Range: bytes=%d-%d", from, from+9)).
					is(206, versions[version.Load()][from:from+10])
				testenv.Eventually(t, "the chunk is stored", n.handler.Fetcher.Idle)
			}
			part(w.nodes[1], 0)
			part(w.nodes[1], 1)
			part(w.nodes[2], 0)
			if setting != "path: x" {
				part(w.nodes[2], 1)
				equal(t, "origin requests", w.origin.count(), 2)
			}
			version.Store(1)
			w.nodes[1].fetchPath("/x", atA).is(200, versions[1])
		})
	}
}

func TestRedirects(t *testing.T) {
	const follow = `lifetime: 1h, follow: ["http://b.test"]`
	for _, c := range []struct {
		settings, request, redirect string
		status, fetches             int
	}{
		{follow, "", "", 200, 2},
		{follow + ", immutable: true", "", "Cache-Control: no-cache", 200, 2},
		{follow, "", "Cache-Control: private", 200, 4},
		{follow, "", "Vary: *", 200, 4},
		{follow, "Cookie: a=b", "", 200, 4},
		{follow, "Authorization: Basic eDp5", "", 200, 4},
		{follow + ", share: [authorized]", "Authorization: Basic eDp5", "", 200, 2},
		{follow + ", share: [private]", "Cookie: a=b", "Cache-Control: no-store", 200, 2},
		{`lifetime: 1h, follow: ["http://c.test"]`, "", "", 307, 2},
		{follow, "X-Loop: 1", "", 502, 12},
	} {
		t.Run(c.settings+" "+c.request+" "+c.redirect, func(t *testing.T) {
			w := newRuledNetwork(t, Config{}, rule(c.settings), func(w http.ResponseWriter, r *http.Request) {
				if r.Host == "a.test" || r.Header["X-Loop"] != nil {
					setFields(w.Header(), []string{or(c.redirect), "Location: http://b.test/blob?sig=a%2Fb"})
					w.WriteHeader(http.StatusTemporaryRedirect)
					return
				}
				equal(t, "what the second host sees", r.RequestURI+r.Header.Get("Authorization")+r.Header.Get("Cookie"),
					"/blob?sig=a%2Fb")
				static(hello, "Cache-Control: public, max-age=99999")(w, r)
			})
			for _, n := range []*testNode{w.nodes[1], w.nodes[2]} {
				r := n.fetchPath("/x", atA, or(c.request))
				equal(t, "status", r.StatusCode, c.status)
				if c.status == 200 {
					r.is(200, hello)
				}
			}
			if c.status != 502 {
				equal(t, "origin requests", w.origin.count(), c.fetches)
			}
		})
	}
}

func TestPartsOfTwoFilesBehindOneRedirectNeverMeet(t *testing.T) {
	files := map[string][]byte{"/1": content(1, 2*chunkSize), "/2": content(2, 2*chunkSize)}
	var latest atomic.Value
	w := newRuledNetwork(t, Config{}, rule(`lifetime: 1h, follow: ["http://a.test"]`),
		func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/latest" {
				http.Redirect(w, r, latest.Load().(string), http.StatusFound)
			} else {
				static(files[r.URL.Path], tagged)(w, r) // a tag need only be unique for its own URL
			}
		})
	latest.Store("/1")
	w.nodes[1].fetchPath("/latest", atA, "Range: bytes=0-9").is(206, files["/1"][:10])
	latest.Store("/2")
	w.nodes[1].fetchPath("/latest", atA).is(200, files["/2"])
	latest.Store("/1")
	w.advance(2 * time.Hour)
	w.nodes[1].fetchPath("/latest", atA).is(200, files["/1"])
}

func TestFailover(t *testing.T) {
	for name, fail := range map[string]http.HandlerFunc{
		"error":   func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) },
		"hang-up": func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		"silence": func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newRuledNetwork(t, Config{OriginTimeout: 6 * time.Second},
				rule(`failover: ["http://unreachable.test", "http://b.test/pub"]`), echoURI)
			first := newOrigin(t, fail)
			w.name(first.URL, "a.test:80")
			w.nodes[1].fetchPath("/x?q", atA).is(200, []byte("/pub/x?q"))
			w.nodes[1].fetchPath("/y", atA).is(200, []byte("/pub/y"))
			equal(t, "requests to the failed server", first.count(), 1)
			w.nodes[1].do(http.MethodDelete, "/x", atB)
			equal(t, "where another method goes", w.origin.last().RequestURI, "/x")
		})
	}
}
