package cache

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"huecache/internal/testenv"
)

var hello = []byte("hello, world")

func TestHitThenValidation(t *testing.T) {
	origin := newOrigin(t, static(hello, "Cache-Control: max-age=60", tagged))
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/a").is(200, hello).via("edge; fwd=uri-miss; fwd-status=200; stored")
	n.advance(30 * time.Second)
	r := n.fetchPath("/a").is(200, hello).via("edge; hit; ttl=2")
	equal(t, "Via", r.Header.Get("Via"), "1.1 edge")
	equal(t, "tens of Age", r.Header.Get("Age")[0], '3')
	n.fetchPath("/a", `If-None-Match: W/"one"`).is(304, nil)
	equal(t, "length for HEAD", n.do("HEAD", "/a").is(200, nil).via("hit").ContentLength, 12)
	equal(t, "origin requests", origin.count(), 1)

	n.advance(time.Minute)
	n.fetchPath("/a").is(200, hello).via("fwd=stale; fwd-status=304")
	n.fetchPath("/a").is(200, hello).via("hit")
	n.fetchPath("/a", "Cache-Control: no-cache").is(200, hello).via("fwd=request")
	s := n.Stats()
	equal(t, "requests, hits, fetches, origin bytes", [4]int64{s.Requests, s.LocalHits, s.OriginFetches, s.OriginBytes},
		[4]int64{7, 4, 3, 12})
}

func TestAdaptiveTTL(t *testing.T) {
	for age, lifetime := range map[time.Duration]time.Duration{
		10 * time.Hour: time.Hour, 1000 * time.Hour: 24 * time.Hour,
	} {
		origin := newOrigin(t, static(hello, "Last-Modified: "+time.Now().Add(-age).UTC().Format(http.TimeFormat)))
		n := newNode(t, origin.URL, Config{})
		n.fetchPath("/").is(200, hello)
		n.advance(lifetime - time.Minute)
		n.fetchPath("/").is(200, hello).via("hit")
		n.advance(2 * time.Minute)
		n.fetchPath("/").is(200, hello).via("fwd=stale")
	}
}

func TestWhatIsNotReused(t *testing.T) {
	for name, c := range map[string]struct{ request, response []string }{
		"neither lifetime nor validator": {},
		"private":                        {response: []string{"Cache-Control: private, max-age=60"}},
		"no-store for CDNs":              {response: []string{forAnHour, "Cdn-Cache-Control: no-store"}},
		"Vary: *":                        {response: []string{forAnHour, "Vary: *"}},
		"a cookie and no lifetime": {response: []string{
			"Set-Cookie: a=b", "Last-Modified: Sat, 01 Jan 2000 00:00:00 GMT",
		}},
		"credentials":           {[]string{"Authorization: Basic eDp5"}, []string{forAnHour}},
		"the client's no-store": {[]string{"Cache-Control: no-store"}, []string{forAnHour}},
	} {
		origin := newOrigin(t, static(hello, c.response...))
		n := newNode(t, origin.URL, Config{})
		n.fetchPath("/", c.request...).is(200, hello)
		equal(t, name+": objects", n.Stats().Objects, 0)
		n.fetchPath("/").is(200, hello)
		equal(t, name+": origin requests", origin.count(), 2)
	}
}

func TestCookieGoesToItsRequesterOnly(t *testing.T) {
	for _, field := range []string{"Set-Cookie", "Set-Cookie2", "Authentication-Info"} {
		n := newNode(t, newOrigin(t, static(hello, forAnHour, field+": session=1")).URL, Config{})
		equal(t, "the first "+field, n.fetchPath("/").Header.Get(field), "session=1")
		// Behind one NAT, another subscriber's request can be the same in every byte.
		for _, fields := range [][]string{nil, {"Range: bytes=0-1"}} {
			equal(t, "a repeated "+field, n.fetchPath("/", fields...).via("hit").Header.Get(field), "")
		}
	}
}

