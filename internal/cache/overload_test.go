package cache

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/observe"
	"huecache/internal/testenv"
)

// crowdAt sends the same request from many clients, and opens the gate once they all wait for one fetch.
func crowdAt(t *testing.T, nodes []*testNode, gate chan struct{}, fields ...string) (statuses map[int]int) {
	const each = 5
	var mu sync.Mutex
	var clients sync.WaitGroup
	statuses = map[int]int{}
	for _, n := range nodes {
		for range each {
			clients.Go(func() {
				status := n.fetchPath("/", fields...).StatusCode
				mu.Lock()
				defer mu.Unlock()
				statuses[status]++
			})
		}
		testenv.Eventually(t, "the crowd waits", func() bool { return n.handler.Fetcher.Clients() >= each })
	}
	testenv.Eventually(t, "the nodes wait for each other", func() (all bool) {
		waiting := 0
		for _, n := range nodes {
			waiting += n.handler.Fetcher.Clients()
		}
		return waiting == (each+1)*len(nodes)-1
	})
	close(gate)
	clients.Wait()
	return statuses
}

func TestAFailingOriginCostsACrowdAtEveryNodeOneRequest(t *testing.T) {
	for status, fail := range map[int]http.HandlerFunc{
		503: func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(503) },
		429: func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(429) },
		502: func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		gate := make(chan struct{})
		var healed atomic.Bool
		w := newTestNetwork(t, 6, Config{LookupWait: patience}, func(rw http.ResponseWriter, r *http.Request) {
			<-gate
			if healed.Load() {
				static(hello, forAnHour)(rw, r)
			} else {
				fail(rw, r)
			}
		})
		w.join(w.line(2), nil)
		var nodes []*testNode
		for _, n := range w.nodes {
			nodes = append(nodes, n)
		}
		equal(t, fmt.Sprint("answers of ", status), crowdAt(t, nodes, gate)[status], 30)
		equal(t, "origin requests", w.origin.count(), 1)
		healed.Store(true)
		nodes[0].fetchPath("/").is(200, hello)
	}
}

func TestAfterARefusalThatMayBeTheLeadersOneWaiterTriesAgain(t *testing.T) {
	for _, status := range []int{http.StatusForbidden, http.StatusTooManyRequests} {
		gate := make(chan struct{})
		var asked atomic.Int32
		n := newNode(t, newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
			<-gate
			if asked.Add(1) == 1 {
				w.Header().Set("Retry-After", "5")
				w.WriteHeader(status)
				return
			}
			static(hello, forAnHour)(w, r)
		}).URL, Config{})
		equal(t, "good answers", crowdAt(t, []*testNode{n}, gate, "Cookie: user")[200], 4)
		equal(t, "origin requests", asked.Load(), 2)
	}
}

func TestRetryAfterIsHeededForAWhile(t *testing.T) {
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Retry-After", r.URL.Path[1:])
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	n := newNode(t, origin.URL, Config{})
	for path, wait := range map[string]time.Duration{"/8": 9 * time.Second, "/3600": 11 * time.Second} {
		before := origin.count()
		n.fetchPath(path)
		r := n.fetchPath(path).via("detail=error")
		if r.StatusCode != 503 || r.Header.Get("Retry-After") == "" || origin.count() != before+1 {
			t.Errorf("%s: %d with %v after %d requests", path, r.StatusCode, r.Header, origin.count()-before)
		}
		n.advance(wait)
		n.fetchPath(path).via("fwd-status=503")
	}
	equal(t, "requests held back", n.Meter().TimesReached(observe.RetryAfter), 2)
}

