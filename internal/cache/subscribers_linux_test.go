package cache

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"net/textproto"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"huecache/internal/address"
)

// Each subscriber has a secret, which is its cookie and its password. The site puts it into whatever is personal.
var secretPattern = regexp.MustCompile(`secret-\d+-`)

// personalSite answers with every kind of personal response, and with shared ones that have a personal part.
type personalSite struct{ logins loginServer }

// personalPages have the requester's secret in their body, and sharedPages must have nobody's there.
var (
	personalPages = []string{
		"private", "no-store", "vary", "vary-sloppy", "semicolon", "space", "folded", "hop-by-hop", "session", "basic",
		"large", "redirect", "forbidden", "address", "login", "post",
	}
	sharedPages = []string{"cookie", "hints", "film", "overloaded"}
)

func (s *personalSite) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	time.Sleep(time.Millisecond) // so that requests meet
	secret := secretPattern.FindString(r.Header.Get("Cookie") + r.Header.Get("Authorization") + r.URL.RawQuery)
	serve := func(body string, fields ...string) { static([]byte(body), fields...)(w, r) }
	sloppy := func(lines string) {
		c, _, _ := w.(http.Hijacker).Hijack()
		defer c.Close()
		fmt.Fprintf(c, "HTTP/1.1 200 OK\r\n%s\r\n%s\r\nContent-Length: %d\r\nConnection: close\r\n\r\n%s",
			forAnHour, lines, len(secret), secret)
	}
	switch path.Base(r.URL.Path) {
	case "private", "post":
		serve(secret, "Cache-Control: private, max-age=3600", tagged)
	case "no-store":
		serve(secret, "Cache-Control: no-store")
	case "vary":
		serve(secret, forAnHour, "Vary: Cookie")
	case "vary-sloppy":
		serve(secret, forAnHour, "Vary: Accept; Cookie")
	case "semicolon":
		serve(secret, "Cache-Control: max-age=3600; private", tagged)
	case "space":
		sloppy("Cache-Control : private")
	case "folded":
		sloppy("Server: old\r\n Cache-Control: private")
	case "hop-by-hop":
		serve(secret, "Cache-Control: private", "Connection: Cache-Control", "Expires: Fri, 01 Jan 2100 00:00:00 GMT")
	case "session":
		serve(secret, "Set-Cookie: "+secret, "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT")
	case "basic":
		serve(secret, forAnHour, tagged)
	case "large": // all its versions have one tag
		serve(strings.Repeat(secret, (chunkSize+50_000)/len(secret)), "Cache-Control: private", tagged)
	case "redirect":
		http.Redirect(w, r, "link?"+secret, http.StatusFound)
	case "link":
		serve(secret, "Cache-Control: public, max-age=3600")
	case "forbidden":
		http.Error(w, secret, http.StatusForbidden)
	case "overloaded":
		http.Error(w, secret, http.StatusServiceUnavailable)
	case "address":
		serve(secret+r.Header.Get("X-Forwarded-For")+r.Header.Get("X-Real-Ip"), "Cache-Control: private")
	case "login":
		s.logins.ServeHTTP(w, r)
	case "cookie":
		serve("shop", "Cache-Control: public, max-age=3600", "Set-Cookie: "+secret, "Authentication-Info: "+secret)
	case "hints":
		w.Header().Set("Link", "</"+secret+">")
		w.WriteHeader(http.StatusEarlyHints)
		w.Header().Del("Link")
		serve("page", "Cache-Control: no-cache", tagged, "Set-Cookie: "+secret)
	case "film":
		static(noise()[:chunkSize+50_000], forAnHour, tagged, "Set-Cookie: "+secret)(w, r)
	}
}

// subscriber has a client for each way into each node.
type subscriber struct {
	t      *testing.T
	secret string
	addr   netip.Addr
	ways   []*testNode
}

func (s *subscriber) connect(n *testNode, url string) *testNode {
	transport := n.client.Transport.(*http.Transport).Clone()
	transport.DialContext = (&net.Dialer{LocalAddr: &net.TCPAddr{IP: s.addr.AsSlice()}}).DialContext
	s.t.Cleanup(transport.CloseIdleConnections)
	s.ways = append(s.ways, &testNode{t: s.t, url: url, client: &http.Client{
		Transport: transport, Timeout: patience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}})
	return s.ways[len(s.ways)-1]
}

