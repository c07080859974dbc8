package report

import (
	"slices"
	"time"

	"huecache/internal/simulator/verdict"
	"huecache/internal/units"
)

// chartPoints bounds the points of the chart of transit.
const chartPoints = 120

func verdictCharts(v *verdict.Verdict) []Chart {
	if v.Interval == 0 {
		return []Chart{billedChart(v)}
	}
	return []Chart{billedChart(v), transitChart(v)}
}

// billedChart has a bar for each way to cache.
func billedChart(v *verdict.Verdict) Chart {
	c := Chart{Title: "Transit in all", Unit: "B", Bars: true}
	if v.BilledBy == verdict.ByP95 {
		c.Title, c.Unit = "Transit at the 95th percentile", "bit/s"
	}
	for _, a := range alternatives(v) {
		c.Labels = append(c.Labels, a.name)
		c.Add("transit", new(v.BilledBy.Of(a.Transit)), 0)
	}
	return c
}

// transitChart shows the highest rate of each stretch of intervals.
func transitChart(v *verdict.Verdict) Chart {
	c := Chart{Title: "Transit over time", Axis: "time since the first counted request", Unit: "bit/s"}
	whole := max(1, len(v.Uncached.Intervals)-1)
	step := (whole + chartPoints - 1) / chartPoints
	for first := 0; first < whole; first += step {
		end := min(first+step, whole)
		c.Labels = append(c.Labels, units.Duration(time.Duration(float64(end)*v.Interval*float64(time.Second))))
		for _, a := range alternatives(v) {
			c.Add(a.name, new(8*slices.Max(a.Intervals[first:end])/v.Interval), 0)
		}
	}
	return c
}
