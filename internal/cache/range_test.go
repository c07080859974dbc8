package cache

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"mime"
	"mime/multipart"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"huecache/internal/testenv"
)

func rangeOf(from, to int) string { return fmt.Sprintf("Range: bytes=%d-%d", from, to-1) }

func wantParts(t *testing.T, r result, body []byte, spans ...[2]int) {
	t.Helper()
	_, parameters, err := mime.ParseMediaType(r.Header.Get("Content-Type"))
	check(t, err)
	equal(t, "status", r.StatusCode, 206)
	parts := multipart.NewReader(bytes.NewReader(r.body), parameters["boundary"])
	for _, s := range spans {
		part, err := parts.NextPart()
		check(t, err)
		got, err := io.ReadAll(part)
		check(t, err)
		equal(t, "Content-Range", part.Header.Get("Content-Range"),
			fmt.Sprintf("bytes %d-%d/%d", s[0], s[1]-1, len(body)))
		equal(t, "the part is right", bytes.Equal(got, body[s[0]:s[1]]), true)
	}
	_, err = parts.NextPart()
	equal(t, "after the last part", err, io.EOF)
}

func TestMultipleRanges(t *testing.T) {
	for _, size := range []int{100, 5 * chunkSize} {
		body := content(1, size)
		for _, fields := range [][]string{{forAnHour, tagged}, {forAnHour}, {"Cache-Control: no-store"}} {
			n := newNode(t, newOrigin(t, static(body, fields...)).URL, Config{})
			for range 2 {
				wantParts(t, n.fetchPath("/", "Range: bytes=0-1,10-11"), body, [2]int{0, 2}, [2]int{10, 12})
				wantParts(t, n.fetchPath("/b", "Range: bytes=-3,0-1"), body, [2]int{size - 3, size}, [2]int{0, 2})
			}
		}
	}
}

func TestRangeEdgeCases(t *testing.T) {
	n := newNode(t, newOrigin(t, static(hello, forAnHour, tagged)).URL, Config{})
	equal(t, "cold, beyond the end", n.fetchPath("/", "Range: bytes=5000000-").StatusCode, 416)
	n.fetchPath("/", "Range: bytes=-5").is(206, hello[7:])
	n.fetchPath("/", "Range: bytes=7-99999999999999999999").is(206, hello[7:]).via("hit")
	equal(t, "Content-Range", n.fetchPath("/", "Range: bytes=12-").is(416, nil).Header.Get("Content-Range"),
		"bytes */12")
	n.fetchPath("/", "Range: bytes=0-0", `If-Range: "one"`).is(206, hello[:1])
	n.fetchPath("/", "Range: bytes=0-0", `If-Range: "two"`).is(200, hello)
	for _, ignored := range []string{"bytes=5-1", "lines=1-2", "bytes=x", "bytes=0-,0-,0-"} {
		n.fetchPath("/", "Range: "+ignored).is(200, hello)
	}
}

// zeros is a body of any length.
type zeros struct{}

func (zeros) ReadAt(p []byte, _ int64) (int, error) { clear(p); return len(p), nil }

func TestSeekIntoHugeObjectFetchesOnlyItsChunks(t *testing.T) {
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		setFields(w.Header(), []string{forAnHour, tagged, "Content-Type: video/mp4"})
		http.ServeContent(w, r, "", time.Time{}, io.NewSectionReader(zeros{}, 0, 10e9))
	})
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/", rangeOf(7e9, 7e9+100)).is(206, make([]byte, 100))
	testenv.Eventually(t, "the chunk is stored", func() bool { return n.Stats().StoredBytes > chunkSize })
	n.fetchPath("/", rangeOf(7e9+50, 7e9+150)).is(206, make([]byte, 100)).via("hit")
	equal(t, "another chunk, only if cached",
		n.fetchPath("/", rangeOf(0, 1), "Cache-Control: only-if-cached").StatusCode, 504)
	equal(t, "bytes from the origin", n.Stats().OriginBytes, chunkSize)

	// A player asks for all the rest, and leaves.
	r := n.open("GET", "/", "Range: bytes=3000000000-")
	_, err := io.CopyN(io.Discard, r.Body, chunkSize)
	check(t, err)
	r.Body.Close()
	wantIdle(t, n)
	if got := n.Stats().OriginBytes; got > 32*chunkSize {
		t.Errorf("fetched %d bytes", got)
	}
}

// wantIdle checks that no fetch, fill or buffer is left behind.
func wantIdle(t *testing.T, n *testNode) {
	t.Helper()
	testenv.Eventually(t, "the node is idle", n.handler.Fetcher.Idle)
}

