package cache

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// publicAddress is only ever given to a test network's own dialer, which leads to loopback.
const publicAddress = "203.0.113.9"

// resolveUnlisted gives inside.test a private address, and any other name the public one.
func resolveUnlisted(_ context.Context, host string) ([]netip.Addr, error) {
	if host == "inside.test" {
		return []netip.Addr{netip.MustParseAddr("10.0.0.1")}, nil
	}
	return []netip.Addr{netip.MustParseAddr(publicAddress)}, nil
}

// newOpenNetwork is newRuledNetwork with its origin at the public address too.
func newOpenNetwork(t *testing.T, c Config, file string, handler http.HandlerFunc) *testNetwork {
	c.Resolve = resolveUnlisted
	w := newRuledNetwork(t, c, file, handler)
	w.name(w.origin.URL, publicAddress+":80", "10.0.0.1:80")
	return w
}

func echoHost(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "max-age=3600")
	_, _ = io.WriteString(w, r.Host)
}

func asProxy(addr string) *http.Transport {
	return &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: addr})}
}

func TestUnlistedHostsPassUncached(t *testing.T) {
	w := newOpenNetwork(t, Config{PassUnlisted: true}, rule("path: x"), echoHost)
	n := w.nodes[1]
	through := func(addr, url string) result {
		t.Helper()
		r, err := getAt(t, addr, asProxy(addr), url)
		check(t, err)
		return r
	}
	for range 2 {
		through(authority(n.url), "http://vendor.test/a").is(200, []byte("vendor.test")).via("fwd=bypass")
	}
	equal(t, "objects", n.Stats().Objects, 0)
	equal(t, "demand", len(n.DrainDemand()), 0)

	// The default origin is on loopback, and the node has a connection to it.
	n.fetchPath("/")
	_, port, _ := net.SplitHostPort(authority(w.origin.URL))
	asked := w.origin.count()
	for _, url := range []string{
		"http://inside.test/", "http://10.0.0.1/", "http://[::ffff:127.0.0.1]:" + port,
		n.url, "http://" + n.peerAddr, "http://vendor.test:25/",
	} {
		equal(t, url, through(authority(n.url), url).StatusCode, 403)
	}
	equal(t, "on the peer port", through(n.peerAddr, "http://vendor.test/a").StatusCode, 403)
	equal(t, "origin requests", w.origin.count(), asked)

	closed := newOpenNetwork(t, Config{}, rule("path: x"), echoHost).nodes[1]
	equal(t, "without the flag", through(authority(closed.url), "http://vendor.test/a").StatusCode, 403)
	others := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
	strict := newNode(t, w.origin.URL, Config{PassUnlisted: true, Clients: others, Dial: n.config.Dial})
	equal(t, "from another network", through(authority(strict.url), "http://vendor.test/a").StatusCode, 403)
}

func TestUnlistedHostsGetTunnels(t *testing.T) {
	w := newOpenNetwork(t, Config{PassUnlisted: true}, rule("path: x"), echoHost)
	secure, addr := newSecureOrigin(t, w, hello), authority(w.nodes[1].url)
	w.name("//"+w.names["example.com:443"], publicAddress+":443", publicAddress+":8443", "10.0.0.1:443")
	for url, passes := range map[string]bool{
		"https://example.com/": true, "https://example.com:8443/": false, "https://inside.test/": false,
	} {
		transport := asProxy(addr)
		transport.TLSClientConfig = secure
		r, err := getAt(t, addr, transport, url)
		if passes {
			check(t, err)
			r.is(200, hello)
		} else if err == nil || !strings.Contains(err.Error(), "Forbidden") {
			t.Errorf("%s: %v", url, err)
		}
	}
}

