package reproduce

import (
	"context"
	"fmt"
	"math"
	"time"

	"huecache/internal/inputs/workload"
	"huecache/internal/simulator/report"
	"huecache/internal/simulator/sim"
	"huecache/solver"
)

// The color paper's settings. Nodes 37 and 21 are Tokyo and Osaka.
var (
	colorWorkload = workload.Spec{
		Shape: workload.Gamma, K: 0.475, Theta: 170.6067, Contents: 1000, Requests: 2_000_000, Rate: 100, Size: 1,
	}
	oneOrigin  = []string{"37"}
	twoOrigins = []string{"21", "37"}
)

const colorCapacity = 100

// colorTable2 holds the separator ranks for k = 0.1 to 0.9, as printed.
var colorTable2 = [][]int{
	{38, 43, 58, 265}, {34, 39, 54, 277}, {30, 34, 55, 285}, {24, 28, 49, 303}, {21, 22, 43, 318},
	{15, 15, 42, 332}, {10, 11, 32, 351}, {4, 5, 26, 369}, {0, 0, 10, 392},
}

// scheme is a bar of the paper's charts.
type scheme struct {
	name     string
	strategy solver.Strategy
	colors   int
	onPath   bool
}

var (
	lfu        = scheme{"LFU", solver.LG, 0, false}
	hbr4       = scheme{"hash mod 4", solver.HBR, 4, false}
	path4      = scheme{"4 colors, on path", solver.Color, 4, true}
	pathGA     = scheme{"GA, on path", solver.GA, 0, true}
	pathAuto   = scheme{"auto, on path", solver.Auto, 0, true}
	nearest4   = scheme{"4 colors", solver.Color, 4, false}
	nearest8   = scheme{"8 colors", solver.Color, 8, false}
	nearest16  = scheme{"16 colors", solver.Color, 16, false}
	nearestGA  = scheme{"GA", solver.GA, 0, false}
	nearestAny = scheme{"auto", solver.Auto, 0, false}
)

type colorBench struct {
	Inputs
	*Result
	source *sim.Source
}

func colorTags(ctx context.Context, in Inputs, r *Result) error {
	if n := len(in.Topology.Nodes); n != 55 {
		return fmt.Errorf("the topology has %d nodes; pass the paper's 55-node network, with its nodes named 1 to 55",
			n)
	}
	b := colorBench{in, r, sim.FromWorkload(colorWorkload, indexes(0, 55), 1)}
	experiments := []func(context.Context) error{b.separators, b.routing, b.hybrid, b.increase, b.capacity, b.origins}
	for i, experiment := range experiments {
		in.Progress(float64(i) / float64(len(experiments)))
		if err := experiment(ctx); err != nil {
			return err
		}
	}
	r.note("Traffic is that of filled caches under the stated distribution, as a share of no caches. " +
		"Only the experiments with new contents replay requests.")
	r.note("The paper colors its servers by a method from another paper, and its map is a picture. " +
		"The coloring here is huecache's, so ranks and savings differ.")
	r.note("Table 2 prints each non-zero rank one higher than the last rank of its class; differences allow for that.")
	r.note("The paper does not say how popular its five new contents are, or give modified LRU's jump. " +
		"Here they take the top five ranks, and the jump is half of the area.")
	r.note("With new contents, the paper asks every cache on the path. A live request is tunnelled past them, so " +
		"only its own node's modified LRU helps: those are the rows marked as live.")
	return nil
}

func (b colorBench) problem(capacity float64, origins []string) (*solver.Problem, error) {
	network, err := b.Topology.Network(capacity, 0, origins)
	if err != nil {
		return nil, err
	}
	p := b.source.Problem(network, b.Topology.MissDelay(network))
	p.Objective = solver.SaveTraffic
	return p, nil
}

type timedScore struct {
	*solver.Score
	took    time.Duration
	holders [][]int
}

func (b colorBench) score(
	ctx context.Context, capacity float64, origins []string, schemes ...scheme,
) (map[scheme]timedScore, error) {
	scores := map[scheme]timedScore{}
	for _, s := range schemes {
		p, err := b.problem(capacity, origins)
		if err != nil {
			return nil, err
		}
		options := solver.Options{Colors: s.colors, OnPath: s.onPath, Seed: 1, Effort: b.effort()}
		if s.onPath && s.strategy != solver.Color {
			p.MaxStretch = new(0.0)
		}
		start := time.Now()
		plan, score, err := solve(ctx, p, s.strategy, options)
		if err != nil {
			return nil, err
		}
		scores[s] = timedScore{score, time.Since(start), plan.Holders}
	}
	return scores, nil
}

func (b colorBench) separators(ctx context.Context) error {
	p, err := b.problem(colorCapacity, oneOrigin)
	if err != nil {
		return err
	}
	plan, err := solver.Solve(ctx, p, solver.Color, solver.Options{Colors: 4, SkipBound: true})
	if err != nil {
		return err
	}
	b.ranks("Table 1: separator ranks, k=0.475", []int{22, 26, 47, 305}, plan.Separators, 0)
	table, err := solver.NewGammaTable(ctx, p, colorWorkload.Theta, solver.Options{Colors: 4})
	if err != nil {
		return err
	}
	for i, row := range table.Rows {
		b.ranks(fmt.Sprintf("Table 2: separator ranks, k=%g", row.K), colorTable2[i], row.Separators, 1)
	}
	return nil
}