func echoField(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		static([]byte(r.Header.Get(name)), forAnHour, "Vary: "+name)(w, r)
	}
}

func TestVariants(t *testing.T) {
	n := newNode(t, newOrigin(t, echoField("Accept-Language")).URL, Config{})
	// A field that never reaches the origin must not choose where its answer goes.
	n.fetchPath("/", "Accept-Language: de", "Connection: Accept-Language").is(200, nil)
	for _, source := range []string{"fwd=vary-miss", "hit"} {
		n.fetchPath("/", "Accept-Language: de").is(200, []byte("de")).via(source)
		n.fetchPath("/", "Accept-Language: fr").is(200, []byte("fr")).via(source)
	}
	n.do("DELETE", "/")
	n.fetchPath("/", "Accept-Language: fr").via("fwd=uri-miss")
	n.fetchPath("/", "Accept-Language: de").via("fwd=vary-miss")
}

func TestSpellingsOfAcceptEncodingShareACopy(t *testing.T) {
	origin := newOrigin(t, echoField("Accept-Encoding"))
	n := newNode(t, origin.URL, Config{})
	for _, spelling := range []string{"gzip", "deflate, GZIP", "gzip, deflate, br, zstd", "br;q=1.0, gzip;q=0.5", "*"} {
		n.fetchPath("/", "Accept-Encoding: "+spelling).is(200, []byte("gzip"))
	}
	for _, spelling := range []string{"identity", "gzip;q=0", "deflate", ""} {
		n.fetchPath("/", "Accept-Encoding: "+spelling).is(200, []byte("identity"))
	}
	equal(t, "origin requests", origin.count(), 2)
}

func TestStaleWhileRevalidate(t *testing.T) {
	var version atomic.Int32
	gate := make(chan struct{})
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		v := version.Add(1)
		if v == 2 {
			<-gate
		}
		static(fmt.Append(nil, v), "Cache-Control: max-age=60, stale-while-revalidate=60")(w, r)
	})
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/")
	n.advance(90 * time.Second)
	for range 3 {
		n.fetchPath("/").is(200, []byte("1")).via("hit; ttl=-")
	}
	close(gate)
	testenv.Eventually(t, "the refresh is stored", func() bool { return string(n.fetchPath("/").body) == "2" })
	n.advance(3 * time.Minute)
	n.fetchPath("/").is(200, []byte("3"))
}

func TestStaleIfError(t *testing.T) {
	for _, c := range []struct {
		directives   string
		down         bool
		early, later int
	}{
		{"stale-if-error=600", false, 200, 503},
		{"stale-if-error=600", true, 200, 502},
		{"public", false, 503, 503},
		{"public", true, 200, 502},
		{"must-revalidate, stale-if-error=600", true, 502, 502},
	} {
		var broken atomic.Bool
		origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
			if !broken.Load() {
				static(hello, "Cache-Control: max-age=60, "+c.directives)(w, r)
			} else if !c.down {
				w.WriteHeader(503)
			} else {
				panic(http.ErrAbortHandler)
			}
		})
		n := newNode(t, origin.URL, Config{})
		n.fetchPath("/")
		broken.Store(true)
		for _, step := range []struct {
			wait   time.Duration
			status int
		}{{2 * time.Minute, c.early}, {0, c.early}, {2 * time.Hour, c.later}} {
			n.advance(step.wait)
			equal(t, fmt.Sprint(c, " after ", step.wait), n.fetchPath("/").StatusCode, step.status)
		}
	}
}

func TestUnsafeMethodsPassAndInvalidate(t *testing.T) {
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.Method {
		case "GET":
			static(hello, forAnHour)(w, r)
		case "PUT":
			w.WriteHeader(403)
		default:
			body, _ := io.ReadAll(r.Body)
			w.Header().Set("Location", "b")
			_, _ = w.Write(body)
		}
	})
	n := newNode(t, origin.URL, Config{})
	for _, path := range []string{"/a", "/b", "/c"} {
		n.fetchPath(path)
	}
	upload := content(1, 3<<20)
	response, err := n.client.Post(n.url+"/a", "application/test", bytes.NewReader(upload))
	check(t, err)
	finish(t, response).is(200, upload).via("fwd=method")
	n.do("PUT", "/c").is(403, nil)
	n.fetchPath("/a").via("fwd=uri-miss")
	n.fetchPath("/b").via("fwd=uri-miss")
	n.fetchPath("/c").via("hit")
}