func TestPassingForEveryAddressIsRefused(t *testing.T) {
	everyone := []netip.Prefix{netip.MustParsePrefix("::/0")}
	_, err := New(Config{Dir: t.TempDir(), Capacity: 1 << 20, Joins: true, PassUnlisted: true, Clients: everyone})
	if err == nil || !strings.Contains(err.Error(), "open proxy") {
		t.Errorf("error = %v", err)
	}
}

func TestAnyHostIsServedAndOnlyListedOnesFill(t *testing.T) {
	const chosen = "Host: chosen.test"
	file := rule(`path: ^/depot/, any_host: true, store_as: "http://s.invalid", immutable: true, force_lifetime: 1h`)
	w := newOpenNetwork(t, Config{}, file, echoHost)
	n := w.nodes[1]
	n.fetchPath("/depot/1", chosen).is(200, []byte("chosen.test"))
	n.fetchPath("/depot/1", atA).is(200, []byte("a.test")).via("stored")
	n.fetchPath("/depot/1", chosen).is(200, []byte("a.test")).via("hit")
	// Neither a reload nor an unsafe method lets the chosen host touch the copy.
	n.fetchPath("/depot/1", chosen, "Cache-Control: no-cache")
	n.do(http.MethodPost, "/depot/1", chosen).is(200, []byte("chosen.test"))
	n.fetchPath("/depot/1", atB).is(200, []byte("a.test")).via("hit")
	equal(t, "a private host", n.fetchPath("/depot/2", "Host: inside.test").StatusCode, 403)
	r, err := getAt(t, authority(n.url), asProxy(authority(n.url)), "http://chosen.test/other")
	check(t, err)
	equal(t, "another path", r.StatusCode, 403)
}

func TestAChosenHostCompletesNoStoredPart(t *testing.T) {
	bodies := map[string][]byte{"a.test": content(1, 2*chunkSize), "chosen.test": content(2, 2*chunkSize)}
	file := rule(`path: ^/depot/, any_host: true, store_as: "http://s.invalid", immutable: true, force_lifetime: 1h`)
	w := newOpenNetwork(t, Config{}, file, func(w http.ResponseWriter, r *http.Request) {
		static(bodies[r.Host], tagged)(w, r)
	})
	n := w.nodes[1]
	n.fetchPath("/depot/1", atA, "Range: bytes=0-9").is(206, bodies["a.test"][:10])
	n.fetchPath("/depot/1", "Host: chosen.test").is(200, bodies["chosen.test"])
	n.fetchPath("/depot/1", atA).is(200, bodies["a.test"])
}

func TestLancacheHeartbeat(t *testing.T) {
	w := newRuledNetwork(t, Config{}, rule("lancache_heartbeat: true"), echoHost)
	for _, host := range []string{atA, or("")} {
		r := w.nodes[1].fetchPath("/lancache-heartbeat", host).is(204, nil)
		equal(t, "server", r.Header.Get("X-LanCache-Processed-By"), "n1")
	}
	w = newRuledNetwork(t, Config{}, rule("path: /"), echoHost)
	w.nodes[1].fetchPath("/lancache-heartbeat", atA).is(200, []byte("a.test"))
}

func TestOriginsAreFoundThroughTheNodesOwnResolver(t *testing.T) {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	check(t, err)
	server := &dns.Server{PacketConn: socket, Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetReply(query)
		if q := query.Question[0]; q.Qtype == dns.TypeA && q.Name == "real.test." {
			record, _ := dns.NewRR("real.test. A 127.0.0.1")
			reply.Answer = []dns.RR{record}
		}
		reply.RecursionAvailable = true
		_ = w.WriteMsg(reply)
	})}
	go func() { _ = server.ActivateAndServe() }() // it ends with the socket
	defer socket.Close()
	origin := newOrigin(t, static(hello))
	named := fmt.Sprint("http://real.test:", netip.MustParseAddrPort(authority(origin.URL)).Port())
	n := newNode(t, named, Config{Resolver: netip.MustParseAddrPort(socket.LocalAddr().String())})
	n.fetchPath("/").is(200, hello)
}
