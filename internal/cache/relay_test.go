package cache

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"

	"huecache/internal/cache/peers"
	"huecache/internal/testenv"
)

// The tests of this file have node 1 hold an object, and ask node 2, which keeps nothing.

const untagged = "Other: none"

func keepNothingAt2(a *Assignment) { a.PlacedOnly = a.Node == 2 }

func newRelayNetwork(t *testing.T, handler http.HandlerFunc) *testNetwork {
	w := newTestNetwork(t, 2, Config{}, handler)
	w.join(w.line(1), keepNothingAt2)
	w.nodes[1].fetchPath("/a").via("stored")
	return w
}

// pausingWriter sends the first bytes of a body, and the rest once its gate is closed.
type pausingWriter struct {
	http.ResponseWriter
	first int
	gate  <-chan struct{}
}

func (w *pausingWriter) Write(p []byte) (int, error) {
	if w.first < 0 || len(p) < w.first {
		w.first -= len(p)
		return w.ResponseWriter.Write(p)
	}
	n, _ := w.ResponseWriter.Write(p[:w.first])
	_ = http.NewResponseController(w.ResponseWriter).Flush()
	<-w.gate
	w.first = -1
	rest, err := w.ResponseWriter.Write(p[n:])
	return n + rest, err
}

// pauseHolder makes each response of node 1 stop after some bytes, until resume is called.
func (w *testNetwork) pauseHolder(first int) (resume func()) {
	gate := make(chan struct{})
	w.impair(1, func(rw http.ResponseWriter, r *http.Request) http.ResponseWriter {
		if r.Header[peers.BaseField] == nil {
			return rw
		}
		return &pausingWriter{rw, first, gate}
	})
	resume = sync.OnceFunc(func() { close(gate) })
	w.t.Cleanup(resume)
	return resume
}

// cutHolder makes each response of node 1 break after some bytes.
func (w *testNetwork) cutHolder(after int) {
	w.impair(1, func(rw http.ResponseWriter, r *http.Request) http.ResponseWriter {
		if r.Header[peers.BaseField] == nil {
			return rw
		}
		return &cutWriter{ResponseWriter: rw, left: after}
	})
}

// readStart takes the first bytes of a body, and returns a response that still has all of it.
func readStart(t *testing.T, r *http.Response, size int) *http.Response {
	start := make([]byte, size)
	_, err := io.ReadFull(r.Body, start)
	check(t, err)
	r.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(start), r.Body), r.Body}
	return r
}

func TestRelayedHitIsWholeAndCounted(t *testing.T) {
	for _, size := range []int{1, 5000, 100_000, 3*chunkSize + 7} {
		for _, validator := range []string{tagged, untagged} {
			body := content(1, size)
			w := newRelayNetwork(t, static(body, forAnHour, validator, "Age: 5"))
			n := w.nodes[2]
			clients := []*testNode{n, n, n.overHTTP2()}
			for _, client := range clients {
				r := client.fetchPath("/a").is(200, body).via("n1; hit").via("n2; fwd=uri-miss")
				equal(t, "has an age", r.Header.Get("Age") != "", true)
				testenv.Eventually(t, "the relay has ended", n.handler.Fetcher.Idle)
			}
			s, total := n.Stats(), int64(len(clients)*size)
			got := []int64{s.RemoteHits, s.ClientBytes, s.PeerBytes, s.SavedBytes, s.Resets, s.StoredBytes}
			equal(t, "counters", cmp.Diff([]int64{3, total, total, total, 0, 0}, got), "")
			equal(t, "demand", n.DrainDemand()[0].Requests, 3)
			equal(t, "origin requests", w.origin.count(), 1)
		}
	}
}

func TestRelayHoldsNoFillAndPassesOnWhatHasCome(t *testing.T) {
	body := content(1, 300_000)
	w := newRelayNetwork(t, static(body, forAnHour, tagged))
	resume, n := w.pauseHolder(70_000), w.nodes[2]
	response := readStart(t, n.open("GET", "/a"), 70_000)
	equal(t, "bytes in fills", n.handler.Fetcher.Buffered.Load(), 0)
	resume()
	finish(t, response).is(200, body)
}