// ask fails the test if anything that comes back holds another's secret.
func (s *subscriber) ask(way *testNode, method, target string, fields ...string) result {
	var seen bytes.Buffer
	ctx := httptrace.WithClientTrace(s.t.Context(), &httptrace.ClientTrace{
		Got1xxResponse: func(_ int, h textproto.MIMEHeader) error { return http.Header(h).Write(&seen) },
	})
	request, err := http.NewRequestWithContext(ctx, method, way.url+target, nil)
	check(s.t, err)
	setFields(request.Header, fields)
	response, err := way.client.Do(request)
	if err != nil {
		s.t.Errorf("%s %s: %v", method, target, err)
		return result{Response: &http.Response{}, t: s.t}
	}
	r := finish(s.t, response)
	start, end := r.body[:min(len(r.body), 1000)], r.body[max(len(r.body)-50, 0):]
	fmt.Fprint(&seen, r.Header, r.Trailer, string(start), " ", string(end))
	for _, secret := range secretPattern.FindAllString(seen.String(), -1) {
		if secret != s.secret {
			s.t.Errorf("%s has got %s from %s %s %q: %v", s.secret, secret, method, target, fields, r.Header)
			break
		}
	}
	return r
}

func (s *subscriber) visit(how *rand.Rand, folder, page string, personal bool) {
	way, target, method := pick(how, s.ways...), folder+page, http.MethodGet
	fields := []string{"Cookie: " + s.secret}
	switch page {
	case "basic":
		fields = []string{"Authorization: Basic " + s.secret}
	case "address":
		fields = append(fields, "X-Forwarded-For: 192.0.2.1", "X-Real-IP: 192.0.2.1")
	case "post":
		method = http.MethodPost
	case "large", "film":
		fields = append(fields, pick(how, "Other: none", "Range: bytes=100-199", rangeOf(chunkSize-50, chunkSize+50)))
	case "login":
		for way.peerAddr != "" { // the peer port closes a connection after each answer
			way = pick(how, s.ways...)
		}
		equal(s.t, "status before a login", s.ask(way, method, target).StatusCode, http.StatusUnauthorized)
		s.ask(way, method, target, "Authorization: NTLM hello")
		fields = []string{"Authorization: NTLM " + s.secret}
	}
	r := s.ask(way, method, target, fields...)
	if personal && (r.err != nil || !strings.Contains(string(r.body)+r.Header.Get("Location"), s.secret)) {
		s.t.Errorf("%s lacks its own %s at %s: %d %.60q, %v", s.secret, target, way.url, r.StatusCode, r.body, r.err)
	}
	if page == "address" {
		equal(s.t, "the address at the origin", string(r.body), s.secret+s.addr.String())
	}
}

// TestEachSubscriberSeesOnlyItsOwn has pairs of subscribers, each pair behind one address, ask three nodes for the
// same pages at the same time. HUECACHE_SEEDS runs more seeds than the first.
func TestEachSubscriberSeesOnlyItsOwn(t *testing.T) {
	seeds, _ := strconv.Atoi(os.Getenv("HUECACHE_SEEDS"))
	for seed := range uint64(cmp.Or(seeds, 1)) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { visitTogether(t, seed) })
	}
}

func visitTogether(t *testing.T, seed uint64) {
	const subscribers, rounds = 12, 2
	site := newOrigin(t, new(personalSite).ServeHTTP)
	rules := filepath.Join(t.TempDir(), "rules.yaml")
	check(t, os.WriteFile(rules, fmt.Appendf(nil,
		"version: 1\nrules:\n- {name: r, origins: [%q], path: ^/ruled/, force_lifetime: 1h, follow: [%[1]q]}\n",
		site.URL), 0o600))
	w := newTestNetwork(t, 3, Config{
		Origins: []Origin{{URL: site.URL}}, Rules: rules, Peers: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")},
	}, http.NotFound)
	w.join(w.line(2), nil)
	var all []*subscriber
	for i := range subscribers {
		all = append(all, &subscriber{
			t: t, secret: fmt.Sprintf("secret-%d-", i), addr: netip.AddrFrom4([4]byte{127, 0, 1, byte(1 + i/2)}),
		})
	}
	for id := range address.Node(len(w.nodes)) {
		n := w.nodes[id+1]
		secure := n.overHTTP2()
		for _, s := range all {
			s.connect(n, n.url)
			s.connect(n, "http://"+n.peerAddr).peerAddr = n.peerAddr
			s.connect(secure, secure.url)
		}
	}
	pages := append(personalPages[:len(personalPages):len(personalPages)], sharedPages...)
	order := rand.New(rand.NewPCG(seed, 0))
	for step, i := range order.Perm(2 * rounds * len(pages)) {
		folder, page := []string{"/plain/", "/ruled/"}[i/len(pages)%2], i%len(pages)
		var group sync.WaitGroup
		for j, s := range all {
			how := rand.New(rand.NewPCG(seed, uint64(1+step*subscribers+j)))
			group.Go(func() { s.visit(how, folder, pages[page], page < len(personalPages)) })
		}
		group.Wait()
	}
	var shared int64
	for _, n := range w.nodes {
		shared += n.Stats().LocalHits + n.Stats().RemoteHits
	}
	if shared < 4*subscribers {
		t.Errorf("only %d answers were shared, which tests little", shared)
	}
}