func TestCancelledStreamsLeaveTheConnectionAndFewFetches(t *testing.T) {
	for _, headerFirst := range []bool{false, true} {
		var open atomic.Int32
		arrived := make(chan struct{}, 1)
		n := newNode(t, newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/quick" {
				return
			}
			open.Add(1)
			defer open.Add(-1)
			if headerFirst {
				setFields(w.Header(), []string{forAnHour, "Content-Length: 10"})
				w.(http.Flusher).Flush()
			}
			arrived <- struct{}{}
			<-r.Context().Done()
		}).URL, Config{}).overHTTP2()
		const cancelled, kept = 150, 128
		for i := range cancelled {
			ctx, cancel := context.WithCancel(t.Context())
			r, err := http.NewRequestWithContext(ctx, "GET", fmt.Sprint(n.url, "/", i), nil)
			check(t, err)
			answered := make(chan struct{})
			go func() {
				defer close(answered)
				if response, err := n.client.Do(r); err == nil {
					response.Body.Close()
				}
			}()
			<-arrived
			if !headerFirst {
				cancel()
			}
			<-answered
			cancel()
		}
		testenv.Eventually(t, "the fetches beyond the bound have ended", func() bool { return open.Load() == kept })
		equal(t, "their count", n.Meter().TimesReached(observe.OrphanFetches), cancelled-kept)
		n.fetchPath("/quick").is(200, nil)
	}
}

func TestRangesOfAPersonalObjectAreNotWidenedAgain(t *testing.T) {
	body := noise()
	for _, c := range []struct {
		request string
		widened int64
	}{{"Authorization: Bearer a", chunkSize}, {"Cookie: a", chunkSize}, {"Cache-Control: no-store", 0}} {
		n := newNode(t, newOrigin(t, static(body, "Cache-Control: private", tagged)).URL, Config{})
		for i := 1; i <= 4; i++ {
			from := i*chunkSize - 200
			n.fetchPath("/", rangeOf(from, from+100), c.request).is(206, body[from:from+100])
		}
		if got := n.Stats().OriginBytes; got > c.widened+400 {
			t.Errorf("with %s the origin has sent %d bytes", c.request, got)
		}
	}
}

// Each node has other chunks, and fills the rest from the others, which must not come to wait for it in turn.
func TestNodesThatFillFromEachOtherNeverWaitInACircle(t *testing.T) {
	body := noise()[:2*chunkSize+1]
	w := newTestNetwork(t, 3, Config{PeerTimeout: 2 * patience}, static(body, forAnHour, tagged))
	w.join(w.line(2), nil)
	random := rand.New(rand.NewPCG(1, 1))
	for film := 0; film < 25 && !t.Failed(); film++ {
		var clients sync.WaitGroup
		for range 12 {
			n, from := w.nodes[address.Node(1+random.IntN(3))], pick(random, 0, chunkSize-1, chunkSize, 2*chunkSize)
			to := pick(random, from+1, len(body))
			clients.Go(func() { n.fetchPath(fmt.Sprint("/", film), rangeOf(from, to)).is(206, body[from:to]) })
		}
		clients.Wait()
	}
}

// Node 3 waits for its neighbour 2, and that for 1. If 3 stayed with 2 while that tries the origin
// in its turn, a row of nodes would try an unreachable origin one after another.
func TestAPeerIsReleasedWhenTheFetchThatItWaitsForLosesItsSources(t *testing.T) {
	w := newTestNetwork(t, 3, Config{LookupWait: patience}, static(hello, forAnHour))
	w.join(w.line(2), nil)
	cutOff := make(chan struct{})
	w.nodes[1].toOrigin.Standard.DialContext = func(context.Context, string, string) (net.Conn, error) {
		<-cutOff
		return nil, &net.OpError{Op: "dial", Err: errors.New("no route")}
	}
	var clients sync.WaitGroup
	for id := range address.Node(3) {
		n := w.nodes[id+1]
		clients.Go(func() { n.fetchPath("/") })
		testenv.Eventually(t, "the node waits", func() bool {
			return n.handler.Fetcher.Clients() == 1 && (id == 0 || w.nodes[id].handler.Fetcher.Clients() == 2)
		})
		testenv.Eventually(t, "the home knows", func() bool {
			x, _ := w.nodes[2].Explain(w.origin.URL + "/")
			return len(x.Holders) == int(id)+1
		})
	}
	close(cutOff)
	clients.Wait()
	equal(t, "detours of node 3", w.nodes[3].Stats().LookupDetours, 1)
	w.nodes[3].fetchPath("/").is(200, hello).via("hit")
}
