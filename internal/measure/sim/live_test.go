package sim

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"huecache/cache"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/trace"
)

// countingReader adds the bytes that are read to a total.
type countingReader struct {
	io.ReadSeeker
	total *atomic.Int64
}

func (r countingReader) Read(p []byte) (int, error) {
	n, err := r.ReadSeeker.Read(p)
	r.total.Add(int64(n))
	return n, err
}

func TestRangesTakeTheTransitOfALiveNode(t *testing.T) {
	sizes := []int{300_000, 2_500_000, 30_000_000}
	zeros := make([]byte, sizes[2])
	var fetched atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Etag", `"a"`)
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("Content-Type", "application/octet-stream")
		body := bytes.NewReader(zeros[:must(strconv.Atoi(r.URL.Path[1:]))])
		http.ServeContent(w, r, "", time.Time{}, countingReader{body, &fetched})
	}))
	defer origin.Close()
	node := must(cache.New(cache.Config{
		Listen: "127.0.0.1:0", Origins: []string{origin.URL}, Dir: t.TempDir(), Capacity: 2e8,
	}))
	defer node.Close()
	front := httptest.NewServer(node)
	defer front.Close()

	rows := "url,status,size,content_range\n"
	random := rand.New(rand.NewPCG(1, 2))
	for range 40 {
		size := sizes[random.IntN(len(sizes))]
		first := random.IntN(size)
		request := must(http.NewRequestWithContext(t.Context(), http.MethodGet, fmt.Sprint(front.URL, "/", size), nil))
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first, first+random.IntN(400_000)))
		response := must(front.Client().Do(request))
		sent := must(io.Copy(io.Discard, response.Body))
		response.Body.Close()
		rows += fmt.Sprintf("/%d,%d,%d,%s\n", size, response.StatusCode, sent, response.Header.Get("Content-Range"))
	}
	log := must(trace.Read(t.Context(), []trace.Source{{Path: "-"}}, trace.Options{
		Options: input.Options{Stdin: strings.NewReader(rows)}, Nodes: []string{"n0"}, Replay: true,
	}))
	defer log.Close()
	simulated := must(Run(t.Context(), chain(2e8), FromLog(log), Settings{Strategy: LRU}))

	// The node answers a range before it has the rest of the chunk.
	for end := time.Now().Add(10 * time.Second); time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
		if float64(fetched.Load()) >= simulated.TransitTraffic {
			break
		}
	}
	if live := float64(fetched.Load()); live != simulated.TransitTraffic || simulated.Bytes != log.Sent {
		t.Errorf("the node fetched %.0f bytes and sent %.0f; simulated were %.0f and %.0f",
			live, log.Sent, simulated.TransitTraffic, simulated.Bytes)
	}
}
