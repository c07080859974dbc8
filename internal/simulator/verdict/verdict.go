// Package verdict answers an operator's question of a simulation: what would
// cooperation save over independent caches, and is that worth having?
//
// Start with verdict.go, which gathers the figures. decide.go draws the conclusion from them.
package verdict

import (
	"context"
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/floats"

	"huecache/internal/inputs/trace"
	"huecache/internal/simulator/sim"
	"huecache/internal/units"
	"huecache/solver"
)

// Answer is the verdict in a word.
type Answer string

// The answers.
const (
	WorthIt    Answer = "worth_it"
	NotWorthIt Answer = "not_worth_it"
	TooShort   Answer = "too_short"
)

// Verdict compares one strategy with independent LRU caches of the same sizes.
type Verdict struct {
	Answer Answer `json:"answer"`
	// Reason completes the answer, and Notes say what limits it.
	Reason string   `json:"reason"`
	Notes  []string `json:"notes"`
	// Strategy is the one judged, with the value of the sweep if there is one.
	Strategy string `json:"judged"`
	// Interval is the time, in seconds, over which a rate is a mean. It is 0 for a
	// log without times, which has no rates.
	Interval float64 `json:"interval_seconds"`

	// Comparison is of the requests that a cache can serve. WholeLink adds those that
	// were left out, and is what the bill and the answer go by.
	Comparison
	WholeLink Comparison    `json:"whole_link"`
	LeftOut   trace.LeftOut `json:"left_out"`
	// BilledBy says which figure of a Transit the bill follows.
	BilledBy Billing `json:"billed_by"`
	// Currency is that of the prices, as the user wrote it.
	Currency string `json:"currency,omitempty"`

	// BusiestLink is the strategy's, and BusiestAlone that of independent caches.
	// Both are nil where no link carries anything.
	BusiestLink  *Link        `json:"busiest_link,omitempty"`
	BusiestAlone *Link        `json:"busiest_link_independent,omitempty"`
	Storage      Storage      `json:"storage"`
	CentralCache CentralCache `json:"central_cache"`

	// Input is "log" or "workload".
	Input string `json:"-"`
}

// Comparison is the transit without caches, with one central cache, with independent
// ones, with the strategy, and if every object were fetched only once.
type Comparison struct {
	Uncached    Transit `json:"uncached"`
	Central     Transit `json:"central"`
	Independent Transit `json:"independent"`
	Cooperative Transit `json:"cooperative"`
	Least       Transit `json:"least"`
	// Saved is Independent less Cooperative.
	Saved Transit `json:"saved"`
}

// Transit is what comes from origins, through all egress nodes together.
type Transit struct {
	Bytes float64    `json:"bytes"`
	Peak  units.Rate `json:"peak_bps"`
	P95   units.Rate `json:"p95_bps"`
	// Monthly is the bill for 30 days, where there is a price.
	Monthly *float64 `json:"monthly_cost,omitempty"`
	// Intervals has the bytes of each interval, for a chart. A difference has none.
	Intervals []float64 `json:"-"`
}

// Link is one direction of an internal link, at its own peak under each strategy.
type Link struct {
	From        string     `json:"from"`
	To          string     `json:"to"`
	Bandwidth   units.Rate `json:"bandwidth_bps,omitempty"`
	Independent units.Rate `json:"independent_peak_bps"`
	Cooperative units.Rate `json:"cooperative_peak_bps"`
}

// alone are the strategies under which no cache serves another's clients.
var alone = []sim.Strategy{sim.None, sim.LRU, sim.LFU}

// Subject returns the strategy to judge: the default one if it is listed, and else
// the first that cooperates.
func Subject(strategies []sim.Strategy) (_ sim.Strategy, found bool) {
	if auto := sim.Strategy(solver.Auto); slices.Contains(strategies, auto) {
		return auto, true
	}
	for _, s := range strategies {
		if !slices.Contains(alone, s) {
			return s, true
		}
	}
	return "", false
}

// judge holds what a verdict is made from.
type judge struct {
	*Verdict
	sim.Scene
	study                             *sim.Study
	price                             Price
	cooperative, independent, central *sim.Series
	bounds
	leftOut  []float64 // the bytes of each interval that no cache can serve
	replayed int64     // by the judge's own runs
}

// Judge takes the outcome of a study that has a Subject and ran with Settings.Sampled.
// It judges the sweep's last value and the first seed. That takes one pass over the
// requests, and at most maxRuns runs of LRU caches.
func Judge(ctx context.Context, study *sim.Study, outcome *sim.Outcome, price Price) (_ *Verdict, err error) {
	j := &judge{Verdict: &Verdict{Notes: []string{}, Currency: price.Currency}, study: study, price: price}
	j.Scene, err = study.LastScene()
	if err != nil {
		return nil, err
	}
	subject, _ := Subject(study.Strategies)
	for _, row := range outcome.LastRows() {
		switch row.Strategy {
		case subject:
			j.Strategy = outcome.Label(row)
			j.cooperative = row.Series
		case sim.LRU:
			j.independent = row.Series
		}
	}
	if j.independent == nil {
		result, err := j.run(ctx, sim.LRU, j.Network, true)
		if err != nil {
			return nil, err
		}
		j.independent = result.Series
	}
	j.bounds, err = findBounds(ctx, j.Scene, j.independent)
	if err != nil {
		return nil, err
	}
	if err := j.runCentral(ctx); err != nil {
		return nil, err
	}
	if err := j.findLeftOut(); err != nil {
		return nil, err
	}
	j.measure()
	j.Storage, err = j.equalStorage(ctx)
	if err != nil {
		return nil, err
	}
	j.decide()
	return j.Verdict, nil
}

