package cache

import (
	"bytes"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/peers"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
	"huecache/internal/testenv"
)

func issue(t *testing.T, dir string, id pki.Identity) string {
	authority, err := pki.OpenAuthority(dir)
	check(t, err)
	path, err := authority.Issue(id, time.Hour)
	check(t, err)
	return path
}

// wire records all that passes between the nodes.
type wire struct {
	mu    sync.Mutex
	bytes []byte
}

type tappedConn struct {
	net.Conn
	wire *wire
}

func (w *wire) note(p []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.bytes = append(w.bytes, p...)
}

func (w *wire) take() (seen []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	seen, w.bytes = w.bytes, nil
	return seen
}

func (c tappedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.wire.note(p[:n])
	return n, err
}

func (c tappedConn) Write(p []byte) (int, error) {
	c.wire.note(p)
	return c.Conn.Write(p)
}

// newSecureNetwork starts outside any network, so that no plain connection is ever allowed. Its
// nodes share a certificate, and so a name.
func newSecureNetwork(t *testing.T, c Config, handler http.HandlerFunc) (*testNetwork, *wire, func(*Assignment)) {
	c.Cert = issue(t, t.TempDir(), pki.Identity{Role: pki.Cache, Name: "n"})
	w, seen := newTestNetwork(t, 3, c, handler), new(wire)
	w.assign(func(a *Assignment) { *a = Assignment{} })
	w.set(func() { w.tap = func(c net.Conn) net.Conn { return tappedConn{c, seen} } })
	return w, seen, func(a *Assignment) {
		a.Encryption = nodeinfo.RequireTLS
		for _, node := range a.Peers {
			a.Members = append(a.Members, nodeinfo.Member{Node: node, Name: "n"})
		}
	}
}

func TestNothingPassesBetweenCachesInTheClear(t *testing.T) {
	w, seen, secure := newSecureNetwork(t, Config{Token: "secret"}, static(hello, forAnHour))
	w.set(func() { w.owner = 2 })
	w.assign(secure)
	w.connected()
	w.nodes[1].fetchPath("/private", "Cookie: flavour").is(200, hello).via("n2; fwd=uri-miss")
	w.nodes[3].fetchPath("/private").is(200, hello).via("n2; hit")
	testenv.Eventually(t, "a purge is confirmed", func() bool {
		return w.nodes[1].do("PURGE", "/private", withToken).StatusCode == http.StatusOK
	})
	all := seen.take()
	for _, secret := range []string{"/private", "flavour", string(hello), "PURGE"} {
		if bytes.Contains(all, []byte(secret)) || len(all) == 0 {
			t.Errorf("%q is in the %d bytes on the wire", secret, len(all))
		}
	}

	// The key that signs for plain nodes is known to every node that was ever a member.
	n, named := w.nodes[2], w.origin.URL+"/#"
	n.url = "http://" + n.peerAddr
	equal(t, "a plain request", n.fetchPath("/private").StatusCode, 403)
	equal(t, "a plain, signed purge", n.do("PURGE", "/", peers.PurgeField+": "+named,
		peers.SignatureField+": "+peers.Signature([]byte("key"), named, time.Now().Unix())).StatusCode, 401)
}

func TestAnotherNetworksCachesNeedNoCertificate(t *testing.T) {
	c := Config{Peers: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}}
	w, _, secure := newSecureNetwork(t, c, static(hello, forAnHour))
	w.assign(secure)
	n := w.nodes[1]
	n.url = "http://" + n.peerAddr
	n.fetchPath("/").is(200, hello)
}

func TestTheDirectoryCostsUnderOnePercentWithTLS(t *testing.T) {
	const size, objects = 100_000, 90
	w, seen, secure := newSecureNetwork(t, Config{}, static(content(1, size), forAnHour))
	w.join(w.line(3), secure)
	seen.take()
	// Each is new, so no body passes between the nodes.
	start := time.Now()
	for i := range objects {
		w.nodes[address.Node(1+i%2)].fetchPath(fmt.Sprint("/", i))
	}
	// Probes depend on the time and not on the requests: 26 bytes each way, twice a second, on six links.
	probes := int(time.Since(start).Seconds() * 26 * 2 * 2 * 6)
	traffic := len(seen.take()) - probes
	t.Logf("%.2f%% of the content", 100*float64(traffic)/(size*objects))
	if traffic > size*objects/100 {
		t.Errorf("%d bytes for %d objects", traffic, objects)
	}
	equal(t, "lookups", w.nodes[1].Stats().Lookups, objects/2)
}
