package cache

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"huecache/internal/address"
)

// locate tells a node which one serves the content at a path, as a controller would.
func (n *testNode) locate(url string, server address.Node) {
	n.Titles().SetServers(map[address.Hash]address.Node{n.Network().NameOf(url).Hash: server}, false)
}

func TestAMissForALocatedTitleDoesNotWaitForItsHome(t *testing.T) {
	w := newTestNetwork(t, 3, Config{PeerTimeout: time.Hour}, static(hello, forAnHour))
	stalled := w.stall(3)
	w.join(w.line(3), nil)
	w.nodes[1].fetchPath("/a").is(200, hello)
	w.nodes[2].locate(w.origin.URL+"/a", 1)
	stalled.Lock() // a request that waited for this home would wait for minutes
	w.nodes[2].fetchPath("/a").is(200, hello).via("n1; hit")
	equal(t, "lookups that nobody waited for", w.nodes[2].Stats().LookupsUnawaited, 1)
	stalled.Unlock()
	w.awaitHolders(3, "/a", 1, 2)
	equal(t, "origin requests", w.origin.count(), 1)
}

func TestAStaleKeeperCostsADetourAndNoFetch(t *testing.T) {
	w := newTestNetwork(t, 4, Config{}, static(hello, forAnHour))
	w.join(w.line(3), nil)
	w.nodes[4].fetchPath("/a").is(200, hello)
	w.nodes[2].locate(w.origin.URL+"/a", 1)
	w.nodes[2].fetchPath("/a").is(200, hello).via("n4; hit")
	w.nodes[3].locate(w.origin.URL+"/a", 99)
	w.nodes[3].fetchPath("/a").is(200, hello)
	equal(t, "origin requests", w.origin.count(), 1)
}

func TestACrowdForANewSegmentOfALocatedTitleMakesOneOriginFetch(t *testing.T) {
	for name, keeperOf := range map[string]func(address.Node) address.Node{
		"one keeper":                 func(address.Node) address.Node { return 1 },
		"each takes the next for it": func(id address.Node) address.Node { return id%5 + 1 },
	} {
		t.Run(name, func(t *testing.T) {
			gates := map[string]chan struct{}{}
			for i := range 5 {
				gates[fmt.Sprint("/", i)] = make(chan struct{})
			}
			w := newTestNetwork(t, 5, Config{}, func(rw http.ResponseWriter, r *http.Request) {
				<-gates[r.URL.Path]
				static(hello, forAnHour)(rw, r)
			})
			w.join(w.line(2), nil)
			for path, gate := range gates {
				for id, n := range w.nodes {
					n.locate(w.origin.URL+path, keeperOf(id))
				}
				w.crowd(gate, func(n *testNode) { n.fetchPath(path).is(200, hello) })
			}
			equal(t, "origin requests", w.origin.count(), len(gates))
		})
	}
}

func TestALocatedTitleThatThePlanPutsAtItsKeeperStillGoesToTheContentAddress(t *testing.T) {
	w := newTestNetwork(t, 3, Config{PeerTimeout: time.Hour}, static(hello, forAnHour))
	stalled, url := w.stall(3), w.origin.URL+"/a"
	w.set(func() { w.owner = 1 })
	w.join(w.line(3), func(a *Assignment) { a.Hot = map[address.Hash]address.Node{address.HashKey(url): 1} })
	w.nodes[1].fetchPath("/a").is(200, hello)
	w.nodes[2].locate(url, 1)
	stalled.Lock()
	defer stalled.Unlock()
	w.nodes[2].fetchPath("/a").is(200, hello).via("n1; hit")
	w.set(func() { equal(t, "content addresses dialled", len(w.dialled), 1) })
}
