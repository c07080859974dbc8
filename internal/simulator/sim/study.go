package sim

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"runtime"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"huecache/internal/inputs/topology"
	"huecache/internal/inputs/trace"
	"huecache/internal/inputs/workload"
	"huecache/internal/units"
	"huecache/solver"
)

// Study compares strategies on the same requests, over a sweep and seeds.
type Study struct {
	Topology *topology.Topology
	Origins  []string
	Capacity units.Size
	// OriginDelay is in ms; nil takes it from the topology.
	OriginDelay *float64

	// Log is replayed if it is set, and Workload otherwise.
	Log      *trace.Log
	Workload workload.Spec
	// Clients are the nodes at which a workload's requests arrive, in rising
	// order; nil is all.
	Clients []int

	Strategies []Strategy
	Settings   Settings
	Sweep      Sweep
	// Seeds is the number of runs for each row, with the seeds from Seed up.
	Seed  uint64
	Seeds int
	// Progress, if set, hears the share that is done, from several goroutines.
	Progress func(share float64)
}

// Row is the mean of one strategy's runs at one value of the sweep.
type Row struct {
	Strategy Strategy `json:"strategy"`
	Value    string   `json:"value,omitempty"`
	Result
	// Deviation is the sample standard deviation over the seeds, if several.
	Deviation *Figures `json:"stddev,omitempty"`
}

// Outcome is a study's result. Rows are ordered by value, then by strategy.
type Outcome struct {
	Rows    []Row `json:"rows"`
	Sweep   Sweep `json:"sweep,omitzero"`
	Seeds   int   `json:"seeds"`
	Objects int   `json:"objects"`
	// Egresses names the nodes through which origins were reached.
	Egresses []string `json:"origins"`
}

// LastRows returns the rows of the sweep's last value.
func (o *Outcome) LastRows() []Row {
	return o.Rows[len(o.Rows)-len(o.Rows)/max(1, len(o.Sweep.Values)):]
}

// Label names a row.
func (o *Outcome) Label(row Row) string { return string(row.Strategy) + o.Sweep.at(row.Value) }

// Scene is what the strategies share at one value and seed.
type Scene struct {
	Network  *solver.Network
	Source   *Source
	Settings Settings
}

// LastScene returns the scene of the sweep's last value and the first seed.
func (s Study) LastScene() (Scene, error) {
	_, points, err := s.points()
	if err != nil {
		return Scene{}, err
	}
	return points[len(points)-1].scene(s.Seed)
}

// Run makes every run, as many at once as there are cores.
func (s Study) Run(ctx context.Context) (*Outcome, error) {
	values, points, err := s.points()
	if err != nil {
		return nil, err
	}
	out := &Outcome{Sweep: s.Sweep, Seeds: max(1, s.Seeds), Rows: make([]Row, len(points)*len(s.Strategies))}
	results := make([][]*Result, len(out.Rows))
	for i := range results {
		results[i] = make([]*Result, out.Seeds)
	}
	progress := s.meter(len(out.Rows) * out.Seeds)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	var describe sync.Once
	for v, point := range points {
		for seed := range out.Seeds {
			prepare := sync.OnceValues(func() (Scene, error) { return point.scene(s.Seed + uint64(seed)) })
			for i, strategy := range s.Strategies {
				group.Go(func() error {
					if ctx.Err() != nil {
						return ctx.Err()
					}
					c, err := prepare()
					if err != nil {
						return err
					}
					describe.Do(func() { out.describe(c) })
					c.Settings.Strategy, c.Settings.Progress = strategy, progress
					results[v*len(s.Strategies)+i][seed], err = Run(ctx, c.Network,
						c.Source, c.Settings)
					if err != nil {
						return fmt.Errorf("strategy %s%s: %w", strategy, s.Sweep.at(values[v]), err)
					}
					return nil
				})
			}
		}
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	for i, runs := range results {
		out.Rows[i] = average(runs)
		out.Rows[i].Strategy = s.Strategies[i%len(s.Strategies)]
		out.Rows[i].Value = values[i/len(s.Strategies)]
	}
	return out, nil
}

func (s Sweep) at(value string) string {
	if value == "" {
		return ""
	}
	return " at " + s.Parameter + "=" + value
}

// points checks every value of the sweep before anything runs.
func (s Study) points() (values []string, points []Study, _ error) {
	if err := s.Settings.Validate(); err != nil || s.Sweep.Parameter == "" {
		return []string{""}, []Study{s}, err
	}
	for _, value := range s.Sweep.Values {
		point := s
		if err := cmp.Or(parameters[s.Sweep.Parameter](&point, value), point.Settings.Validate()); err != nil {
			return nil, nil, fmt.Errorf("sweep of %s, value %q: %w", s.Sweep.Parameter, value, err)
		}
		points = append(points, point)
	}
	return s.Sweep.Values, points, nil
}

func (s Study) meter(runs int) func(int64) {
	if s.Progress == nil {
		return nil
	}
	total := float64(runs) * float64(s.Workload.Requests)
	if s.Log != nil {
		total = float64(runs) * float64(s.Log.Requests)
	}
	var done atomic.Int64
	return func(requests int64) { s.Progress(float64(done.Add(requests)) / total) }
}

func (s Study) scene(seed uint64) (c Scene, err error) {
	if s.Log != nil {
		c.Source = FromLog(s.Log)
	} else {
		clients := s.Clients
		if clients == nil {
			for i := range s.Topology.Nodes {
				clients = append(clients, i)
			}
		}
		c.Source = FromWorkload(s.Workload, clients, seed)
	}
	total := c.Source.TotalSize()
	c.Network, err = s.Topology.Network(s.Capacity.Of(total), total, s.Origins)
	if err != nil {
		return c, err
	}
	c.Settings = s.Settings
	c.Settings.Solver.Seed = seed
	c.Settings.OriginDelay = s.Topology.MissDelay(c.Network)
	if s.OriginDelay != nil {
		c.Settings.OriginDelay = *s.OriginDelay
	}
	return c, nil
}

func (o *Outcome) describe(c Scene) {
	o.Objects = c.Source.Objects()
	for node, egress := range c.Network.Egresses() {
		if node == egress {
			o.Egresses = append(o.Egresses, c.Network.Nodes[node].Name)
		}
	}
}

// average overwrites the first result. Colors stay those of the first seed.
func average(runs []*Result) Row {
	row := Row{Result: *runs[0]}
	if len(runs) == 1 {
		return row
	}
	mean := func(in func(*Result) *float64) (deviation float64) {
		var sum, squares float64
		for _, r := range runs {
			sum += *in(r)
		}
		m := sum / float64(len(runs))
		for _, r := range runs {
			squares += (*in(r) - m) * (*in(r) - m)
		}
		*in(&row.Result) = m
		return math.Sqrt(squares / float64(len(runs)-1))
	}
	row.Deviation = &Figures{}
	for _, m := range Metrics {
		*m.In(row.Deviation) = mean(func(r *Result) *float64 { return m.In(&r.Figures) })
	}
	for i := range row.Links {
		mean(func(r *Result) *float64 { return &r.Links[i].AToB })
		mean(func(r *Result) *float64 { return &r.Links[i].BToA })
	}
	for i := range row.Caches {
		mean(func(r *Result) *float64 { return &r.Caches[i].Requests })
		mean(func(r *Result) *float64 { return &r.Caches[i].Served })
		mean(func(r *Result) *float64 { return &r.Caches[i].Stored })
	}
	for i := range row.Timeline {
		mean(func(r *Result) *float64 { return &r.Timeline[i] })
	}
	return row
}
