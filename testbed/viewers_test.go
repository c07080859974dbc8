//go:build linux

package testbed

import (
	"fmt"
	"log/slog"
	"math"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"huecache/cache"
	"huecache/internal/address"
	"huecache/internal/cache/peers"
	"huecache/internal/dataplane/steer"
	"huecache/internal/inputs/workload"
	"huecache/internal/lab/labtest"
	"huecache/internal/layout"
	"huecache/internal/simulator/sim"
	"huecache/internal/testenv"
	"huecache/internal/units"
	"huecache/solver"
)

func TestTheSimulatorPredictsDirectViewers(t *testing.T) {
	testenv.Root(t)
	spec := labtest.Must(workload.Parse("titles:contents=150,span=15s"))
	logs := slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})
	c := Config{Capacity: units.Size{Value: 6e6}, Logger: slog.New(logs)}
	if err := c.setDefaults(); err != nil {
		t.Fatal(err)
	}
	a := labtest.Must(newAudience(t.Context(), &c, spec))
	defer a.close()
	live := labtest.Must(a.watchDirect(t.Context()))
	if live.Failed+live.Corrupt > 0 || 2*live.RequestsByStage["content"] < int(live.RemoteHits) {
		t.Errorf("%+v", live.Counts)
	}

	// A store gives each segment more room than its body takes, and a link carries its headers too.
	const framing = 1.08
	stored := spec
	stored.Size = layout.Footprint(spec.Size)
	nodes := make([]int, len(a.nodes))
	for i := range nodes {
		nodes[i] = i
	}
	simulated := labtest.Must(sim.Run(t.Context(), a.paths, sim.FromWorkload(stored, nodes, 1), sim.Settings{
		Strategy: sim.Strategy(solver.Auto), Direct: true, Objective: solver.SaveTraffic,
		TransitCost: &live.TransitCost, Period: spec.Span / viewerPlans, Memory: 1,
	}))
	cost := (framing*simulated.InternalTraffic + live.TransitCost*simulated.TransitTraffic) *
		float64(spec.Size) / float64(stored.Size)
	for name, x := range map[string]struct{ live, simulated, whole float64 }{
		"cost":           {live.Cost(live.TransitCost), cost, cost},
		"hits":           {float64(live.LocalHits + live.RemoteHits), simulated.LocalHits + simulated.RemoteHits, 0},
		"local hits":     {float64(live.LocalHits), simulated.LocalHits, simulated.Requests},
		"steered hits":   {float64(live.SteeredHits), simulated.SteeredHits, simulated.Requests},
		"origin fetches": {float64(live.OriginFetches), simulated.OriginFetches, simulated.Requests},
	} {
		if x.whole == 0 {
			x.whole = x.live
		}
		difference := (x.simulated - x.live) / x.whole
		t.Logf("%s: %.0f live, %.0f simulated (%+.1f%%)", name, x.live, x.simulated, 100*difference)
		if math.Abs(difference) > 0.05 {
			t.Errorf("%s differs by more than 5%%", name)
		}
	}
}

func TestViewersFollowATitleOnEachBackEnd(t *testing.T) {
	for _, backend := range []string{"xdp", "bmv2"} {
		t.Run(backend, func(t *testing.T) {
			testenv.Root(t)
			if backend == "bmv2" {
				needMininet(t)
			}
			followTitle(t, backend)
		})
	}
}

// titleRig is three nodes with one title, whose viewers the test sends itself.
type titleRig struct {
	*audience
	t        testing.TB
	switches switchReaders
}

func newTitleRig(t testing.TB, c Config, title string) *titleRig {
	c.Topology, c.Capacity = line(), units.Size{Value: 64e6}
	if err := c.setDefaults(); err != nil {
		t.Fatal(err)
	}
	a := labtest.Must(newAudience(t.Context(), &c, labtest.Must(workload.Parse(title))))
	t.Cleanup(a.close)
	a.cache = func(at *node, c *cache.Config) {
		listenForViewers(at, c)
		c.Token = purgeToken
	}
	if err := a.cooperate(t.Context()); err != nil {
		t.Fatal(err)
	}
	return &titleRig{a, t, labtest.Must(a.readSwitches(t.Context()))}
}

