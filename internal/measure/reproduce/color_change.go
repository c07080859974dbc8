package reproduce

import (
	"context"
	"fmt"

	"gonum.org/v1/gonum/stat"

	"huecache/internal/policy/evict"
	"huecache/internal/simulator/report"
	"huecache/internal/simulator/sim"
	"huecache/solver"
)

// store is a strategy and its caches' policy, which is the strategy's own if empty.
type store struct {
	name     string
	strategy sim.Strategy
	cache    evict.Config
	// enRoute is the paper's routing in this experiment: every cache on the path is asked.
	enRoute bool
}

func withLRU(share float64) store {
	return store{fmt.Sprintf("%g%%", 100*share), "color", evict.Config{Policy: evict.Hybrid, Split: share}, true}
}

// asLive is the same store where a request reaches at most one other cache.
func asLive(s store) store {
	s.name, s.enRoute = s.name+", as live", false
	return s
}

// arrival brings new contents halfway through a run that makes one plan.
func (b colorBench) arrival(ctx context.Context, s store, contents int, warmup float64) (*sim.Result, error) {
	network, err := b.Topology.Network(colorCapacity, 0, oneOrigin)
	if err != nil {
		return nil, err
	}
	spec := colorWorkload
	spec.New, spec.NewAt = contents, 0.5
	if b.Quick {
		spec.Requests /= 10
	}
	source := sim.FromWorkload(spec, indexes(0, 55), 1)
	return sim.Run(ctx, network, source, sim.Settings{
		Strategy: s.strategy, Objective: solver.SaveTraffic, Routing: sim.ShortestPath, Period: 2 * source.Span,
		Cache: s.cache, Solver: solver.Options{Effort: b.effort()}, Warmup: warmup, EnRoute: s.enRoute,
	})
}

// hybrid is Figure 9.
func (b colorBench) hybrid(ctx context.Context) error {
	var rows []sim.Row
	hybrid := store{name: "hybrid", strategy: "color", enRoute: true}
	for _, x := range []struct {
		store
		paper float64
	}{
		{store{"colored LFU", "color", withLRU(0).cache, true}, 0.139}, {hybrid, 0.023}, {asLive(hybrid), 0},
		{store{name: "auto", strategy: "auto"}, 0},
	} {
		result, err := b.arrival(ctx, x.store, 5, 0)
		if err != nil {
			return err
		}
		// The last fifth of each half, once the caches have settled.
		t := result.Timeline
		drop := stat.Mean(t[len(t)*4/10:len(t)/2], nil) - stat.Mean(t[len(t)*9/10:], nil)
		name := "drop in hit ratio on 5 new contents: " + x.name
		if x.paper > 0 {
			b.compare(name, x.paper, drop)
		} else {
			b.share(name, drop)
		}
		rows = append(rows, sim.Row{Strategy: sim.Strategy(x.name), Result: *result})
	}
	chart := report.Timeline(rows)
	chart.Title = "Hit ratio as five new contents arrive"
	b.Charts = append(b.Charts, chart)
	return nil
}

// increase is Figure 10: the traffic of the last quarter, less that of a run without new contents.
func (b colorBench) increase(ctx context.Context) error {
	paper := map[int]float64{1: 0.963, 5: 0.86, 10: 0.717}
	stores := []store{
		withLRU(0), withLRU(0.05), asLive(withLRU(0.05)), withLRU(0.1), withLRU(0.2), {name: "auto", strategy: "auto"},
	}
	arrivals := []int{0, 1, 5, 10}
	if b.Quick {
		stores, arrivals = stores[:3], []int{0, 5}
	}
	traffic := make([]float64, len(stores)*len(arrivals))
	err := parallel(ctx, len(traffic), func(ctx context.Context, i int) error {
		result, err := b.arrival(ctx, stores[i/len(arrivals)], arrivals[i%len(arrivals)], 0.75)
		if err == nil {
			traffic[i] = result.NormalizedTraffic
		}
		return err
	})
	if err != nil {
		return err
	}
	added := func(s, a int) float64 { return traffic[s*len(arrivals)+a] - traffic[s*len(arrivals)] }
	chart := report.Chart{Title: "Traffic added by new contents", Axis: "share of modified LRU"}
	for s, x := range stores {
		chart.Labels = append(chart.Labels, x.name)
		for a := 1; a < len(arrivals); a++ {
			chart.Add(fmt.Sprint(arrivals[a], " new"), new(added(s, a)), 0)
			name := fmt.Sprintf("Figure 10: added traffic avoided, %d new: ", arrivals[a])
			avoided := 1 - added(s, a)/added(0, a)
			if s == 1 {
				b.compare(name+"5% of modified LRU", paper[arrivals[a]], avoided)
			} else if !x.enRoute {
				b.share(name+x.name, avoided)
			}
		}
	}
	b.Charts = append(b.Charts, chart)
	return nil
}