func TestTLSAndHTTP2OnBothSides(t *testing.T) {
	body := content(1, 3*chunkSize)
	origin := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		static(body, forAnHour, tagged, "Origin-Protocol: "+r.Proto)(w, r)
	}))
	origin.EnableHTTP2 = true
	origin.StartTLS()
	defer origin.Close()
	trust := &tls.Config{RootCAs: x509.NewCertPool()}
	trust.RootCAs.AddCert(origin.Certificate())

	equal(t, "status for an unknown authority", newNode(t, origin.URL, Config{}).fetchPath("/").StatusCode, 502)
	n := newNode(t, origin.URL, Config{OriginTLS: trust}).overHTTP2()
	r := n.fetchPath("/").is(200, body)
	equal(t, "protocols", r.Proto+" "+r.Header.Get("Origin-Protocol"), "HTTP/2.0 HTTP/2.0")
	n.fetchPath("/", "Range: bytes=5-9").is(206, body[5:10]).via("hit")
}

func TestAnUploadOverHTTP2ComesBackWithItsTrailer(t *testing.T) {
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		check(t, http.NewResponseController(w).EnableFullDuplex())
		w.Header().Set("Trailer", "Length")
		n, _ := io.Copy(w, r.Body)
		w.Header().Set("Length", fmt.Sprint(n))
	})
	n, body := newNode(t, origin.URL, Config{}).overHTTP2(), content(1, 3*chunkSize)
	response, err := n.client.Post(n.url, "", bytes.NewReader(body))
	check(t, err)
	equal(t, "the trailer", finish(t, response).is(200, body).Trailer.Get("Length"), fmt.Sprint(len(body)))
}

func TestInterimResponsesAndWebSocketPass(t *testing.T) {
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Upgrade") == "" {
			w.Header().Set("Link", "</a>")
			w.WriteHeader(http.StatusEarlyHints)
			w.Header().Del("Link")
			static(hello, forAnHour)(w, r)
			return
		}
		c, buffered, _ := w.(http.Hijacker).Hijack()
		defer c.Close()
		fmt.Fprint(c, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
		_, _ = io.Copy(c, buffered.Reader)
	})
	c := newNode(t, origin.URL, Config{}).dial()
	responses := bufio.NewReader(c)
	fmt.Fprint(c, plainGet("/"), plainGet("/"),
		"GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
	for _, want := range []string{"103</a>", "200", "200", "101"} {
		r := readResponse(t, responses)
		equal(t, "status and Link", fmt.Sprint(r.StatusCode, r.Header.Get("Link")), want)
	}
	fmt.Fprintln(c, "echo")
	line, _ := responses.ReadString('\n')
	equal(t, "through the tunnel", line, "echo\n")
}

func TestSilentOriginTimesOut(t *testing.T) {
	origin := newOrigin(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	n := newNode(t, origin.URL, Config{OriginTimeout: 50 * time.Millisecond})
	equal(t, "GET", n.fetchPath("/").StatusCode, 504)
	equal(t, "POST", n.do("POST", "/").StatusCode, 504)
}

func TestNameStaysText(t *testing.T) {
	n := newNode(t, newOrigin(t, static(hello, forAnHour)).URL, Config{Name: "4A, \"x\"\r\n"})
	for range 2 {
		if got := n.fetchPath("/").Header.Get("Cache-Status"); !strings.HasPrefix(got, `"4A%2C%20%22x%22%0D%0A"; `) {
			t.Errorf("Cache-Status = %s", got)
		}
	}
}
