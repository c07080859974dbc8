package cache

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/summerwind/h2spec"
	h2config "github.com/summerwind/h2spec/config"
	"github.com/zeebo/xxh3"
)

func TestH2Spec(t *testing.T) {
	n := newNode(t, newOrigin(t, static(bytes.Repeat(hello, 10), forAnHour)).URL, Config{}).overHTTP2()
	n.fetchPath("/")
	listener := netip.MustParseAddrPort(strings.TrimPrefix(n.url, "https://"))
	passed, err := h2spec.Run(&h2config.Config{
		Host: listener.Addr().String(), Port: int(listener.Port()), Path: "/", TLS: true, Insecure: true,
		Strict: true, Timeout: 10 * time.Second, MaxHeaderLen: 4000,
	})
	if !passed || err != nil {
		t.Errorf("h2spec has failed; its report is above: %v", err)
	}
}

// FuzzBothProtocols sends one request over HTTP/1.1 and over HTTP/2, each to a node of its own, twice.
func FuzzBothProtocols(f *testing.F) {
	for seed := range uint64(150) {
		f.Add(seed)
	}
	origin := newOrigin(f, func(w http.ResponseWriter, r *http.Request) {
		var upload bytes.Buffer
		_, _ = upload.ReadFrom(r.Body)
		r.Header.Del("Via")
		r.Header.Del("Cdn-Loop")
		r.Header.Del("User-Agent") // Go's names the protocol
		w.Header().Set("Seen", fmt.Sprint(r.Method, r.RequestURI, r.Header, upload.Len()))
		switch kind, _, _ := strings.Cut(r.URL.Path[1:], "/"); kind {
		case "large":
			static(noise()[:chunkSize+5], forAnHour, tagged)(w, r)
		case "streamed":
			static(noise()[:50_000], forAnHour)(lengthless{w}, r)
		case "broken":
			static(noise()[:50_000], forAnHour)(&cutWriter{ResponseWriter: w, left: 20_000}, r)
		case "private":
			static(hello, "Cache-Control: private", "Set-Cookie: a", "Set-Cookie: b")(w, r)
		case "empty":
			w.WriteHeader(http.StatusNoContent)
		case "moved":
			http.Redirect(w, r, "/small", http.StatusMovedPermanently)
		default:
			static(hello, forAnHour, tagged)(w, r)
		}
	})
	one, two := newNode(f, origin.URL, Config{}), newNode(f, origin.URL, Config{}).overHTTP2()
	two.client.CheckRedirect = one.client.CheckRedirect
	f.Fuzz(func(t *testing.T, seed uint64) {
		random := rand.New(rand.NewPCG(seed, 0))
		method, body := pick(random, "GET", "GET", "GET", "HEAD", "POST", "OPTIONS"), pick(random, "", "", "", "upload")
		target := fmt.Sprint("/", pick(random, "small", "large", "streamed", "broken", "private", "empty", "moved"),
			"/", seed, pick(random, "", "?", "/%61?b=%zz", "//x"))
		var fields []string
		for range random.IntN(3) {
			fields = append(fields, pick(random,
				"Range: bytes=1-2", "Range: bytes=99999999-", `If-None-Match: "one"`, `If-Match: "two"`, "Expect: more",
				"Cache-Control: no-cache", "Cookie: a=1; b=2", "Authorization: Basic a", "Max-Forwards: 0", "Empty: ",
				"X-Forwarded-For: 192.0.2.1", "Accept-Encoding: br", "Cache-Control: only-if-cached",
			))
		}
		slices.Sort(fields)
		fields = slices.Compact(fields) // HTTP/2 must join two lines of Cookie
		describe := func(n *testNode) string {
			request, err := http.NewRequest(method, n.url+target, strings.NewReader(body))
			check(t, err)
			setFields(request.Header, fields)
			response, err := n.client.Do(request)
			check(t, err)
			r := finish(t, response)
			if r.err != nil {
				return "a broken body"
			}
			// HTTP/1.1 counts the bytes of a short body that has declared no length.
			for _, field := range []string{"Date", "Age", "Cache-Status", "Content-Length"} {
				r.Header.Del(field)
			}
			return fmt.Sprint(r.StatusCode, r.Header, len(r.body), xxh3.Hash(r.body))
		}
		for range 2 {
			if difference := cmp.Diff(describe(one), describe(two)); difference != "" {
				t.Errorf("%s %s %q, HTTP/1.1 (-) and HTTP/2 (+):\n%s", method, target, fields, difference)
			}
		}
	})
}