// maxRuns counts those of independent caches, of the central one, and of the search for equal storage.
const maxRuns = 2 + maxSearchRuns

// run runs a strategy without a plan, whatever the flags for plans say.
func (j *judge) run(
	ctx context.Context, strategy sim.Strategy, network *solver.Network, sampled bool,
) (*sim.Result, error) {
	settings := sim.Settings{Strategy: strategy, Warmup: j.Settings.Warmup, Sampled: sampled}
	if progress := j.study.Progress; progress != nil {
		settings.Progress = func(requests int64) {
			j.replayed += requests
			progress(float64(j.replayed) / float64(maxRuns*j.Source.Requests))
		}
	}
	return sim.Run(ctx, network, j.Source, settings)
}

func (j *judge) measure() {
	j.Input = "log"
	if j.study.Log == nil {
		j.Input = "workload"
	}
	if j.study.Log == nil || j.study.Log.Span > 0 {
		j.Interval = j.independent.Interval.Seconds()
	}
	j.BilledBy = ByP95
	if j.Interval == 0 || j.price.perByte > 0 {
		j.BilledBy = ByVolume
	}
	j.Comparison = j.compare(make([]float64, len(j.leftOut)))
	j.WholeLink = j.compare(j.leftOut)
	j.weighCentral()
	j.BusiestLink = j.busiest(func(l Link) units.Rate { return l.Cooperative })
	j.BusiestAlone = j.busiest(func(l Link) units.Rate { return l.Independent })
}

// compare sums up each way to cache, with further bytes in each interval that none of them saves.
func (j *judge) compare(further []float64) Comparison {
	transit := func(bytes []float64) Transit {
		return j.transit(floats.AddTo(make([]float64, len(bytes)), bytes, further))
	}
	c := Comparison{
		Uncached:    transit(column(j.independent.Samples, clientOf)),
		Central:     transit(column(j.central.Samples, transitOf)),
		Independent: transit(column(j.independent.Samples, transitOf)),
		Cooperative: transit(column(j.cooperative.Samples, transitOf)),
		Least:       transit(j.firstFetches),
	}
	c.Saved = c.Independent.Less(c.Cooperative)
	return c
}

// Less returns the difference of two transits.
func (t Transit) Less(other Transit) Transit {
	t.Intervals = nil
	t.Bytes -= other.Bytes
	t.Peak -= other.Peak
	t.P95 -= other.P95
	if t.Monthly != nil {
		t.Monthly = new(*t.Monthly - *other.Monthly)
	}
	return t
}

// transit sums up the bytes of each interval. As on a bill, the 95th percentile is
// the highest rate left when the highest twentieth is dropped.
func (j *judge) transit(bytes []float64) Transit {
	t := Transit{Bytes: sum(bytes), Intervals: bytes}
	if j.Interval == 0 {
		return t
	}
	whole := slices.Sorted(slices.Values(bytes[:max(1, len(bytes)-1)]))
	t.Peak = j.rate(slices.Max(bytes))
	t.P95 = j.rate(whole[len(whole)-1-len(whole)/20])
	t.Monthly = j.price.monthly(t.P95, j.rate(sum(whole)/float64(len(whole))))
	return t
}

func (j *judge) rate(bytes float64) units.Rate {
	if j.Interval == 0 {
		return 0
	}
	return units.Rate(8 * bytes / j.Interval)
}

// period is the time that the counted requests take, in whole intervals.
func (j *judge) period() time.Duration {
	return j.independent.Interval * time.Duration(len(j.independent.Samples)-1)
}

// links lists both directions of every link.
func (j *judge) links() (all []Link) {
	for i, l := range j.Network.Links {
		ends := [2]string{j.Network.Nodes[l.A].Name, j.Network.Nodes[l.B].Name}
		for way := range ends {
			all = append(all, Link{
				From: ends[way], To: ends[1-way], Bandwidth: units.Rate(8 * l.Bandwidth),
				Independent: j.rate(j.independent.Peaks[i][way]), Cooperative: j.rate(j.cooperative.Peaks[i][way]),
			})
		}
	}
	return all
}

// busiest returns the fullest link if all have a bandwidth, and else the one with
// the highest peak.
func (j *judge) busiest(peak func(Link) units.Rate) (found *Link) {
	links, most := j.links(), 0.0
	byShare := !slices.ContainsFunc(links, func(l Link) bool { return l.Bandwidth == 0 })
	for _, l := range links {
		load := float64(peak(l))
		if byShare {
			load /= float64(l.Bandwidth)
		}
		if load > most {
			found, most = &l, load
		}
	}
	return found
}

func clientOf(s sim.Sample) float64   { return s.Client }
func transitOf(s sim.Sample) float64  { return s.Transit }
func internalOf(s sim.Sample) float64 { return s.Internal }

func column(samples []sim.Sample, of func(sim.Sample) float64) []float64 {
	values := make([]float64, len(samples))
	for i, s := range samples {
		values[i] = of(s)
	}
	return values
}

func sum(values []float64) (total float64) {
	for _, v := range values {
		total += v
	}
	return total
}

// Share returns part over whole, and 0 of nothing.
func Share[N ~float64](part, whole N) float64 {
	if share := float64(part / whole); !math.IsNaN(share) && !math.IsInf(share, 0) {
		return share
	}
	return 0
}
