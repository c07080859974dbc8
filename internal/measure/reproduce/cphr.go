package reproduce

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"huecache/internal/inputs/workload"
	"huecache/internal/policy/evict"
	"huecache/internal/simulator/report"
	"huecache/internal/simulator/sim"
	"huecache/solver"
)

const (
	losAngeles  = "LA03"
	cphrStretch = 20.0 // ms
	cphrServed  = 0.7
	// transitAlone is a transit cost under which auto aims at the paper's measure, the byte hit ratio.
	transitAlone = 100
)

// cphrWorkload has as many requests as the paper's trace.
var cphrWorkload = workload.Spec{
	Shape: workload.Zipf, Alpha: 0.7, Contents: 50_000, Requests: 1_026_081, Rate: 1, Size: 100e6, Spread: 1,
}

// cphrRuns are the schemes. Under evict.Placed a partition is kept by LRU, and by default by LFU.
var cphrRuns = []struct {
	store
	transitCost float64
}{
	{store: store{name: "en-route LRU", strategy: sim.LRUPath}},
	{store: store{name: "cphr, LRU", strategy: "cphr", cache: evict.Config{Policy: evict.Placed}}},
	{store: store{name: "en-route LFU", strategy: sim.LFUPath}},
	{store: store{name: "cphr, LFU", strategy: "cphr"}},
	{store{name: "auto, transit at 100", strategy: "auto"}, transitAlone},
	{store{name: "auto", strategy: "auto"}, solver.DefaultTransitCost},
}

type cphrBench struct {
	Inputs
	*Result
}

func (b cphrBench) options() solver.Options {
	return solver.Options{LeastServed: cphrServed, Seed: 1, SkipBound: true, Effort: b.effort()}
}

func (b cphrBench) scene(spec workload.Spec, gigabytes float64) (*solver.Network, *sim.Source, error) {
	if b.Quick {
		spec.Contents = spec.Contents / 50
		spec.Requests = spec.Requests / 50
		gigabytes = gigabytes / 50
	}
	network, err := b.Topology.Network(gigabytes*1e9, 0, []string{losAngeles})
	if err != nil {
		return nil, nil, fmt.Errorf("this is not AttMpls: %w", err)
	}
	return network, sim.FromWorkload(spec, indexes(0, len(b.Topology.Nodes)), 1), nil
}

// measure returns the byte hit ratio of each of cphrRuns.
func (b cphrBench) measure(ctx context.Context, spec workload.Spec, gigabytes float64) ([]float64, error) {
	network, source, err := b.scene(spec, gigabytes)
	if err != nil {
		return nil, err
	}
	ratios := make([]float64, len(cphrRuns))
	return ratios, parallel(ctx, len(ratios), func(ctx context.Context, i int) error {
		result, err := sim.Run(ctx, network, source, sim.Settings{
			Strategy: cphrRuns[i].strategy, Cache: cphrRuns[i].cache, Objective: solver.SaveTraffic,
			MaxStretch: new(cphrStretch), Solver: b.options(), TransitCost: new(cmp.Or(cphrRuns[i].transitCost, 1)),
		})
		if err == nil {
			ratios[i] = result.ByteHitRatio
		}
		return err
	})
}

// catalogues varies what the paper does not say of its trace. base holds the ratios of cphrWorkload.
func (b cphrBench) catalogues(ctx context.Context, base []float64) error {
	chart := report.Chart{Title: "Gain over en-route LRU by catalogue", Axis: "skew/objects"}
	gains := map[int][]float64{}
	compared := []int{1, 4, 5} // of cphrRuns
	add := func(spec workload.Spec, ratios []float64) {
		chart.Labels = append(chart.Labels, fmt.Sprintf("%g/%d", spec.Alpha, spec.Contents))
		for _, i := range compared {
			gains[i] = append(gains[i], ratios[i]/ratios[0]-1)
			chart.Add(cphrRuns[i].name, new(ratios[i]/ratios[0]-1), 0)
		}
	}
	add(cphrWorkload, base)
	for _, alpha := range []float64{0.5, 0.9} {
		for _, contents := range []int{20_000, 200_000} {
			if b.Quick && (alpha < 0.7) != (contents > 50_000) {
				continue // a quick run keeps the hardest catalogue and the easiest
			}
			spec := cphrWorkload
			spec.Alpha, spec.Contents = alpha, contents
			ratios, err := b.measure(ctx, spec, 160)
			if err != nil {
				return err
			}
			add(spec, ratios)
			b.Progress(0.5 + float64(len(chart.Labels))/10)
		}
	}
	b.Charts = append(b.Charts, chart)
	for _, i := range compared {
		b.text("range over the catalogues, against en-route LRU: "+cphrRuns[i].name, map[int]string{1: "105.7%"}[i],
			percent(slices.Min(gains[i]))+" to "+percent(slices.Max(gains[i])), "")
	}
	return nil
}

func cphr(ctx context.Context, in Inputs, r *Result) (err error) {
	b := cphrBench{in, r}
	chart := report.Chart{Title: "Byte hit ratio by cache size", Axis: "cache size, GB"}
	var ratios []float64
	for _, gigabytes := range ends(in, []float64{40, 80, 120, 160}) {
		ratios, err = b.measure(ctx, cphrWorkload, gigabytes)
		if err != nil {
			return err
		}
		in.Progress(gigabytes / 320)
		chart.Labels = append(chart.Labels, fmt.Sprint(gigabytes))
		for i, run := range cphrRuns {
			chart.Add(run.name, &ratios[i], 0)
		}
	}
	r.Charts = append(r.Charts, chart)
	r.compare("gain in byte hit ratio at 160 GB: cphr over en-route, LRU", 1.057, ratios[1]/ratios[0]-1)
	r.share("gain in byte hit ratio at 160 GB: cphr over en-route, LFU", ratios[3]/ratios[2]-1)
	for _, i := range []int{4, 5} {
		name := "gain in byte hit ratio at 160 GB: " + cphrRuns[i].name
		r.share(name+" over en-route LRU", ratios[i]/ratios[0]-1)
		r.share(name+" over en-route LFU", ratios[i]/ratios[2]-1)
	}
	if err := b.catalogues(ctx, ratios); err != nil {
		return err
	}

	network, source, err := b.scene(cphrWorkload, 160)
	if err != nil {
		return err
	}
	problem := source.Problem(network, 0)
	problem.MaxStretch = new(cphrStretch)
	plan, err := solver.Solve(ctx, problem, solver.CPHR, b.options())
	if err != nil {
		return err
	}
	partitions := float64(len(plan.Partitions))
	r.Figures = append(r.Figures,
		Figure{"partitions", "11", fmt.Sprint(partitions), fmt.Sprintf("%+g", partitions-11), &partitions})
	r.note("The Gnutella trace is not public. In its place stand as many requests, spread evenly over the nodes, " +
		"for 50,000 objects with Zipf 0.7 and log-normal sizes around 100 MB. The gain depends on all of these, " +
		"so a close match is chance.")
	r.note("Link delays come from the nodes' coordinates, and the paper's clients crowd in the east; " +
		"both change which caches are within 20 ms of stretch.")
	r.note("auto keeps to the same stretch. At its default transit cost it also saves traffic on the links, " +
		"which this measure does not count.")
	return nil
}