func TestFullStoreRelaysWhatItWouldRefuse(t *testing.T) {
	body := content(1, 300_000)
	w := newTestNetwork(t, 2, Config{Capacity: 1 << 20}, static(body, forAnHour, tagged))
	w.join(w.line(2), nil)
	n := w.nodes[2]
	w.nodes[1].fetchPath("/a").via("stored")
	w.awaitHolders(2, "/a", 1)
	for i := range 30 {
		n.fetchPath(fmt.Sprint("/popular/", i%3)).is(200, body)
	}
	testenv.Eventually(t, "the fills have ended", n.handler.Fetcher.Idle)
	resume := w.pauseHolder(1000)
	response := readStart(t, n.open("GET", "/a"), 1000)
	equal(t, "bytes in fills", n.handler.Fetcher.Buffered.Load(), 0)
	resume()
	finish(t, response).is(200, body).via("n1; hit")

	testenv.Eventually(t, "demand has made it worth keeping", func() bool {
		n.fetchPath("/a").is(200, body)
		return n.Holds(w.origin.URL + "/a")
	})
}

func TestRelayGoesOnWhenThePeerDies(t *testing.T) {
	body := content(1, 2*chunkSize)
	for _, validator := range []string{tagged, untagged} {
		for _, cut := range []int{10, 200_000, len(body) - 1} {
			w := newRelayNetwork(t, static(body, forAnHour, validator))
			w.cutHolder(cut)
			n := w.nodes[2]
			for i, client := range []*testNode{n, n.overHTTP2()} {
				client.fetchPath("/a").is(200, body).via("n1; hit")
				testenv.Eventually(t, "the relay has ended", n.handler.Fetcher.Idle)
				equal(t, "resumptions", n.Stats().Resumed, int64(i+1))
			}
			if validator == tagged {
				equal(t, "the range", w.origin.last().Header.Get("Range"), fmt.Sprintf("bytes=%d-%d", cut, len(body)-1))
			}
		}
	}
}

func TestRelayNeverGoesOnInAnotherVersion(t *testing.T) {
	const size, cut = 300_000, 200_000
	for _, field := range []string{"Etag", "Other"} {
		var versions sync.Mutex
		version := byte(0)
		w := newRelayNetwork(t, func(rw http.ResponseWriter, r *http.Request) {
			versions.Lock()
			version++
			handler := static(content(version, size), forAnHour, fmt.Sprintf(`%s: "%d"`, field, version))
			versions.Unlock()
			handler(rw, r)
		})
		w.cutHolder(cut)
		r := w.nodes[2].fetchPath("/a")
		if r.err == nil || !bytes.HasPrefix(content(1, size)[:cut], r.body) {
			t.Errorf("%s: got %d bytes and error %v", field, len(r.body), r.err)
		}
	}
}

// flippingWriter damages the first byte of each write.
type flippingWriter struct{ http.ResponseWriter }

func (w flippingWriter) Write(p []byte) (int, error) {
	damaged := bytes.Clone(p)
	damaged[0]++
	return w.ResponseWriter.Write(damaged)
}

func TestRelayChecksDigests(t *testing.T) {
	body := content(1, chunkSize)
	w := newRuledNetwork(t, Config{}, rule("immutable: true, check_digest: true, force_lifetime: 1d"), static(body))
	w.join(w.line(1), keepNothingAt2)
	path := fmt.Sprintf("/by-hash/SHA256/%x", sha256.Sum256(body))
	w.nodes[1].fetchPath(path, atA).is(200, body)
	w.nodes[2].fetchPath(path, atA).is(200, body).via("n1; hit")
	testenv.Eventually(t, "the relay has ended", w.nodes[2].handler.Fetcher.Idle)
	w.impair(1, func(rw http.ResponseWriter, r *http.Request) http.ResponseWriter {
		if r.Header[peers.BaseField] == nil {
			return rw
		}
		return flippingWriter{rw}
	})
	if r := w.nodes[2].fetchPath(path, atA); r.err == nil || len(r.body) == len(body) {
		t.Errorf("a damaged body was passed on: %d bytes, error %v", len(r.body), r.err)
	}
}

func TestCrowdForARemoteHitSharesAFill(t *testing.T) {
	body := content(1, 300_000)
	w := newRelayNetwork(t, static(body, forAnHour, tagged))
	resume := w.pauseHolder(1000)
	var responses []*http.Response
	for range 20 {
		responses = append(responses, readStart(t, w.nodes[2].open("GET", "/a"), 1000))
	}
	resume()
	for _, r := range responses {
		finish(t, r).is(200, body)
	}
	equal(t, "requests to the holder: a relay and a fill", w.nodes[1].Stats().PeerRequests, 2)
	equal(t, "origin requests", w.origin.count(), 1)
}

