package cache

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/object"
	"huecache/internal/cache/peers"
)

// loginServer remembers who has logged in on each connection, as IIS does. "SCHEME hello" starts
// a login, and "SCHEME USER" on the same connection completes it.
type loginServer struct {
	users sync.Map // by a value that each connection has for itself
}

func (s *loginServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	connection := r.Context().Value(http.LocalAddrContextKey)
	user, challenged := s.users.Load(connection)
	switch _, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); {
	case token == "hello":
		user = ""
		s.users.Store(connection, user)
	case token != "" && challenged:
		user = token
		s.users.Store(connection, user)
	}
	if user == nil || user == "" {
		w.Header().Set("Www-Authenticate", "NTLM")
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	static([]byte(user.(string)), forAnHour)(w, r)
}

// anotherClient returns the same node with connections of its own.
func (n *testNode) anotherClient() *testNode {
	transport := n.client.Transport.(*http.Transport).Clone()
	n.t.Cleanup(transport.CloseIdleConnections)
	return &testNode{Node: n.Node, t: n.t, url: n.url, client: &http.Client{Transport: transport, Timeout: patience}}
}

func writeRules(t *testing.T, rule string) string {
	file := filepath.Join(t.TempDir(), "rules.yaml")
	check(t, os.WriteFile(file, []byte("version: 1\nrules:\n- {name: r, "+rule+"}\n"), 0o600))
	return file
}

func TestALoginOfAConnectionWorksForItsClientAlone(t *testing.T) {
	n := newNode(t, newOrigin(t, new(loginServer).ServeHTTP).URL, Config{})
	for _, alice := range []*testNode{n, n.overHTTP2()} {
		for _, c := range [][2]string{{"GET", "NTLM"}, {"POST", "NTLM"}, {"GET", "Negotiate"}, {"HEAD", "ntlm"}} {
			method, scheme, stranger := c[0], "Authorization: "+c[1], n.anotherClient()
			equal(t, "the first step", alice.do(method, "/", scheme+" hello").StatusCode, 401)
			equal(t, "a stranger's second step", stranger.do(method, "/", scheme+" mallory").StatusCode, 401)
			equal(t, "the second step", alice.do(method, "/", scheme+" alice").StatusCode, 200)
			for _, client := range []*testNode{stranger, alice} { // a balancer's connection has many users
				equal(t, "without credentials", client.do(method, "/").StatusCode, 401)
			}
		}
	}
}

func TestAConnectionToAProxyIsNotLeftLoggedIn(t *testing.T) {
	var logins loginServer
	proxy := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header["Authorization"] != nil { // Negotiate needs only one step
			logins.users.Store(r.Context().Value(http.LocalAddrContextKey), "")
		}
		logins.ServeHTTP(w, r)
	})
	n := newNode(t, "http://unused.test", Config{Rules: writeRules(t, "origins: [http://a.test], proxy: "+proxy.URL)})
	n.fetchPath("/", "Host: a.test", "Authorization: Negotiate alice").is(200, []byte("alice"))
	equal(t, "a stranger's status", n.anotherClient().fetchPath("/", "Host: a.test").StatusCode, 401)
}

func TestAProxysRefusalIsTheNodesOwnError(t *testing.T) {
	var refuses sync.Map
	proxy := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if _, refused := refuses.LoadOrStore("once", true); refused {
			w.WriteHeader(http.StatusProxyAuthRequired)
			return
		}
		static(hello, forAnHour)(w, r)
	})
	n := newNode(t, "http://unused.test", Config{Rules: writeRules(t, "origins: [http://a.test], proxy: "+proxy.URL)})
	n.fetchPath("/stored", "Host: a.test").is(200, hello)
	n.advance(61 * time.Minute)
	n.fetchPath("/stored", "Host: a.test").is(200, hello).via("stale-if-error")
	for _, method := range []string{"GET", "HEAD", "POST"} {
		equal(t, method, n.do(method, "/other", "Host: a.test").StatusCode, http.StatusBadGateway)
	}
}

func TestForwardingFieldsAreBelievedOnlyFromCaches(t *testing.T) {
	origin := newOrigin(t, static(hello, "Cache-Control: no-store"))
	n := newNode(t, origin.URL, Config{Peers: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}})
	check(t, n.Assign(Assignment{Site: address.DefaultSite, Node: 1, PeerPort: 81}))
	inSite := "[" + address.DefaultSite.Addr(address.Content{Node: 2}).String() + "]"
	claims := []string{"Forwarded", "X-Real-Ip", "True-Client-Ip", "X_forwarded_for", "X-Forwarded-Host"}
	for _, c := range []struct {
		role       Role
		from, want string
	}{
		{Peer, "192.0.2.1", "10.9.9.9"}, {Peer, inSite, "10.9.9.9"}, {Peer, "10.0.0.1", "10.0.0.1"},
		{Client, "10.0.0.1", "10.0.0.1"}, {Direct, "10.0.0.1", "10.0.0.1"},
	} {
		r := fromClient(c.from, "/")
		for _, name := range append(claims, "X-Forwarded-For") {
			r.Header.Set(name, "10.9.9.9")
		}
		n.Handler(c.role).ServeHTTP(httptest.NewRecorder(), r)
		equal(t, "the client of "+c.from, origin.last().Header.Get("X-Forwarded-For"), c.want)
		for _, name := range claims {
			equal(t, name, origin.last().Header.Get(name), "")
		}
	}
}

