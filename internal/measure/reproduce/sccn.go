package reproduce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"

	"huecache/internal/inputs/topology"
	"huecache/internal/inputs/workload"
	"huecache/internal/simulator/report"
	"huecache/solver"
)

// The paper's two networks are pictures. These have the nodes, links, radius,
// diameter and delays of its Table 2.
func hierarchy() *topology.Topology {
	var links []topology.Link
	for core := range 4 {
		for _, other := range append(indexes(core+1, 4), indexes(4+3*core, 7+3*core)...) {
			links = append(links, topology.Link{A: core, B: other, DelayMS: 1})
		}
	}
	return graph(16, links)
}

func backbone() *topology.Topology {
	pairs := [][2]int{{0, 8}, {1, 10}, {4, 11}, {6, 13}}
	for i := range 7 {
		pairs = append(pairs, [2]int{i, i + 1}, [2]int{i + 8, i + 9})
	}
	var links []topology.Link
	for _, pair := range pairs {
		links = append(links, topology.Link{A: pair[0], B: pair[1], DelayMS: 2})
	}
	return graph(16, links)
}

var sccnSizes = []float64{1, 5, 10, 20}

// instance describes a generated problem.
type instance struct {
	contents                         int
	capacity, rho, skew, originDelay float64
	// unit multiplies the paper's sizes; see calibrate.
	unit float64
}

// problem draws the paper's four sizes, its normal origin delays with a variance
// of 5, and how busy each node is.
func (x instance) problem(t *topology.Topology, seed uint64) (*solver.Problem, error) {
	network, err := t.Network(x.capacity, 0, nil)
	if err != nil {
		return nil, err
	}
	p := &solver.Problem{Network: network}
	rng := rand.New(rand.NewPCG(seed, 0))
	busy := make([]float64, len(t.Nodes))
	for i := range busy {
		busy[i] = 4000 * (0.5 + rng.Float64())
	}
	for k, share := range (workload.Spec{Shape: workload.Zipf, Alpha: x.skew, Contents: x.contents}).Shares() {
		p.Contents = append(p.Contents, solver.Content{
			Name: fmt.Sprint(k), Size: x.unit * sccnSizes[rng.IntN(len(sccnSizes))],
			OriginDelay: max(0, x.originDelay+math.Sqrt(5)*rng.NormFloat64()),
		})
		for i := range busy {
			p.Demand = append(p.Demand,
				solver.Demand{Node: int32(i), Content: int32(k), Requests: busy[i] * share * (0.5 + rng.Float64())})
		}
	}
	if x.rho < 1 {
		p.MaxTransit = new(x.rho * p.Traffic())
	}
	return p, nil
}

// bound stands among the strategies for the linear relaxation's optimum (RB).
const bound solver.Strategy = "RB"

type sccnScore struct {
	acceleration, traffic float64
	took                  time.Duration
	holders               [][]int
	cumulative            []float64
}

// sccnPoint holds each strategy's scores on the seeds for which it found a plan.
type sccnPoint map[solver.Strategy][]sccnScore

func (p sccnPoint) mean(s solver.Strategy, of func(sccnScore) float64) (mean *float64, deviation float64) {
	var values []float64
	for _, score := range p[s] {
		values = append(values, of(score))
	}
	if len(values) > 1 {
		deviation = stat.StdDev(values, nil)
	} else if len(values) == 0 {
		return nil, 0
	}
	return new(stat.Mean(values, nil)), deviation
}

func acceleration(s sccnScore) float64 { return s.acceleration }

func trafficRatio(s sccnScore) float64 { return s.traffic }

// sccnCharts is nine from the sweeps on each network, and Figures 5, 7 and 12.
const sccnCharts = 22

type sccnBench struct {
	Inputs
	*Result
	strategies []solver.Strategy
	base       instance
}