func (b colorBench) ranks(name string, paper, ours []int, offset int) {
	worst := 0.0
	for i, rank := range paper {
		worst = max(worst, math.Abs(float64(max(0, rank-offset)-ours[i])))
	}
	b.text(name, fmt.Sprint(paper), fmt.Sprint(ours), fmt.Sprintf("at most %g", worst))
}

func (b colorBench) routing(ctx context.Context) error {
	schemes := []scheme{
		lfu, hbr4, {"hash mod 10", solver.HBR, 10, false}, path4, {"8 colors, on path", solver.Color, 8, true},
		{"16 colors, on path", solver.Color, 16, true}, pathGA, pathAuto, nearest4, nearest8,
		nearest16, nearestGA, nearestAny,
	}
	s, err := b.score(ctx, colorCapacity, oneOrigin, schemes...)
	if err != nil {
		return err
	}
	chart := report.Chart{Title: "Traffic by caching and routing", Bars: true}
	for _, x := range schemes {
		chart.Labels = append(chart.Labels, x.name)
		chart.Add("traffic", &s[x].NormalizedTraffic, 0)
	}
	b.Charts = append(b.Charts, chart)
	b.copies(s)
	saving := func(x, against scheme) float64 { return 1 - s[x].NormalizedTraffic/s[against].NormalizedTraffic }
	b.compare("saving: 4 colors to the nearest, against on path", 0.232, saving(nearest4, path4))
	b.compare("saving: 8 colors to the nearest, against 4 on path", 0.319, saving(nearest8, path4))
	b.compare("saving: 8 colors to the nearest, against hash mod 4", 0.414, saving(nearest8, hbr4))
	b.share("saving: auto, against 4 colors on path", saving(nearestAny, path4))
	b.share("saving: auto, against hash mod 4", saving(nearestAny, hbr4))
	b.text("saving: 4 colors on path, against LFU", "almost half", percent(saving(path4, lfu)), "")
	b.compare("hit ratio by which GA beats 4 colors, on path", 0.023, s[pathGA].TrafficRatio-s[path4].TrafficRatio)
	b.share("hit ratio by which auto beats 4 colors, on path", s[pathAuto].TrafficRatio-s[path4].TrafficRatio)
	for _, x := range []struct {
		scheme
		paper string
	}{{nearest4, "2m2s"}, {nearest8, "4m1s"}, {nearest16, "16m2s"}, {nearestGA, "763m35s"}, {nearestAny, ""}} {
		b.text("Table 7: time to plan, "+x.name, x.paper, rounded(s[x.scheme].took), "")
	}
	return nil
}

func rounded(d time.Duration) string {
	if d < 10*time.Millisecond {
		return d.Round(100 * time.Microsecond).String()
	}
	return d.Round(time.Millisecond).String()
}

// copies is Figure 8.
func (b colorBench) copies(s map[scheme]timedScore) {
	chart := report.Chart{Title: "Copies by popularity", Axis: "rank"}
	for _, rank := range []int{1, 10, 20, 30, 50, 100, 200, 300, 500} {
		chart.Labels = append(chart.Labels, fmt.Sprint(rank))
		for _, x := range []scheme{nearest4, nearest8, nearest16, nearestGA, nearestAny} {
			chart.Add(x.name, new(float64(len(s[x].holders[rank-1]))), 0)
		}
	}
	b.Charts = append(b.Charts, chart)
	fromGA := func(x scheme) (sum float64) {
		for k, holders := range s[x].holders {
			sum += math.Abs(float64(len(holders) - len(s[nearestGA].holders[k])))
		}
		return sum
	}
	b.claim("Figure 8: the copies of 16 colors are nearer to GA's than those of 4",
		fromGA(nearest16) < fromGA(nearest4))
}

func (b colorBench) capacity(ctx context.Context) error {
	chart := report.Chart{Title: "Traffic by capacity", Axis: "capacity, share of all contents"}
	schemes := []scheme{lfu, nearest4, nearest8, nearest16, nearestGA, nearestAny}
	var gaps []float64
	for _, capacity := range ends(b.Inputs, []float64{10, 50, 100, 200, 300, 400}) {
		s, err := b.score(ctx, capacity, oneOrigin, schemes...)
		if err != nil {
			return err
		}
		chart.Labels = append(chart.Labels, fmt.Sprintf("%g%%", capacity/10))
		for _, x := range schemes {
			chart.Add(x.name, &s[x].NormalizedTraffic, 0)
		}
		gaps = append(gaps, math.Abs(s[nearest4].NormalizedTraffic-s[nearestGA].NormalizedTraffic))
	}
	b.Charts = append(b.Charts, chart)
	b.claim("4 colors come closer to GA as capacity grows", gaps[len(gaps)-1] < gaps[0])
	return nil
}

func (b colorBench) origins(ctx context.Context) error {
	schemes := []scheme{lfu, nearest4, nearestAny}
	one, err := b.score(ctx, colorCapacity, oneOrigin, schemes...)
	if err != nil {
		return err
	}
	two, err := b.score(ctx, colorCapacity, twoOrigins, schemes...)
	if err != nil {
		return err
	}
	for _, x := range schemes {
		b.share("internal traffic saved by a second origin: "+x.name, 1-two[x].Internal/one[x].Internal)
	}
	beats := func(s map[scheme]timedScore) bool {
		return s[nearest4].Internal < s[lfu].Internal && s[nearest4].Transit < s[lfu].Transit
	}
	b.claim("4 colors beat LFU inside and in transit, with one origin and two", beats(one) && beats(two))
	return nil
}
