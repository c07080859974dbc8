//go:build linux

package testbed

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/inputs/demand"
	"huecache/internal/inputs/trace"
	"huecache/internal/layout"
	"huecache/internal/measure/rig"
	"huecache/internal/simulator/sim"
	"huecache/internal/testenv"
	"huecache/solver"
)

func startFor(t testing.TB, c *Config, l setup) *network {
	t.Helper()
	testenv.Root(t)
	if err := c.setDefaults(); err != nil {
		t.Fatal(err)
	}
	n, err := startNetwork(t.Context(), c, l)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(n.close)
	return n
}

// lateLookups counts the lookups that a busy machine has made miss their time.
func (n *network) lateLookups() (late int64) {
	for _, at := range n.nodes {
		late += at.cache.Stats().LookupFailures
	}
	return late
}

func TestNewContentCrossesTheTransitLinkOnce(t *testing.T) {
	for _, backend := range []string{"xdp", "bmv2"} {
		t.Run(backend, func(t *testing.T) {
			if backend == "bmv2" {
				testenv.P4Program(t, "simple_switch_grpc")
			}
			const size, count = 200_000, 10
			n := startFor(t, &Config{Topology: line(), Backend: backend}, setup{capacity: 1 << 26})
			var clients tally
			for i := range count {
				var crowd sync.WaitGroup
				for k := range 4 * len(n.nodes) {
					at := n.nodes[(i+k)%len(n.nodes)]
					crowd.Go(func() { clients.add(at.get(t.Context(), rig.NewObject(fmt.Sprint("live", i), size))) })
				}
				crowd.Wait()
			}
			if sent, late := n.origin.SentBytes(), n.lateLookups(); clients.first != nil ||
				sent > (count+late)*size || late > count {
				t.Errorf("%d fetches of %d objects, with %d late lookups; %v", sent/size, count, late, clients.first)
			}
		})
	}
}

func TestDemoOfTheDefaultPlansOnlyFromThePast(t *testing.T) {
	testenv.Root(t)
	r := orFail(Run(t.Context(), Config{Workload: "zipf:alpha=0.9,contents=400,requests=1500,size=24KB"}))(t)
	if r.PlanSawRequests || r.Failed+r.Corrupt > 0 || r.OriginBytes >= r.Independent.OriginBytes ||
		r.Cost(r.TransitCost) >= r.Independent.Cost(r.TransitCost) {
		t.Errorf("cooperating: %+v\nindependent: %+v", r.Counts, r.Independent)
	}
}

func TestAutoLiveAgreesWithTheSimulator(t *testing.T) {
	const capacity, plans = 1_200_000, 3
	c := &Config{Workload: "zipf:alpha=0.8,contents=3000,requests=9000,size=6KB,spread=0.5,new=100,drift=20"}
	n := startFor(t, c, setup{capacity: capacity})
	s := orFail(c.script())(t)
	s.alignSizes()

	// One at a time, since the simulator has no requests that overlap. It is given
	// the times at which they were made, which decide what news has arrived.
	var log strings.Builder
	var clients tally
	var busy time.Duration
	for i, r := range s.requests {
		if i > 0 && i%(len(s.requests)/(plans+1)) == 0 {
			if err := n.replan(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
		o, start := s.objects[r.object], time.Now()
		fmt.Fprintf(&log, `{"time":%.6f,"node":%q,"url":%q,"size":%d}`+"\n",
			1.7e9+busy.Seconds(), n.nodes[r.node].name, urlOf(o), layout.Footprint(o.Size))
		clients.add(n.nodes[r.node].get(t.Context(), o))
		busy += time.Since(start)
	}
	live := orFail(n.counts(&clients))(t)
	if live.FirstError != "" {
		t.Fatal(live.FirstError)
	}

	path := filepath.Join(t.TempDir(), "requests.jsonl")
	if err := os.WriteFile(path, []byte(log.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	naming := orFail(demand.NewNaming(address.Rules{}, ""))(t)
	read := orFail(trace.Read(t.Context(), []trace.Source{{Path: path}},
		trace.Options{Nodes: c.Topology.Names(), Naming: naming, Replay: true}))(t)
	defer read.Close()
	simulated := orFail(sim.Run(t.Context(), n.paths, sim.FromLog(read), sim.Settings{
		Strategy: sim.Strategy(solver.Auto), Objective: solver.DefaultObjective, Memory: 1,
		TransitCost: new(float64(solver.DefaultTransitCost)), Period: busy/(plans+1) + time.Millisecond,
	}))(t)
	if simulated.Plans != plans || simulated.Copies > simulated.OriginFetches/3 {
		t.Errorf("%v plans, and %v copies of %v fetches: the run must replan and evict",
			simulated.Plans, simulated.Copies, simulated.OriginFetches)
	}
	for name, pair := range map[string][2]float64{
		"hits":           {simulated.LocalHits + simulated.RemoteHits, float64(live.LocalHits + live.RemoteHits)},
		"origin fetches": {simulated.OriginFetches, float64(live.OriginFetches)},
	} {
		t.Logf("%s: simulated %v, live %v", name, pair[0], pair[1])
		if math.Abs(pair[0]-pair[1]) > 0.03*pair[1] {
			t.Errorf("%s differ by over 3%%", name)
		}
	}
	// The nodes' shares of the hits decide the internal traffic.
	t.Logf("local hits: simulated %v, live %v", simulated.LocalHits, live.LocalHits)
	if math.Abs(simulated.LocalHits-float64(live.LocalHits)) > 0.03*simulated.Requests {
		t.Error("local hits differ by over 3% of the requests")
	}
}
