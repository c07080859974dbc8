package cache

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"

	"huecache/internal/address"
	"huecache/internal/cache/peers"
)

const (
	honestServer = "192.0.2.1:80"
	rogueServer  = "192.0.2.2:80"
)

// interceptor returns a node whose every dial ends on loopback, at routes[address].
func interceptor(t *testing.T, routes map[string]string) *testNode {
	return newNode(t, "http://unused.test", Config{
		Intercept: []netip.Prefix{netip.MustParsePrefix("::ffff:192.0.2.0/120")},
		Resolve: func(_ context.Context, host string) ([]netip.Addr, error) {
			if host != "honest.test" {
				return nil, errors.New("no such host")
			}
			return []netip.Addr{netip.MustParseAddrPort(honestServer).Addr()}, nil
		},
		Dial: func(ctx context.Context, network, addr string) (net.Conn, error) {
			if _, ok := address.DefaultSite.Split(netip.MustParseAddrPort(addr).Addr()); ok {
				addr = "peer"
			}
			if routes[addr] == "" {
				t.Errorf("the node dialled %s", addr)
				return nil, errors.New("no route")
			}
			return new(net.Dialer).DialContext(ctx, network, routes[addr])
		},
	})
}

func (n *testNode) intercepted(server, url string) result {
	r := fromClient("10.0.0.1", url)
	r.URL.Scheme, r.URL.Host = "", ""
	w := httptest.NewRecorder()
	local := net.TCPAddrFromAddrPort(netip.MustParseAddrPort(server))
	n.Handler(Intercept).ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), http.LocalAddrContextKey, local)))
	return finish(n.t, w.Result())
}

func TestForgedHostPoisonsNobody(t *testing.T) {
	honest, rogue := newOrigin(t, static([]byte("honest"), forAnHour)), newOrigin(t, static([]byte("rogue"), forAnHour))
	routes := map[string]string{honestServer: authority(honest.URL), rogueServer: authority(rogue.URL)}
	peer, n := interceptor(t, routes), interceptor(t, routes)
	routes["peer"] = peer.peerAddr
	check(t, n.Assign(Assignment{Site: address.DefaultSite, Node: 1, PeerPort: 81}))

	for _, source := range []string{"fwd=uri-miss", "edge; hit"} {
		n.intercepted(rogueServer, "http://honest.test/").is(200, []byte("rogue")).via(source)
		n.intercepted(honestServer, "http://honest.test/").is(200, []byte("honest")).via(source)
	}
	equal(t, "Host at the server", honest.last().Host, "honest.test")
	equal(t, "requests that reached the peer", peer.Stats().PeerRequests, 1)
	equal(t, "demand", n.DrainDemand()[0].Requests, 2)
	equal(t, "a server outside the prefixes", n.intercepted("198.51.100.1:80", "http://honest.test/").StatusCode, 403)

	// A peer checks the name for itself.
	peer.url = "http://" + peer.peerAddr
	equal(t, "a forged peer request",
		peer.fetchPath("/b", "Host: honest.test", peers.ServerField+": "+rogueServer).StatusCode, 403)

	n.intercepted(honestServer, "http://honest.test/?tag=01")
	equal(t, "query at the server", honest.last().URL.RawQuery, "tag=01")
	key, err := n.handler.Resolver.PurgeKey("http://honest.test/", true, true)
	check(t, err)
	found, _ := n.handler.Index.Ban(key).Count()
	equal(t, "purged", found, 3)
}