func TestACookieThatAnotherCacheRepeatsGoesNoFurther(t *testing.T) {
	for source, want := range map[string]string{"local": "", "origin": "session=1"} {
		older := newOrigin(t, static(hello, forAnHour, "Set-Cookie: session=1", peers.SourceField+": "+source))
		n := newNode(t, "http://unused.test", Config{Parent: authority(older.URL)})
		equal(t, "a cookie from "+source, n.fetchPath("/").is(200, hello).Header.Get("Set-Cookie"), want)
	}
}

func TestInterceptionFollowsCacheControlAlone(t *testing.T) {
	const forCDN = "Cdn-Cache-Control: max-age=3600"
	site := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		static(hello, "Cache-Control: "+r.URL.RawQuery, forCDN)(w, r)
	})
	n := interceptor(t, map[string]string{honestServer: authority(site.URL)})
	for _, policy := range []string{"private", "max-age=0", "max-age=60"} {
		n.intercepted(honestServer, "http://honest.test/?"+policy).is(200, hello)
		n.advance(2 * time.Minute)
		n.intercepted(honestServer, "http://honest.test/?"+policy).is(200, hello).via("fwd=")
	}
	n.intercepted(honestServer, "http://honest.test/?max-age=60").via("hit")

	// An earlier release has stored such a page.
	page, now := []byte("another's page"), n.config.Now()
	head := object.Head{
		Key: "http://honest.test/?no-store", Status: 200, Header: http.Header{}, Size: int64(len(page)),
		Sent: now, Received: now,
	}
	setFields(head.Header, []string{"Cache-Control: private", forCDN})
	if n.handler.Index.Save(head, address.Name{}, page) == nil {
		t.Fatal("the page was not stored")
	}
	n.intercepted(honestServer, head.Key).is(200, hello)
}

func TestSloppyHeadersAreServedAndNeverShareMore(t *testing.T) {
	for lines, shared := range map[string]bool{
		"Content-Type: text/html;\r\ncharset=utf-8": true,
		"HTTP 1/1 200:":                                       true,
		"Server: a\r\n b\nName\t: \x00\x7f":                   true,
		`Cache-Control: note="private, or so"`:                true,
		"Cache-Control : private":                             false,
		"Cache-Control\t: no-store":                           false,
		"Cache Control: private":                              false,
		"Cache-Control private":                               false,
		"Server: a\r\n\tCache-Control: private":               false,
		"Server: a\rCache-Control: private":                   false,
		"Cache-Control: public; private":                      false,
		"Cache-Control: public no-store":                      false,
		`Cache-Control: "private"`:                            false,
		`Cache-Control: a="b, private`:                        false,
		"Cdn-Cache-Control: Private":                          false,
		"Vary : *":                                            false,
		"Vary: Accept *":                                      false,
		"Vary\x00: Cookie":                                    false,
		"Cache-Control: private\r\nConnection: cache-control": false,
	} {
		n := newNode(t, rawOrigin(t, func(c net.Conn, _ *bufio.Reader, _ *http.Request) {
			fmt.Fprintf(c, "HTTP/1.1 200 OK\r\n%s\r\n%s\r\nContent-Length: %d\r\n\r\n%s",
				forAnHour, lines, len(hello), hello)
		}).URL, Config{})
		n.fetchPath("/").is(200, hello)
		equal(t, fmt.Sprintf("%q is stored", lines), n.Stats().Objects == 1, shared)
		n.stop()
	}
}

func TestOneClientsCredentialsFillNoSharedObject(t *testing.T) {
	public, own := content(1, 3*chunkSize), content(2, 3*chunkSize)
	n := newNode(t, newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header["Authorization"] != nil { // it marks each user's copy, and keeps the file's tag
			static(own, forAnHour, tagged)(w, r)
		} else {
			static(public, forAnHour, tagged)(w, r)
		}
	}).URL, Config{})
	n.fetchPath("/", rangeOf(0, 10))
	n.fetchPath("/", rangeOf(2*chunkSize, 3*chunkSize), "Authorization: Basic alice")
	n.fetchPath("/").is(200, public)
}

func TestAnExchangeIsToldNoClientsAddress(t *testing.T) {
	for kind, want := range map[string]string{"an exchange": "", "a parent": "127.0.0.1"} {
		origin, above := newOrigin(t, static(hello, forAnHour)), newOrigin(t, static(hello, forAnHour))
		n := newNode(t, origin.URL, Config{Parent: authority(above.URL)})
		if kind == "an exchange" {
			check(t, n.Assign(Assignment{Parent: authority(above.URL)}))
		}
		n.fetchPath("/a").is(200, hello)
		equal(t, "the address that "+kind+" gets", above.last().Header.Get("X-Forwarded-For"), want)
	}
}