const purgeToken = "only-for-this-test-0123456789abcdef"

// view watches a title from a node, and returns the stage that has decided it.
func (r *titleRig) view(title, from int) (c Counts) {
	r.t.Helper()
	var t viewTally
	view := workload.View{Node: from, Title: title, Segments: r.spec.Segments}
	r.watchSteered(r.t.Context(), view, r.switches[from], &t)
	if t.first != nil {
		r.t.Fatal(t.first)
	}
	t.addTo(&c)
	return c
}

func (r *titleRig) address(title int) netip.Addr {
	located, _ := r.nodes[0].cache.Locate(urlOf(r.segment(workload.View{Title: title}, 0)))
	return located
}

// await returns once a node's switch decides so for a title.
func (r *titleRig) await(title, from int, stage steer.Counter, to address.Node) {
	r.t.Helper()
	content, _ := site.Split(r.address(title))
	testenv.EventuallyNil(r.t, func() error {
		d := r.switches[from].decide(r.t.Context(), content)
		if d.Stage != stage || d.Node != to {
			return fmt.Errorf("switch %d decides %+v, want %s to node %d", from+1, d, stage, to)
		}
		return nil
	})
}

// purge removes a title from every node.
func (r *titleRig) purge(title int) {
	r.t.Helper()
	server := httptest.NewServer(r.nodes[0].cache)
	defer server.Close()
	prefix := strings.TrimSuffix(urlOf(r.segment(workload.View{Title: title}, 0)), "0")
	if _, err := peers.RequestPurge(r.t.Context(), server.URL, purgeToken, prefix, true); err != nil {
		r.t.Fatal(err)
	}
}

func followTitle(t *testing.T, backend string) {
	const segments = 4
	r := newTitleRig(t, Config{Backend: backend}, "titles:contents=2,segments=4")
	if c := r.view(0, 2); c.RequestsByStage["partition"] != segments || c.CachesCrossed != 1 {
		t.Errorf("the first viewer did not stay with its own node: %+v", c)
	}
	r.await(0, 0, steer.Content, 3)
	if c := r.view(0, 0); c.SteeredHits != segments || c.RequestsByStage["content"] != segments {
		t.Errorf("the second viewer did not go straight to the keeper: %+v", c)
	}
	// Its node has room, so a copy there is now worth keeping, and the next viewer fills it.
	r.await(0, 0, steer.Partition, 1)
	if c := r.view(0, 0); c.CachesCrossed != 2 || r.view(0, 0).CachesCrossed != 1 {
		t.Errorf("the third viewer did not fill a copy at its own node: %+v", c)
	}
	if sent := r.origin.SentBytes(); sent != segments*r.spec.Size {
		t.Errorf("the origin has sent %d bytes", sent)
	}
	r.purge(0)
	r.await(0, 1, steer.Partition, 2)

	// Without a controller the entry outlives its copy, which costs a detour and no request.
	r.view(1, 2)
	r.await(1, 0, steer.Content, 3)
	r.stopController()
	r.purge(1)
	if c := r.view(1, 0); c.RequestsByStage["content"] != segments || c.SteeredHits != 0 {
		t.Errorf("the stale entry was not followed: %+v", c)
	}
}

// BenchmarkEntryDelay gives the time from a title's first view to the entry at another switch, and
// from its purge to the entry's removal. Each is the slowest of all rounds.
func BenchmarkEntryDelay(b *testing.B) {
	testenv.Root(b)
	r := newTitleRig(b, Config{}, "titles:contents=1,segments=2,size=100KB")
	var appears, goes time.Duration
	for title := 0; b.Loop(); title++ {
		start := time.Now()
		r.view(title, 2)
		r.await(title, 0, steer.Content, 3)
		appears = max(appears, time.Since(start))
		start = time.Now()
		r.purge(title)
		r.await(title, 0, steer.Partition, 1)
		goes = max(goes, time.Since(start))
	}
	b.ReportMetric(appears.Seconds()*1000, "ms-to-appear")
	b.ReportMetric(goes.Seconds()*1000, "ms-to-go")
}
