package sim

import (
	"fmt"
	"strings"
	"testing"

	"huecache/internal/inputs/input"
	"huecache/internal/inputs/trace"
	"huecache/solver"
)

func TestCachesMoveWholeChunksAndClientsGetTheirRanges(t *testing.T) {
	const chunk = 1 << 20
	// Both nodes read from the first chunk. The edge also reads from two more, in one request.
	const rows = `time,node,url,status,size,range
0,core,/f,206,100,bytes=100-199
1,edge,/f,206,100,bytes=500-599
2,edge,/f,206,300,"bytes=3145728-3145827,5242880-5242979"
`
	log := must(trace.Read(t.Context(), []trace.Source{{Path: "-"}}, trace.Options{
		Options: input.Options{Stdin: strings.NewReader(rows)}, Nodes: []string{"core", "edge"}, Replay: true,
	}))
	defer log.Close()
	for _, c := range []struct {
		strategy          Strategy
		edge              float64 // its capacity
		transit, internal float64
	}{
		{None, 1e9, 400, 300},
		{LRU, 1e9, 4 * chunk, 3 * chunk},
		{LRU, 0, chunk + 300, 300},
		{LRUPath, 1e9, 3 * chunk, 3 * chunk},
		{LRUPath, 0, 3 * chunk, 300},
		{NRR, 1e9, 3 * chunk, 3 * chunk},
		{"auto", 1e9, 3 * chunk, 3 * chunk},
	} {
		nodes := []solver.Node{{Name: "core", Egress: true, Capacity: 1e9}, {Name: "edge", Capacity: c.edge}}
		network := must(solver.NewNetwork(nodes, []solver.Link{{A: 0, B: 1, Delay: 1}}))
		r := must(Run(t.Context(), network, FromLog(log), Settings{Strategy: c.strategy, OriginDelay: 30}))
		got := fmt.Sprint(r.Requests, r.Bytes, r.TransitTraffic, r.InternalTraffic)
		if want := fmt.Sprint(3, 400, c.transit, c.internal); got != want {
			t.Errorf("%s, %v at the edge: requests, bytes, transit and internal traffic are %s, want %s",
				c.strategy, c.edge, got, want)
		}
	}
}
