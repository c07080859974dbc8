package sim

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"huecache/cache"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/trace"
	"huecache/internal/measure/rig"
	"huecache/internal/testenv"
)

func TestRangesTakeTheTransitOfALiveNode(t *testing.T) {
	sizes := []int{300_000, 2_500_000, 30_000_000}
	counted := new(rig.Origin)
	origin := httptest.NewServer(counted)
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
		path := rig.NewObject("a", int64(size)).Path
		request := must(http.NewRequestWithContext(t.Context(), http.MethodGet, front.URL+path, nil))
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", first, first+random.IntN(400_000)))
		response := must(front.Client().Do(request))
		sent := must(io.Copy(io.Discard, response.Body))
		response.Body.Close()
		rows += fmt.Sprintf("%s,%d,%d,%s\n", path, response.StatusCode, sent, response.Header.Get("Content-Range"))
	}
	log := must(trace.Read(t.Context(), []trace.Source{{Path: "-"}}, trace.Options{
		Options: input.Options{Stdin: strings.NewReader(rows)}, Nodes: []string{"n0"}, Replay: true,
	}))
	defer log.Close()
	simulated := must(Run(t.Context(), chain(2e8), FromLog(log), Settings{Strategy: LRU}))

	// The node answers a range before it has the rest of the chunk.
	testenv.Eventually(t, "the node has fetched as much as the simulated one", func() bool {
		return float64(counted.SentBytes()) >= simulated.TransitTraffic
	})
	if live := float64(counted.SentBytes()); live != simulated.TransitTraffic || simulated.Bytes != log.Sent {
		t.Errorf("the node fetched %.0f bytes and sent %.0f; simulated were %.0f and %.0f",
			live, log.Sent, simulated.TransitTraffic, simulated.Bytes)
	}
}
