// Package reproduce reruns the experiments of the papers that huecache
// implements, and sets each paper's figure beside the result.
//
// Where a paper's input is not public, an experiment states what stands in for
// it. A setting that is fitted to one of a paper's figures is labelled as calibrated,
// and judged on the others.
//
// Start with reproduce.go, which lists the experiments. The other files are named after the
// papers.
package reproduce

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"strings"

	"golang.org/x/sync/errgroup"

	"huecache/internal/inputs/topology"
	"huecache/internal/simulator/report"
	"huecache/solver"
)

// Paper is a set of experiments.
type Paper struct {
	Name, Title string
	// Needs describes the topology that the experiments must be given, if any.
	Needs string
	run   func(context.Context, Inputs, *Result) error
}

// Papers lists every paper.
var Papers = []Paper{
	{"color-tags", "cooperative caching with color tags", "the 55-node NTT-like network", colorTags},
	{"sccn", "SDN-based big data caching in ISP networks", "", sccn},
	{"cphr", "cache partitioning and hash routing", "AttMpls from the Internet Topology Zoo", cphr},
	{"inter-isp", "choosing the site of an ISP's cache", "", interISP},
	{"lte", "caching with SDN in LTE networks", "", lte},
}

// Inputs are what experiments are given.
type Inputs struct {
	// Topology is the one that Paper.Needs describes.
	Topology *topology.Topology
	// LP is nil where no solver is installed; what needs one is then left out.
	LP solver.LPSolver
	// Seeds is the number of generated instances behind each point with error bars.
	Seeds int
	// Quick shortens sweeps and shrinks generated inputs.
	Quick bool
	// Latency, if set, measures the testbed for objects of the given sizes.
	Latency func(ctx context.Context, sizes []int64) ([]Latency, error)
	// Progress, if set, hears the share that is done.
	Progress func(share float64)
}

// Latency is the median time, in ms, to fetch an object by each way.
type Latency struct{ Local, Remote, Miss, Origin float64 }

// Result is what one paper's experiments gave.
type Result struct {
	Paper   string         `json:"paper"`
	Title   string         `json:"title"`
	Figures []Figure       `json:"figures"`
	Charts  []report.Chart `json:"charts"`
	// Notes say what was assumed, and why figures differ.
	Notes []string `json:"notes"`
}

// Figure sets one result beside the paper's, which is empty where it gives none.
type Figure struct {
	Name       string `json:"name"`
	Paper      string `json:"paper"`
	Ours       string `json:"ours"`
	Difference string `json:"difference"`
	// Value is Ours, where that is one number; a percentage is given as a share.
	Value *float64 `json:"value,omitempty"`
}

// Run makes the experiments.
func (p Paper) Run(ctx context.Context, in Inputs) (*Result, error) {
	r := &Result{Paper: p.Name, Title: p.Title, Charts: []report.Chart{}}
	if in.Progress == nil {
		in.Progress = func(float64) {}
	}
	if err := p.run(ctx, in, r); err != nil {
		return nil, fmt.Errorf("%s: %w", p.Name, err)
	}
	if in.Quick {
		r.note("This was a quick run, on shorter sweeps and smaller inputs than these notes name.")
	}
	return r, nil
}

func (r *Result) note(text string) { r.Notes = append(r.Notes, text) }

func (r *Result) text(name, paper, ours, difference string) {
	r.Figures = append(r.Figures, Figure{Name: name, Paper: paper, Ours: ours, Difference: difference})
}

// number adds a figure that the paper does not give.
func (r *Result) number(name, format string, ours float64) {
	r.Figures = append(r.Figures, Figure{Name: name, Ours: fmt.Sprintf(format, ours), Value: &ours})
}

// share adds a percentage that the paper does not give.
func (r *Result) share(name string, ours float64) {
	r.Figures = append(r.Figures, Figure{Name: name, Ours: percent(ours), Value: &ours})
}

func (r *Result) compare(name string, paper, ours float64) {
	r.Figures = append(r.Figures,
		Figure{name, percent(paper), percent(ours), fmt.Sprintf("%+.1f points", 100*(ours-paper)), &ours})
}

// claim adds something that the paper says without a number.
func (r *Result) claim(name string, holds bool) {
	if holds {
		r.text(name, "yes", "yes", "none")
	} else {
		r.text(name, "yes", "no", "differs")
	}
}

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

// Write prints the result, with a tab between cells.
func (r *Result) Write(w io.Writer) {
	fmt.Fprintf(w, "== %s: %s\n\nFIGURE\tPAPER\tOURS\tDIFFERENCE\n", r.Paper, r.Title)
	for _, f := range r.Figures {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", f.Name, f.Paper, f.Ours, f.Difference)
	}
	for _, c := range r.Charts {
		fmt.Fprintln(w)
		c.Table(w)
	}
	fmt.Fprintf(w, "\n%s\n\n", strings.Join(r.Notes, "\n"))
}

// parallel calls work for 0 to n-1, on every core.
func parallel(ctx context.Context, n int, work func(ctx context.Context, i int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i := range n {
		group.Go(func() error { return work(ctx, i) })
	}
	return group.Wait()
}

func solve(
	ctx context.Context, p *solver.Problem, s solver.Strategy, o solver.Options,
) (*solver.Plan, *solver.Score, error) {
	o.SkipBound = true
	plan, err := solver.Solve(ctx, p, s, o)
	if err != nil {
		return nil, nil, err
	}
	score, err := solver.Evaluate(p, plan)
	return plan, score, err
}

// graph makes a topology of numbered nodes.
func graph(nodes int, links []topology.Link) *topology.Topology {
	t := &topology.Topology{Links: links}
	for i := range nodes {
		t.Nodes = append(t.Nodes, topology.Node{Name: fmt.Sprint(i)})
	}
	return t
}

func indexes(first, end int) (list []int) {
	for i := first; i < end; i++ {
		list = append(list, i)
	}
	return list
}

// effort shortens the solvers' searches for a quick run.
func (in Inputs) effort() float64 {
	if in.Quick {
		return 0.02
	}
	return 1
}

// ends shortens a sweep for a quick run.
func ends[T any](in Inputs, values []T) []T {
	if in.Quick {
		return []T{values[0], values[len(values)-1]}
	}
	return values
}
