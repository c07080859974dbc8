package cache

import (
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"

	"huecache/internal/testenv"
)

func TestWaitersShareOneFetchAndStream(t *testing.T) {
	for _, size := range []int{1000, 3 * chunkSize} {
		length := fmt.Sprint("Content-Length: ", size)
		for _, fields := range [][]string{{forAnHour, length, tagged}, {forAnHour, length}, {forAnHour}} {
			body, gate := content(1, size), make(chan struct{})
			origin := newOrigin(t, gated(body, 500, gate, fields...))
			n := newNode(t, origin.URL, Config{})
			var responses []*http.Response
			for range 5 {
				r := n.open("GET", "/")
				_, err := io.ReadFull(r.Body, make([]byte, 500))
				check(t, err)
				responses = append(responses, r)
			}
			// The client that started the fetch hangs up.
			responses[0].Body.Close()
			close(gate)
			for _, r := range responses[1:] {
				finish(t, r).is(200, body[500:])
			}
			testenv.Eventually(t, "it is stored", func() bool { return n.Holds(origin.URL + "/") })
			n.fetchPath("/").is(200, body).via("hit")
			equal(t, fmt.Sprint("origin requests for ", fields), origin.count(), 1)
			wantIdle(t, n)
		}
	}
}

func TestCutBodyIsNeitherStoredNorPassedOffAsWhole(t *testing.T) {
	for _, size := range []int{1000, 3 * chunkSize} {
		for _, fields := range [][]string{{forAnHour, fmt.Sprint("Content-Length: ", size)}, {forAnHour}} {
			body := content(1, size)
			var healed atomic.Bool
			origin := newOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
				setFields(w.Header(), fields)
				if !healed.Load() {
					w = &cutWriter{ResponseWriter: w, left: size / 2}
				}
				_, _ = w.Write(body)
			})
			n := newNode(t, origin.URL, Config{})
			if r := n.fetchPath("/"); r.err == nil {
				t.Errorf("%v: half a body looked whole", fields)
			}
			wantIdle(t, n)
			equal(t, "stored bytes", n.Stats().StoredBytes, 0)
			healed.Store(true)
			n.fetchPath("/").is(200, body)
		}
	}
}

func TestBodyEndedByClosingIsNotStored(t *testing.T) {
	origin := newOrigin(t, func(w http.ResponseWriter, _ *http.Request) {
		c, _, _ := w.(http.Hijacker).Hijack()
		defer c.Close()
		fmt.Fprintf(c, "HTTP/1.0 200 OK\r\n%s\r\n\r\n%s", forAnHour, hello)
	})
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/").is(200, hello)
	n.fetchPath("/").is(200, hello).via("fwd=")
}

func TestBrokenOriginIsResumed(t *testing.T) {
	body := content(1, 3*chunkSize)
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		static(body, forAnHour, tagged)(&cutWriter{ResponseWriter: w, left: chunkSize + 7}, r)
	})
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/").is(200, body)
	equal(t, "resumed", n.Stats().Resumed, 2)
}

func TestPrivateResponsesAreNeitherSharedNorQueued(t *testing.T) {
	const clients = 8
	var arrived atomic.Int32
	together := [2]chan struct{}{make(chan struct{}), make(chan struct{})}
	var sent sync.WaitGroup
	sent.Add(clients)
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		// After the first, no answer comes until all of a round are here at once.
		if i := arrived.Add(1); i == 1 {
			sent.Wait()
		} else if round := together[(i-1)/clients]; i%clients == 0 {
			close(round)
		} else {
			select {
			case <-round:
			case <-r.Context().Done():
			}
		}
		static([]byte(r.Header.Get("Cookie")), "Cache-Control: private")(w, r)
	})
	n := newNode(t, origin.URL, Config{})
	for round := range 2 {
		var group sync.WaitGroup
		for i := range clients {
			group.Go(func() {
				if round == 0 {
					sent.Done()
				}
				n.fetchPath("/", fmt.Sprint("Cookie: ", i)).is(200, fmt.Append(nil, i))
			})
		}
		group.Wait()
	}
}

func TestCollapsedRequestsGetTheirOwnVariant(t *testing.T) {
	n := newNode(t, newOrigin(t, echoField("Flavour")).URL, Config{})
	for path := range 20 {
		var group sync.WaitGroup
		for i := range 8 {
			group.Go(func() {
				n.fetchPath(fmt.Sprint("/", path), fmt.Sprint("Flavour: ", i%4)).is(200, fmt.Append(nil, i%4))
			})
		}
		group.Wait()
	}
}

func TestWithoutBuffersRequestsAreStillAnswered(t *testing.T) {
	body := content(1, 3*chunkSize)
	n := newNode(t, newOrigin(t, static(body, forAnHour, tagged)).URL, Config{})
	n.fetchPath("/partial", rangeOf(chunkSize, 2*chunkSize))
	wantIdle(t, n)
	n.handler.Fetcher.Buffered.Add(DefaultMemory)
	n.fetchPath("/partial", rangeOf(5, len(body))).is(206, body[5:])
	n.fetchPath("/partial", rangeOf(chunkSize+5, len(body))).is(206, body[chunkSize+5:])
	n.fetchPath("/cold").is(200, body)
	equal(t, "objects", n.Stats().Objects, 1)
}
