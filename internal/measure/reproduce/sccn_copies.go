package reproduce

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/stat"

	"huecache/internal/inputs/workload"
	"huecache/internal/planning"
	"huecache/internal/simulator/report"
	"huecache/solver"
)

// topRanks are the points of Figure 5.
var topRanks = []int{1, 2, 5, 10, 20, 50, 100, 200}

// cumulative returns the acceleration that the copies of the first topRanks contents give.
func cumulative(p *solver.Problem, plan *solver.Plan) (ratios []float64, _ error) {
	for _, rank := range topRanks {
		index := slices.Repeat([]int{solver.None}, len(plan.Holders))
		copy(index, indexes(0, rank))
		score, err := solver.Evaluate(p, planning.Renumber(plan, index, len(index)))
		if err != nil {
			return nil, err
		}
		ratios = append(ratios, score.AccelerationRatio)
	}
	return ratios, nil
}

// duplicates counts the copies beyond each content's first.
func duplicates(s sccnScore) (count float64) {
	for _, holders := range s.holders {
		count += float64(max(0, len(holders)-1))
	}
	return count
}

// series adds a label to a chart, and each strategy's mean at it.
func (b sccnBench) series(chart *report.Chart, label any, point sccnPoint, of func(sccnScore) float64) {
	chart.Labels = append(chart.Labels, fmt.Sprint(label))
	for _, s := range b.strategies {
		mean, deviation := point.mean(s, of)
		chart.Add(string(s), mean, deviation)
	}
}

// copies is Figures 5 and 7, and what Figure 8 shows at the base capacity.
func (b sccnBench) copies(point sccnPoint) {
	sums := report.Chart{Title: "backbone: cumulative acceleration", Axis: "most requested contents"}
	for i, rank := range topRanks {
		b.series(&sums, rank, point, func(s sccnScore) float64 { return s.cumulative[i] })
	}
	top := report.Chart{Title: "backbone: copies of the top five", Axis: "rank"}
	for k := range 5 {
		b.series(&top, k+1, point, func(s sccnScore) float64 { return float64(len(s.holders[k])) })
	}
	b.Charts = append(b.Charts, sums, top)
	for _, s := range []solver.Strategy{solver.RA, solver.HA} {
		if mean, _ := point.mean(s, duplicates); mean != nil {
			b.claim(fmt.Sprintf("Figure 8: %s places duplicates", s), *mean > 0)
		}
	}
}

// Table 3: five videos' sizes in MB, and their requests.
var (
	videoSizes    = []float64{0.53, 2.9, 2.5, 7.8, 16.8}
	videoRequests = []float64{8811, 1304, 1005, 449, 184}
)

// videoSkew fits Zipf's law to Table 3.
func videoSkew() float64 {
	var ranks, requests []float64
	for i, count := range videoRequests {
		ranks = append(ranks, math.Log(float64(i+1)))
		requests = append(requests, math.Log(count))
	}
	_, slope := stat.LinearRegression(ranks, requests, nil, false)
	return -slope
}

// videos is Figure 12. Sizes grow as popularity falls, so all after the first five have the fifth's.
func (b sccnBench) videos(ctx context.Context) error {
	b.number("calibrated on Table 3: the videos' skew", "%.1f", videoSkew())
	b.strategies = slices.DeleteFunc(slices.Clone(b.strategies), solver.Strategy.NeedsLP)
	contents, shrink := 11_000, 1.0
	if b.Quick {
		contents, shrink = contents/10, 10
	}
	p := new(solver.Problem)
	rng := rand.New(rand.NewPCG(1, 0))
	for k, share := range (workload.Spec{Shape: workload.Zipf, Alpha: videoSkew(), Contents: contents}).Shares() {
		like := min(k, len(videoSizes)-1)
		p.Contents = append(p.Contents,
			solver.Content{Name: fmt.Sprint(k), Size: videoSizes[like], OriginDelay: b.base.originDelay})
		for i := range int32(16) {
			p.Demand = append(p.Demand,
				solver.Demand{Node: i, Content: int32(k), Requests: 100_000 / 16 * share * (0.5 + rng.Float64())})
		}
	}
	faster := report.Chart{Title: "videos: acceleration by capacity", Axis: "capacity, MB"}
	saved := report.Chart{Title: "videos: traffic ratio by capacity", Axis: faster.Axis}
	point := sccnPoint{}
	for _, capacity := range ends(b.Inputs, []float64{300, 500, 750, 1000}) {
		var err error
		p.Network, err = backbone().Network(capacity/shrink, 0, nil)
		if err != nil {
			return err
		}
		for _, s := range b.strategies {
			if err := b.score(ctx, p, s, point); err != nil {
				return err
			}
		}
		b.series(&faster, capacity, point, acceleration)
		b.series(&saved, capacity, point, trafficRatio)
	}
	b.Charts = append(b.Charts, faster, saved)
	ha, lg, lgg := point[solver.HA][0], point[solver.LG][0], point[solver.LGG][0]
	b.claim("videos: ha beats lg and lgg", point.haLeads())
	b.claim("Figure 12: ha saves more traffic than lgg", ha.traffic > lgg.traffic)
	b.claim("Figure 12: lg accelerates more than lgg", lg.acceleration > lgg.acceleration)
	b.note("A byte of room saves as much traffic as its content has requests, and lgg keeps the most requested. " +
		"So by the paper's own definition ha can save more traffic only by packing better.")
	return nil
}