func sccn(ctx context.Context, in Inputs, r *Result) error {
	b := sccnBench{in, r, []solver.Strategy{solver.RA, solver.HA, solver.LG, solver.LGG, solver.Auto},
		instance{contents: 200, capacity: 120, rho: 1, skew: 1}}
	if in.LP == nil {
		b.strategies = b.strategies[1:]
		r.note("RA and RB are left out: no LP solver is installed. Install coinor-clp.")
	}
	if err := b.calibrate(ctx); err != nil {
		return err
	}
	// RA takes seconds for each point, so a quick run has it for the backbone's headline only.
	swept := b
	if in.Quick {
		swept.strategies = slices.DeleteFunc(slices.Clone(b.strategies), solver.Strategy.NeedsLP)
	}
	for _, shape := range []struct {
		name string
		*topology.Topology
	}{{"hierarchy", hierarchy()}, {"backbone", backbone()}} {
		b := b
		if shape.name != "backbone" {
			b = swept
		}
		base, err := b.measure(ctx, shape.Topology, b.base)
		if err != nil {
			return err
		}
		b.headline(shape.name, base)
		if err := swept.sweeps(ctx, shape.name, shape.Topology, base); err != nil {
			return err
		}
	}
	if err := b.videos(ctx); err != nil {
		return err
	}
	r.note(fmt.Sprintf("The campus trace is not public. In its place stand generated instances, %d for each point: "+
		"200 contents, each of the paper's four sizes equally likely, "+
		"and Zipf demand that varies by half from node to node.", in.Seeds))
	r.note("The paper gives neither its mix of sizes nor its origin delay. The sizes get the least whole factor at " +
		"which Figure 6's largest caches cannot hold everything. The delay is the longest at which most instances " +
		"show Figure 5: ha places duplicates, and some copies of lgg slow their clients. " +
		"These rules were chosen with the 64% and 69% in view; the charts show how much hangs on them.")
	r.note("The paper's ρ is a share of the access link's capacity, which it does not give, and ours of the demand.")
	r.note("The paper does not say to which network its 64% and 69% belong. " +
		"A gap in a chart is a ρ that the strategy cannot meet.")
	return b.latency(ctx)
}

func (b sccnBench) measure(ctx context.Context, t *topology.Topology, x instance) (sccnPoint, error) {
	seeds := make([]sccnPoint, b.Seeds)
	err := parallel(ctx, len(seeds), func(ctx context.Context, seed int) error {
		p, err := x.problem(t, uint64(seed+1))
		if err != nil {
			return err
		}
		seeds[seed] = sccnPoint{}
		for _, s := range b.strategies {
			if err := b.score(ctx, p, s, seeds[seed]); err != nil {
				return err
			}
		}
		return nil
	})
	point := sccnPoint{}
	for _, seed := range seeds {
		for s, scores := range seed {
			point[s] = append(point[s], scores...)
		}
	}
	return point, err
}

func (b sccnBench) score(ctx context.Context, p *solver.Problem, s solver.Strategy, into sccnPoint) error {
	start := time.Now()
	plan, err := solver.Solve(ctx, p, s,
		solver.Options{LP: b.LP, Seed: 1, SkipBound: s != solver.RA, Effort: b.effort()})
	took := time.Since(start)
	if _, infeasible := errors.AsType[*solver.InfeasibleError](err); infeasible {
		return nil
	} else if err != nil {
		return err
	}
	if s == solver.LGG {
		sendAllToTheCopy(p, plan)
	}
	score, err := solver.Evaluate(p, plan)
	if err != nil {
		return err
	}
	sums, err := cumulative(p, plan)
	if err != nil {
		return err
	}
	into[s] = []sccnScore{{score.AccelerationRatio, score.TrafficRatio, took, plan.Holders, sums}}
	if s == solver.RA {
		into[bound] = []sccnScore{{acceleration: score.AccelerationRatio * plan.UpperBound / score.Utility}}
	}
	return nil
}

// sendAllToTheCopy routes as the paper's LGG does, even where the origin is nearer.
func sendAllToTheCopy(p *solver.Problem, plan *solver.Plan) {
	plan.Detours = map[solver.Request]int{}
	for _, d := range p.Demand {
		if holders := plan.Holders[d.Content]; len(holders) > 0 {
			plan.Detours[solver.Request{Node: int(d.Node), Content: int(d.Content)}] = holders[0]
		}
	}
}

// haLeads reports whether HA accelerates more than both LG and LGG.
func (p sccnPoint) haLeads() bool {
	of := func(s solver.Strategy) float64 {
		mean, _ := p.mean(s, acceleration)
		return *cmp.Or(mean, new(0.0))
	}
	return of(solver.HA) > max(of(solver.LG), of(solver.LGG))
}