func TestRangesAndConditionsOfARemoteHitLeaveTheOriginAlone(t *testing.T) {
	for _, size := range []int{100_000, 3 * chunkSize} {
		body := content(1, size)
		w := newRelayNetwork(t, static(body, forAnHour, tagged))
		n := w.nodes[2]
		n.fetchPath("/a", "Range: bytes=0-").is(206, body)
		n.fetchPath("/a", "Range: bytes=70000-").is(206, body[70000:])
		n.fetchPath("/a", "Range: bytes=5-9").is(206, body[5:10])
		n.fetchPath("/a", "Range: bytes=-5").is(206, body[size-5:])
		n.fetchPath("/a", `If-None-Match: "one"`).is(304, nil)
		n.fetchPath("/a", "Range: bytes=0-", `If-Range: "other"`).is(200, body)
		equal(t, "status of two ranges", n.fetchPath("/a", "Range: bytes=90000-,0-5").StatusCode, 206)
		equal(t, "origin requests", w.origin.count(), 1)
	}
}

func TestClientThatLeavesARelaySpoilsNoOtherResponse(t *testing.T) {
	w := newRelayNetwork(t, func(rw http.ResponseWriter, r *http.Request) {
		static(content(r.URL.Path[1], 12*chunkSize), forAnHour, tagged)(rw, r)
	})
	w.nodes[1].fetchPath("/b")
	n, other := w.nodes[2], content('b', 12*chunkSize)
	for range 3 {
		readStart(t, n.open("GET", "/a"), 100_000).Body.Close()
		testenv.Eventually(t, "the relay has ended", n.handler.Fetcher.Idle)
		n.fetchPath("/b").is(200, other)
	}
	equal(t, "peers blamed", n.Stats().Resets, 0)
}

func TestRelayUnderTLS(t *testing.T) {
	body := content(1, 3*chunkSize+7)
	w, _, secure := newSecureNetwork(t, Config{}, static(body, forAnHour, tagged))
	w.set(func() { w.tap = nil }) // the relay reads the sockets themselves
	w.join(w.line(1), func(a *Assignment) {
		secure(a)
		keepNothingAt2(a)
	})
	w.nodes[1].fetchPath("/a").is(200, body)
	for range 3 {
		w.nodes[2].fetchPath("/a").is(200, body).via("n1; hit")
	}
	equal(t, "resets", w.nodes[2].Stats().Resets, 0)
	equal(t, "origin requests", w.origin.count(), 1)
}

func TestFrontAnswersAPeerAsThePhasesDo(t *testing.T) {
	w := newRelayNetwork(t, static(hello, forAnHour, tagged))
	holder := w.nodes[1]
	holder.DrainDemand()
	ask := func(fields ...string) (r result, byFront bool) {
		fields = append(fields, peers.SequenceField+": 1", "Cache-Control: only-if-cached")
		peerPort := &testNode{t: t, url: "http://" + holder.peerAddr}
		c, wire := peerPort.dial(), new(strings.Builder)
		fmt.Fprintf(c, "GET /a HTTP/1.1\r\nHost: cache\r\n%s\r\n\r\n", strings.Join(fields, "\r\n"))
		r = readResponse(t, bufio.NewReader(io.TeeReader(c, wire)))
		ending := regexp.MustCompile(`ttl=\d+\r\nAge: \d+\r\nHuecache-Source: local\r\nHuecache-Node: 1\r\n\r\n`)
		return r, ending.MatchString(wire.String())
	}
	base := peers.BaseField + ": " + w.origin.URL
	fast, byFront := ask(base, "Cdn-Loop: another")
	equal(t, "the front has answered", byFront, true)
	slow, _ := ask(base, `If-None-Match: "other"`)
	fast.is(200, slow.body)
	for _, timed := range []string{"Age", "Cache-Status"} {
		fast.Header[timed] = slow.Header[timed]
	}
	equal(t, "difference", cmp.Diff(slow.Header, fast.Header), "")
	equal(t, "peers' requests", holder.Stats().PeerRequests, 2)
	equal(t, "bytes to clients", holder.Stats().ClientBytes, int64(len(hello)))
	equal(t, "demand", len(holder.DrainDemand()), 0)

	for want, fields := range map[int][]string{
		http.StatusLoopDetected:   {base, "Cdn-Loop: another, " + holder.handler.Instance},
		http.StatusForbidden:      {base, peers.TermsField + ": other"},
		http.StatusGatewayTimeout: {base, "Cache-Control: no-cache"},
	} {
		refused, _ := ask(fields...)
		equal(t, fmt.Sprint("status with ", fields), refused.StatusCode, want)
	}
}
