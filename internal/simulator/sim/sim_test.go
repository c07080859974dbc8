package sim

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"huecache/internal/inputs/trace"
	"huecache/internal/inputs/workload"
	"huecache/internal/policy/evict"
	"huecache/solver"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// chain links nodes 1 ms apart, with the origin behind node 0.
func chain(capacities ...float64) *solver.Network {
	var nodes []solver.Node
	var links []solver.Link
	for i, capacity := range capacities {
		nodes = append(nodes, solver.Node{Name: fmt.Sprint("n", i), Capacity: capacity, Egress: i == 0})
		if i > 0 {
			links = append(links, solver.Link{A: i - 1, B: i, Delay: 1})
		}
	}
	return must(solver.NewNetwork(nodes, links))
}

func generated(spec string, nodes int) *Source {
	all := make([]int, nodes)
	for i := range all {
		all[i] = i
	}
	return FromWorkload(must(workload.Parse(spec)), all, 1)
}

// script makes one request a second. Each is a node's digit and an object's
// letter, and every object has size 10.
func script(requests string) *Source {
	words := strings.Fields(requests)
	s := &Source{Requests: int64(len(words)), Span: time.Duration(len(words)) * time.Second}
	var contents []solver.Content
	for k := range int32(4) {
		s.objects, contents = append(s.objects, object{10, k}), append(contents,
			solver.Content{Name: string('a' + k), Size: 10})
	}
	s.contents = func() []solver.Content { return contents }
	s.replay = func(visit func(trace.Request) error) error {
		for i, w := range words {
			if err := visit(trace.Request{Time: time.Duration(i) * time.Second,
				Node: int32(w[0] - '0'), Object: int32(w[1] - 'a')}); err != nil {
				return err
			}
		}
		return nil
	}
	return s
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got-want) <= tolerance) {
		t.Errorf("%s is %v, want %v ± %v", what, got, want, tolerance)
	}
}

func TestLRUAgreesWithChesApproximation(t *testing.T) {
	for _, alpha := range []float64{0.6, 0.9, 1.2} {
		for _, capacity := range []float64{50, 400} {
			spec := fmt.Sprintf("zipf:alpha=%v,contents=2000,requests=200000", alpha)
			shares := must(workload.Parse(spec)).Shares()
			var hits float64
			for low, high := 0.0, 1e7; high-low > 1e-3; {
				characteristic, held := (low+high)/2, 0.0
				hits = 0
				for _, p := range shares {
					present := 1 - math.Exp(-p*characteristic)
					held, hits = held+present, hits+p*present
				}
				if held < capacity {
					low = characteristic
				} else {
					high = characteristic
				}
			}
			got := must(Run(t.Context(), chain(capacity), generated(spec, 1), Settings{Strategy: LRU, Warmup: 0.1}))
			near(t, fmt.Sprint(spec, " in ", capacity), got.HitRatio, hits, 0.005)
		}
	}
}

func TestStrategiesWithoutAPlan(t *testing.T) {
	// Local, remote and origin counts, and internal traffic.
	for strategy, want := range map[Strategy][4]float64{
		None: {0, 0, 5, 80}, LRU: {1, 0, 4, 60}, LFU: {1, 0, 4, 60}, LRUPath: {2, 1, 2, 40},
		LFUPath: {2, 1, 2, 40}, NRR: {1, 2, 2, 50},
	} {
		r := must(Run(t.Context(), chain(20, 20, 20), script("2a 2a 1a 1b 2b"),
			Settings{Strategy: strategy, OriginDelay: 30}))
		if got := [4]float64{r.LocalHits, r.RemoteHits, r.OriginFetches, r.InternalTraffic}; got != want {
			t.Errorf("%s: got %v, want %v", strategy, got, want)
		}
	}
}