func (b sccnBench) headline(shape string, point sccnPoint) {
	paper := map[solver.Strategy]float64{solver.RA: 0.69, solver.HA: 0.64}
	ours := map[solver.Strategy]float64{}
	for _, s := range append([]solver.Strategy{bound}, b.strategies...) {
		mean, _ := point.mean(s, acceleration)
		if mean == nil {
			continue
		}
		ours[s] = *mean
		if paper[s] > 0 {
			b.compare(fmt.Sprintf("%s: acceleration of %s", shape, s), paper[s], *mean)
		} else {
			b.share(fmt.Sprintf("%s: acceleration of %s", shape, s), *mean)
		}
	}
	b.claim(shape+": ha beats lg and lgg", point.haLeads())
	if shape != "backbone" {
		copies, _ := point.mean(solver.HA, duplicates)
		b.claim(shape+": ha places duplicates", copies != nil && *copies > 0)
		return
	}
	if b.LP != nil {
		ra, _ := point.mean(solver.RA, trafficRatio)
		ha, _ := point.mean(solver.HA, trafficRatio)
		b.claim("Figure 6: ra accelerates more than ha, and saves less traffic",
			ours[solver.RA] > ours[solver.HA] && *ra < *ha)
	}
	times := map[solver.Strategy]string{solver.RA: "1.2 h", solver.HA: "1.9 s", solver.LG: "0.8 s", solver.LGG: "0.8 s"}
	for _, s := range b.strategies {
		mean, _ := point.mean(s, func(s sccnScore) float64 { return float64(s.took) })
		b.text(fmt.Sprintf("Table 4: time to plan, %s", s), times[s], rounded(time.Duration(*mean)), "")
	}
	b.copies(point)
}

func (b sccnBench) sweeps(ctx context.Context, shape string, t *topology.Topology, base sccnPoint) error {
	for _, sweep := range []struct {
		axis   string
		values []float64
		set    func(*instance, float64)
	}{
		{"capacity", []float64{40, 80, 120, largestCapacity}, func(x *instance, v float64) { x.capacity = v }},
		{"rho", []float64{0.2, 0.25, 0.3, 0.46}, func(x *instance, v float64) { x.capacity, x.rho = 100, v }},
		{"skew", []float64{0.2, 0.6, 1, 1.4, 1.8}, func(x *instance, v float64) { x.skew = v }},
		{"origin delay", []float64{5, 10, 20, 30}, func(x *instance, v float64) { x.originDelay = v }},
	} {
		faster := report.Chart{Title: fmt.Sprintf("%s: acceleration by %s", shape, sweep.axis), Axis: sweep.axis}
		saved := report.Chart{Title: fmt.Sprintf("%s: traffic ratio by %s", shape, sweep.axis), Axis: sweep.axis}
		values := ends(b.Inputs, sweep.values)
		points := slices.Repeat([]sccnPoint{base}, len(values))
		err := parallel(ctx, len(values), func(ctx context.Context, i int) (err error) {
			x := b.base
			sweep.set(&x, values[i])
			if x != b.base {
				points[i], err = b.measure(ctx, t, x)
			}
			return err
		})
		if err != nil {
			return err
		}
		extra := report.Chart{Title: shape + ": duplicates by capacity", Axis: sweep.axis} // Figure 8
		for i, point := range points {
			b.series(&faster, values[i], point, acceleration)
			b.series(&saved, values[i], point, trafficRatio)
			b.series(&extra, values[i], point, duplicates)
			if slices.Contains(b.strategies, solver.RA) {
				mean, deviation := point.mean(bound, acceleration)
				faster.Add(string(bound), mean, deviation)
			}
		}
		b.Charts = append(b.Charts, faster, saved)
		switch sweep.axis {
		case "capacity":
			b.Charts = append(b.Charts, extra)
		case "skew":
			last := len(values) - 1
			b.claim(fmt.Sprintf("%s, skew %g: ha beats lg and lgg", shape, values[last]), points[last].haLeads())
		}
		b.Progress(float64(len(b.Charts)) / sccnCharts)
	}
	return nil
}