func TestRangesAcrossChunkBoundaries(t *testing.T) {
	body := content(1, 3*chunkSize+1)
	origin := newOrigin(t, static(body, forAnHour, tagged))
	n := newNode(t, origin.URL, Config{})
	edges := []int{
		2*chunkSize - 1, 2 * chunkSize, 2*chunkSize + 1, 3 * chunkSize, len(body), chunkSize + 1, chunkSize,
		chunkSize - 1, 1, 0,
	}
	for _, from := range edges {
		for _, to := range edges {
			if from < to {
				n.fetchPath("/", rangeOf(from, to)).is(206, body[from:to])
			}
		}
	}
	wantIdle(t, n)
	equal(t, "bytes from the origin", n.Stats().OriginBytes, int64(len(body)))
}

func TestChunksOfTwoVersionsNeverMix(t *testing.T) {
	versions := [][]byte{content(0, 4*chunkSize), content(1, 4*chunkSize)}
	var current atomic.Int32
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		v := current.Load()
		if r.URL.Path == "/careless" {
			r.Header.Del("If-Range")
		}
		static(versions[v], forAnHour, fmt.Sprintf(`Etag: "%d"`, v))(w, r)
	})
	n := newNode(t, origin.URL, Config{})
	for _, path := range []string{"/", "/careless"} {
		current.Store(0)
		n.fetchPath(path, rangeOf(0, chunkSize)).is(206, versions[0][:chunkSize])
		current.Store(1)
		n.fetchPath(path).is(200, versions[1])
		n.fetchPath(path, rangeOf(0, 10)).is(206, versions[1][:10]).via("hit")
	}

	// With two gaps the change may show only after the header; the body then breaks.
	current.Store(0)
	var continuations atomic.Int32
	flip := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("If-Range") != "" && continuations.Add(1) == 2 {
			current.Store(1)
		}
		origin.Config.Handler.ServeHTTP(w, r)
	})
	n = newNode(t, flip.URL, Config{})
	n.fetchPath("/gaps", rangeOf(chunkSize, 2*chunkSize))
	if r := n.fetchPath("/gaps"); r.err == nil || !bytes.HasPrefix(versions[0], r.body) {
		t.Errorf("got %d bytes and error %v, which is no part of the first version", len(r.body), r.err)
	}
	n.fetchPath("/gaps").is(200, versions[1])
}

// TestEveryKindOfBody reads at random and side by side, from a cache that is too
// small, through origins that help as much or as little as origins do.
func TestEveryKindOfBody(t *testing.T) {
	sizes := []int{0, 1, 40000, chunkSize, chunkSize + 1, 2*chunkSize + 5, 5 * chunkSize}
	var bodies [][]byte
	for i, size := range sizes {
		bodies = append(bodies, content(byte(i), size))
	}
	kinds := []string{"strong", "weak", "bare", "norange", "chunked", "private", "stale"}
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		body := bodies[r.URL.RawQuery[0]-'0']
		switch r.URL.Path[1:] {
		case "strong":
			static(body, forAnHour, tagged)(w, r)
		case "weak":
			static(body, forAnHour, `Etag: W/"one"`)(w, r)
		case "bare":
			static(body, forAnHour)(w, r)
		case "norange":
			r.Header.Del("Range")
			static(body, forAnHour, tagged)(w, r)
		case "chunked":
			setFields(w.Header(), []string{forAnHour, "Content-Type: application/test"})
			w.(http.Flusher).Flush()
			_, _ = w.Write(body)
		case "private":
			static(body, "Cache-Control: private", tagged)(w, r)
		case "stale":
			static(body, "Cache-Control: no-cache", tagged)(w, r)
		}
	})
	for _, c := range []Config{
		{Capacity: 256 << 20}, {Capacity: 4 << 20, Memory: 1}, {Capacity: 12 << 20, Policy: "lfu", Memory: 2 << 20},
	} {
		n := newNode(t, origin.URL, c)
		var clients sync.WaitGroup
		for client := range 6 {
			clients.Go(func() {
				// Pairs of clients ask for the same objects, and for different parts.
				objects, parts := rand.New(rand.NewPCG(uint64(client/2), 1)), rand.New(rand.NewPCG(uint64(client), 2))
				for range 25 {
					i := objects.IntN(len(bodies))
					path, body := fmt.Sprintf("/%s?%d", kinds[objects.IntN(len(kinds))], i), bodies[i]
					var fields []string
					from, to := 0, len(body)
					if len(body) > 0 && parts.IntN(2) == 0 {
						from = parts.IntN(len(body))
						to = from + 1 + parts.IntN(len(body)-from)
						fields = []string{rangeOf(from, to)}
					}
					r := n.fetchPath(path, fields...)
					if r.StatusCode == 206 {
						body = body[from:to]
					}
					if r.err != nil || !bytes.Equal(r.body, body) {
						t.Errorf("capacity %d: %s %v: status %d, %d bytes, error %v, %s", c.Capacity, path, fields,
							r.StatusCode, len(r.body), r.err, r.Header.Get("Cache-Status"))
					}
				}
			})
		}
		clients.Wait()
		wantIdle(t, n)
	}
}
