package reproduce

import (
	"context"
	"fmt"
	"slices"
	"time"

	"huecache/internal/inputs/topology"
	"huecache/internal/inputs/workload"
	"huecache/internal/simulator/report"
	"huecache/internal/simulator/sim"
	"huecache/solver"
)

const (
	day          = 24 * time.Hour
	exchangeDays = 30
	// Of 1,000 contents of size 1.
	siteCapacity, pointCapacity = 100, 300
)

// The thresholds and timers of the paper's examples, and its three ISPs' counts of 40, 200 and 350.
var (
	ispLevel, pointLevel = sim.Level{Threshold: 100, Timer: 2 * day}, sim.Level{Threshold: 200, Timer: 5 * day}
	ispSizes             = []int{1, 5, 9}
)

// threeISPs copies the paper's network, with one cache at a site of each. Clients repeat by their ISP's size.
func threeISPs(site int) (_ *solver.Network, clients []int, _ error) {
	var links []topology.Link
	for isp, size := range ispSizes {
		first := isp * len(ispNodes)
		for _, l := range ispLinks {
			links = append(links, topology.Link{A: first + l.A, B: first + l.B, DelayMS: l.DelayMS})
		}
		clients = append(clients, slices.Repeat(indexes(first, first+len(ispNodes)), size)...)
	}
	network, err := graph(len(ispSizes)*len(ispNodes), links).Network(0, 0, nil)
	if err != nil {
		return nil, nil, err
	}
	for isp := range ispSizes {
		network.Nodes[isp*len(ispNodes)+site].Capacity = siteCapacity
	}
	return network, slices.Sorted(slices.Values(clients)), nil
}

// exchangeRuns are the schemes. Every ISP has the same one cache in each.
var exchangeRuns = []struct {
	name     string
	strategy sim.Strategy
	exchange *sim.Exchange
}{
	{"thresholds alone", "lgg", &sim.Exchange{ISP: ispLevel, Point: pointLevel}},
	{"with the exchange", "lgg", &sim.Exchange{Capacity: pointCapacity, ISP: ispLevel, Point: pointLevel}},
	{"auto with the exchange", "auto", &sim.Exchange{Capacity: pointCapacity, ISP: ispLevel, Point: pointLevel}},
	{"auto alone, no thresholds", "auto", nil},
}

// exchange replays three ISPs without and with an exchange point. Which of the paper's
// four cases a request meets follows from the counts, where the paper sets their shares.
func exchange(ctx context.Context, in Inputs, r *Result, site int) error {
	network, clients, err := threeISPs(site)
	if err != nil {
		return err
	}
	volumes := []int{3_000_000, 1_000_000, 300_000}
	if in.Quick {
		volumes = volumes[2:]
	}
	hits := report.Chart{Title: "Hits in the ISPs' own caches", Axis: "requests in 30 days"}
	transit := report.Chart{Title: "Share of the bytes from origins", Axis: hits.Axis}
	delay := report.Chart{Title: "Mean delay in ms, with the exchange at the egress", Axis: hits.Axis}
	runs := make([]*sim.Result, len(exchangeRuns))
	for done, requests := range volumes {
		in.Progress(float64(done) / float64(len(volumes)))
		source := sim.FromWorkload(workload.Spec{
			Shape: workload.Zipf, Alpha: 0.9, Contents: 1000, Size: 1, Requests: requests,
			Rate: float64(requests) / (exchangeDays * day).Seconds(),
		}, clients, 1).Unstated()
		if err := parallel(ctx, len(runs), func(ctx context.Context, i int) (err error) {
			runs[i], err = sim.Run(ctx, network, source, sim.Settings{
				Strategy: exchangeRuns[i].strategy, Exchange: exchangeRuns[i].exchange, OriginDelay: internetDelay,
				Period: ispLevel.Timer, Memory: sim.DefaultMemory, Warmup: 1.0 / 3,
				Solver: solver.Options{Effort: in.effort()},
			})
			return err
		}); err != nil {
			return err
		}
		hits.Labels = append(hits.Labels, fmt.Sprint(requests))
		for i, run := range runs {
			hits.Add(exchangeRuns[i].name, new(ownHits(run)), 0)
			transit.Add(exchangeRuns[i].name, new(run.TransitTraffic/run.Bytes), 0)
			delay.Add(exchangeRuns[i].name, new(hitDelay+run.MeanDelayMS+run.MeanLookupMS), 0)
		}
	}
	transit.Labels, delay.Labels = hits.Labels, hits.Labels
	r.Charts = append(r.Charts, hits, transit, delay)

	alone, shared := runs[0], runs[1]
	r.share("own caches' hits: thresholds alone", ownHits(alone))
	r.share("own caches' hits: with the exchange's pushes", ownHits(shared))
	r.share("hits at the exchange", shared.ExchangeHits/shared.Requests)
	for i, run := range runs[1:] {
		r.share("transit saved against thresholds alone: "+exchangeRuns[i+1].name,
			1-run.TransitTraffic/alone.TransitTraffic)
	}
	r.claim("cooperation through the exchange lowers the mean delay", shared.MeanDelayMS < alone.MeanDelayMS)
	r.number("distance of the exchange at which that gain is gone", "%.1f ms",
		(alone.MeanDelayMS-shared.MeanDelayMS)/(1-ownHits(shared)))
	r.note("The paper sets the shares of its request cases, and gives no workload. Here they are counted: three ISPs " +
		"of sizes 1:5:9 under its thresholds, Zipf 0.9 over 1,000 contents, room for 100 at each site and 300 at the " +
		"exchange. The figures are for 300,000 requests in 30 days, less the first ten. Every miss asks the exchange.")
	return nil
}

func ownHits(r *sim.Result) float64 { return r.HitRatio - r.ExchangeHits/r.Requests }
