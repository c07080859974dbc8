package sim

import (
	"fmt"
	"strings"
	"testing"

	"huecache/internal/inputs/input"
	"huecache/internal/inputs/trace"
	"huecache/solver"
)

// replayCSV runs LRU on rows of time, URL, status, size and range, which arrive one
// link from the origin.
func replayCSV(t *testing.T, rows string, warmup float64) (*Source, *Result) {
	stdin := strings.NewReader("time,url,status,size,range\n" + rows)
	log := must(trace.Read(t.Context(), []trace.Source{{Path: "-", Node: "edge"}},
		trace.Options{Options: input.Options{Stdin: stdin}, Nodes: []string{"core", "edge"}, Replay: true}))
	defer log.Close()
	network := must(solver.NewNetwork([]solver.Node{{Name: "core", Egress: true}, {Name: "edge", Capacity: 1000}},
		[]solver.Link{{A: 0, B: 1, Delay: 1}}))
	source := FromLog(log)
	return source, must(Run(t.Context(), network, source, Settings{Strategy: LRU, Sampled: true, Warmup: warmup}))
}

func TestTheSeriesHasEachIntervalsBytes(t *testing.T) {
	const rows = "0,/a,200,10,\n299,/b,200,20,\n300,/a,200,10,\n900,/c,200,25,\n6100,/d,200,1,\n"
	for warmup, want := range map[float64]string{
		0:   "5m0s 21 [{30 30 30 30} {10 0 0 30} {0 0 0 30} {25 25 25 55}] {1 1 1 56} [[30 0]]",
		0.4: "5m0s 20 [{10 0 0 30} {0 0 0 30} {25 25 25 55} {0 0 0 55}] {1 1 1 56} [[25 0]]",
	} {
		_, r := replayCSV(t, rows, warmup)
		s, n := r.Series, len(r.Series.Samples)
		if got := fmt.Sprint(s.Interval, n, s.Samples[:4], s.Samples[n-1], s.Peaks); got != want {
			t.Errorf("after a warm-up of %v, got %s, want %s", warmup, got, want)
		}
	}
}

func TestARangeIsOneRequestForItsOwnBytes(t *testing.T) {
	source, r := replayCSV(t, "0,/f,206,100,bytes=0-\n1,/f,206,100,bytes=60-\n2,/f,200,200,\n", 0)
	if got, want := fmt.Sprint(source.Objects(), r.Requests, r.Bytes, r.TransitTraffic), "1 3 400 200"; got != want {
		t.Errorf("objects, requests, bytes and transit are %s, want %s", got, want)
	}
}