func TestFiguresOfAGivenPlan(t *testing.T) {
	plan := &solver.Plan{Holders: [][]int{{2}, nil, nil, nil}}
	r := must(Run(t.Context(), chain(0, 0, 10), script("1a 1a 2a 1b"),
		Settings{Strategy: "auto", Plan: plan, OriginDelay: 30}))
	want := Figures{
		NormalizedTraffic: 70.0 / 90, HitRatio: 0.5, ByteHitRatio: 0.5, Requests: 4,
		LocalHits: 1, RemoteHits: 1, OriginFetches: 2,
		Bytes: 40, InternalTraffic: 50, TransitTraffic: 20, FillTraffic: 10, MaxLinkLoad: 20, MaxCacheLoad: 30,
		MeanDelayMS: 62.0 / 4, P95DelayMS: 31, P99DelayMS: 31, MeanStretchMS: 1, MaxStretchMS: 2, Copies: 1, Plans: 1,
		StoredTraffic: 10,
	}
	if r.Figures != want {
		t.Errorf("got  %+v\nwant %+v", r.Figures, want)
	}
	if want := []LinkLoad{{"n0", "n1", 20, 0}, {"n1", "n2", 10, 20}}; !slices.Equal(r.Links, want) {
		t.Errorf("links: got %v, want %v", r.Links, want)
	}
}

func TestFilledCachesAgreeWithTheEvaluator(t *testing.T) {
	network, source := chain(20, 20, 20, 20, 20, 20), generated("zipf:alpha=0.9,contents=300,requests=300000", 6)
	problem := &solver.Problem{
		Network: network, Contents: source.contents(), Demand: source.stated(), Objective: solver.SaveTraffic,
	}
	for _, strategy := range []solver.Strategy{solver.Auto, solver.Color} {
		plan := must(solver.Solve(t.Context(), problem, strategy, solver.Options{}))
		score := must(solver.Evaluate(problem, plan))
		r := must(Run(t.Context(), network, source,
			Settings{Strategy: Strategy(strategy), Objective: solver.SaveTraffic, Plan: plan, Warmup: 0.1,
				Cache: evict.Config{Policy: evict.Placed}}))
		near(t, string(strategy)+" traffic", r.NormalizedTraffic, score.NormalizedTraffic, 0.005)
		near(t, string(strategy)+" byte hits", r.ByteHitRatio, score.TrafficRatio, 0.005)
	}
}

func TestPlansDoNotSeeTheFuture(t *testing.T) {
	settings := Settings{Strategy: "lgg", Fill: Eager, Period: 2 * time.Second, Memory: 1, OriginDelay: 30}
	r := must(Run(t.Context(), chain(40, 40), script("0a 1a 0b 1b 0c 1c 0d 1d"), settings))
	// Each object is asked for only within one period, so no plan can help.
	if r.OriginFetches != 8 || r.Plans != 3 {
		t.Errorf("%v origin fetches under %v plans, want 8 under 3", r.OriginFetches, r.Plans)
	}
}

func TestRelocationCountsAsTraffic(t *testing.T) {
	for fill, want := range map[Fill][3]float64{OnDemand: {50, 40, 20}, Eager: {40, 40, 20}} {
		var moves [][3]int
		settings := Settings{
			Strategy: "auto", Fill: fill, PlacedOnly: true, Period: 3 * time.Second, MaxCopies: 1, OriginDelay: 30,
			Moved: func(m Move) { moves = append(moves, [3]int{m.From, m.To, len(m.Askers)}) },
		}
		r := must(Run(t.Context(), chain(10, 10), script("0a 0a 0a 1a 1a 1a 1a"), settings))
		if got := [3]float64{r.TransitTraffic, r.InternalTraffic, r.FillTraffic}; got != want || r.Relocations != 1 {
			t.Errorf("%s: transit, internal and fills are %v after %v relocations, want %v after 1",
				fill, got, r.Relocations, want)
		}
		if !slices.Equal(moves, [][3]int{{0, 1, 1}}) {
			t.Errorf("%s: moves %v", fill, moves)
		}
	}
}

