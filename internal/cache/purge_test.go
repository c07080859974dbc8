package cache

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/peers"
	"huecache/internal/protocol/purgelog"
	"huecache/internal/testenv"
)

const withToken = "Authorization: Bearer secret"

func TestPurgeNeedsCredentials(t *testing.T) {
	origin := newOrigin(t, static(hello, forAnHour))
	equal(t, "with no token set",
		newNode(t, origin.URL, Config{}).do("PURGE", "/", "Authorization: Bearer ").StatusCode, 403)
	n := newNode(t, origin.URL, Config{Token: "secret"})
	n.fetchPath("/")
	equal(t, "without", n.do("PURGE", "/").StatusCode, 401)
	equal(t, "wrong", n.do("PURGE", "/", withToken+"x").StatusCode, 401)
	clients, named, now := n.url, peers.PurgeField+": /", time.Now().Unix()
	n.url = "http://" + n.peerAddr
	for name, offered := range map[string]string{
		"another key": peers.Signature([]byte("x"), "/", now), "another URL": peers.Signature([]byte("secret"), "/b",
			now), "old": peers.Signature([]byte("secret"), "/", now-3600),
	} {
		equal(t, name, n.do("PURGE", "/", named, peers.SignatureField+": "+offered).StatusCode, 401)
	}
	n.url = clients
	n.fetchPath("/").via("hit")
	n.do("PURGE", "/", withToken).is(200, []byte(`{"purged":1,"nodes":1}`+"\n"))
	n.fetchPath("/").via("fwd=uri-miss")
	equal(t, "origin requests", origin.count(), 2)
}

func TestPurgeReachesEveryNode(t *testing.T) {
	w := newTestNetwork(t, 3, Config{Token: "secret"},
		static(content(1, chunkSize+1), forAnHour, tagged, "Vary: Flavour"))
	for _, n := range w.nodes {
		for _, path := range []string{"/a/1", "/a/2", "/ab", "/star*", "/stars"} {
			n.fetchPath(path)
		}
	}
	purge := func(url string, prefix bool) (r peers.PurgeResult) {
		named := url + map[bool]string{true: "*", false: "#"}[prefix]
		response := w.nodes[1].do("PURGE", "/", withToken, peers.PurgeField+": "+named)
		check(t, json.Unmarshal(response.body, &r))
		equal(t, "status", response.StatusCode, map[bool]int{true: 200, false: 202}[r.Pending == nil])
		return r
	}
	equal(t, "purged by URL", purge("/star*", false).Purged, 3)

	// Node 3 drains: the switches give its address to node 1, which must not confirm in its place.
	w.set(func() { w.addrs[3] = w.addrs[1] })
	w.assign(func(a *Assignment) { a.Peers = []address.Node{1, 2} })
	if r := purge(w.origin.URL+"/a/", true); r.Pending == nil && w.nodes[3].Holds(w.origin.URL+"/a/1") {
		t.Errorf("result = %+v, and node 3 has its copy", r)
	}
	for _, n := range w.nodes {
		testenv.Eventually(t, "the prefix is gone", func() bool {
			return !n.Holds(w.origin.URL+"/a/1") && !n.Holds(w.origin.URL+"/a/2")
		})
		equal(t, "the others are kept", n.Holds(w.origin.URL+"/ab") && n.Holds(w.origin.URL+"/stars"), true)
	}
}

func TestResponseOnItsWayDuringAPurgeIsNotStored(t *testing.T) {
	for _, purged := range []string{"/a", "/*"} {
		gate := make(chan struct{})
		origin := newOrigin(t, gated(hello, 5, gate, forAnHour))
		n := newNode(t, origin.URL, Config{Token: "secret"})
		before := n.open("GET", "/a")
		equal(t, "status", n.do("PURGE", purged, withToken).StatusCode, 200)
		after := n.open("GET", "/a", "Cache-Control: only-if-cached")
		close(gate)
		finish(t, before).is(200, hello)
		equal(t, "status after the purge", finish(t, after).StatusCode, 504)
		n.fetchPath("/a").via("fwd=uri-miss")
		n.fetchPath("/a").via("hit")
	}
}

func TestUnsafeMethodInvalidatesTheOwner(t *testing.T) {
	w := newTestNetwork(t, 2, Config{}, static(hello, forAnHour))
	w.set(func() { w.owner = 2 })
	w.nodes[1].fetchPath("/")
	w.nodes[1].do(http.MethodPost, "/")
	for _, n := range w.nodes {
		equal(t, "still stored", n.Holds(w.origin.URL+"/"), false)
	}
}

func TestNodeThatMissedMoreThanTheLogKeepsRevalidatesOnce(t *testing.T) {
	w := newTestNetwork(t, 2, Config{}, static(hello, forAnHour, tagged))
	n := w.nodes[2]
	w.assign(func(a *Assignment) { a.Placed = map[address.Hash]bool{w.hash("/a"): true} })
	n.fetchPath("/a")
	check(t, n.Assign(Assignment{}))
	for i := range 2 * purgelog.MaxBytes / purgelog.MessageBytes {
		_, err := w.nodes[1].purger.Adopt(fmt.Sprint(i, strings.Repeat("x", purgelog.MessageBytes-1000)), false)
		check(t, err)
	}
	w.assign(func(a *Assignment) { a.Placed = map[address.Hash]bool{w.hash("/a"): true} })
	testenv.Eventually(t, "it has caught up", func() bool { return !n.Paths().Behind })
	equal(t, "the limit is counted", n.handler.Meter.TimesReached("purge_log") > 0, true)
	n.stop()
	n = newNode(t, w.origin.URL, Config{Dir: n.config.Dir})
	n.fetchPath("/a").is(200, hello).via("fwd-status=304")
	n.fetchPath("/a").is(200, hello).via("hit")
}

func TestNodeThatHasNotJoinedNeitherConfirmsNorTrustsItsStore(t *testing.T) {
	origin := newOrigin(t, static(hello, forAnHour, tagged))
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/a")
	n.fetchPath("/b")
	n.stop()
	n = newNode(t, origin.URL, Config{Dir: n.config.Dir, Token: "secret", Joins: true})
	equal(t, "status of a purge", n.do("PURGE", "/c", withToken).StatusCode, 503)
	n.fetchPath("/a").is(200, hello).via("fwd-status=304")
	origin.Close()
	n.fetchPath("/a").is(200, hello).via("hit")
	equal(t, "status without the origin", n.fetchPath("/b").StatusCode, 502)
}