func TestReplanningFollowsChange(t *testing.T) {
	network := chain(10, 10, 10, 10)
	simulate := func(spec string, s Settings) *Result {
		s.Strategy, s.OriginDelay, s.Memory = "color", 30, 0.5
		return must(Run(t.Context(), network, generated("zipf:alpha=1,contents=200,requests=40000,"+spec, 4), s))
	}
	never := simulate("new=5", Settings{Period: time.Hour})
	for name, s := range map[string]Settings{
		"a period":       {Period: 20 * time.Second},
		"flash crowds":   {Period: 10 * time.Minute, Crowd: 200},
		"a hybrid cache": {Period: time.Hour, Cache: evict.Config{Policy: evict.Hybrid, Split: 0.3}},
	} {
		if r := simulate("new=5", s); r.Timeline[45] < never.Timeline[45]+0.05 {
			t.Errorf("with %s the late hit ratio is %v, against %v with nothing",
				name, r.Timeline[45], never.Timeline[45])
		}
	}
	adaptive := Settings{Period: 20 * time.Second, Adaptive: true}
	if calm, wild := simulate("", adaptive).Plans, simulate("drift=300", adaptive).Plans; calm >= 20 || wild <= 20 {
		t.Errorf("an adaptive period made %v plans when calm and %v under drift; a fixed one makes 20", calm, wild)
	}
}

func TestShortestPathMakesNoDetour(t *testing.T) {
	for _, strategy := range []Strategy{"auto", "color"} {
		for routing, detours := range map[Routing]bool{Nearest: true, ShortestPath: false} {
			r := must(Run(t.Context(), chain(5, 5, 5, 5), generated("zipf:requests=2000", 4),
				Settings{Strategy: strategy, Routing: routing, OriginDelay: 30}))
			if r.MaxStretchMS > 0 != detours {
				t.Errorf("%s, %s: worst stretch %v", strategy, routing, r.MaxStretchMS)
			}
		}
	}
}

func TestLogWithoutTimeIsReplanned(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	if err := os.WriteFile(path, []byte(strings.Repeat("0 a 10\n0 b 30\n", 20)), 0o600); err != nil {
		t.Fatal(err)
	}
	log := must(trace.Read(t.Context(), []trace.Source{{Path: path}},
		trace.Options{Nodes: []string{"n0"}, Replay: true}))
	defer log.Close()
	r := must(Run(t.Context(), chain(40), FromLog(log),
		Settings{Strategy: "auto", OriginDelay: 30, Period: 10 * time.Second}))
	if r.Plans != 3 || r.OriginFetches != 2 || r.ByteHitRatio != 0.95 {
		t.Errorf("got %+v", r.Figures)
	}
}

func TestRunStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	_, err := Run(ctx, chain(10), generated("zipf:requests=1e10", 1),
		Settings{Strategy: LRU, Progress: func(int64) { cancel() }})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestMetricsListEveryFigure(t *testing.T) {
	var f Figures
	v := reflect.ValueOf(&f).Elem()
	if len(Metrics) != v.NumField() {
		t.Fatalf("%d metrics for %d figures", len(Metrics), v.NumField())
	}
	for i, m := range Metrics {
		if m.In(&f) != v.Field(i).Addr().Interface() || m.Key != v.Type().Field(i).Tag.Get("json") {
			t.Errorf("metric %s is not field %s", m.Key, v.Type().Field(i).Name)
		}
	}
}

func BenchmarkRun(b *testing.B) {
	for _, contents := range []int{10_000, 1_000_000} {
		network := chain(slices.Repeat([]float64{float64(contents / 100)}, 16)...)
		for _, strategy := range []Strategy{LRU, LFU, NRR, "color"} {
			b.Run(fmt.Sprint(strategy, "/", contents), func(b *testing.B) {
				source := generated(fmt.Sprint("zipf:alpha=0.8,requests=1e7,contents=", contents), 16)
				for b.Loop() {
					must(Run(b.Context(), network, source, Settings{Strategy: strategy, OriginDelay: 30}))
				}
				b.ReportMetric(float64(source.Requests)*float64(b.N)/b.Elapsed().Seconds(), "requests/s")
			})
		}
	}
}
