package report

import (
	"cmp"
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"slices"

	"huecache/internal/inputs/topology"
	"huecache/internal/simulator/sim"
	"huecache/internal/simulator/verdict"
)

//go:embed page.html
var pageSource string

var pageTemplate = template.Must(template.New("page").Parse(pageSource))

var charted = []string{
	"normalized_traffic", "hit_ratio", "byte_hit_ratio", "transit_traffic", "internal_traffic",
	"mean_delay_ms", "p99_delay_ms", "mean_stretch_ms", "max_link_load", "max_cache_load",
}

// busiestShown is the length of the lists of links and caches under a map.
const busiestShown = 5

type pageMap struct {
	Title         string
	SVG           template.HTML
	Links, Caches [][2]string
}

// HTML writes a page that needs no other file and runs no script. The inputs
// say what was simulated. The verdict may be nil.
func HTML(w io.Writer, o *sim.Outcome, v *verdict.Verdict, t *topology.Topology, inputs []string) error {
	page := struct {
		Verdict *wording
		Transit []template.HTML
		Inputs  []string
		Caption string
		Cells   [][]string
		Charts  []template.HTML
		Maps    []pageMap
		Wide    bool
	}{Inputs: inputs, Caption: caption(o), Cells: cells(o), Wide: len(t.Nodes) > mostNames}
	if v != nil {
		page.Verdict = word(v)
		for _, chart := range verdictCharts(v) {
			page.Transit = append(page.Transit, template.HTML(chart.SVG()))
		}
	}
	if len(o.Rows) > 1 { // one figure has nothing to be compared with
		for _, key := range charted {
			page.Charts = append(page.Charts, template.HTML(Compare(o, key).SVG()))
		}
	}
	last := o.LastRows()
	page.Charts = append(page.Charts, template.HTML(Timeline(last).SVG()))
	network := newNetworkMap(t, o.Egresses, last)
	for _, row := range last {
		m := pageMap{Title: o.Label(row), SVG: template.HTML(network.svg(row))}
		m.Links = busiest(row.Links, func(l sim.LinkLoad) (string, float64) {
			return l.A + " – " + l.B, l.AToB + l.BToA
		})
		m.Caches = busiest(row.Caches, func(c sim.CacheLoad) (string, float64) { return c.Node, c.Served })
		page.Maps = append(page.Maps, m)
	}
	return pageTemplate.Execute(w, page)
}

func busiest[T any](all []T, describe func(T) (string, float64)) (top [][2]string) {
	load := func(item T) float64 { _, x := describe(item); return x }
	sorted := slices.SortedStableFunc(slices.Values(all), func(a, b T) int { return cmp.Compare(load(b), load(a)) })
	for _, item := range sorted[:min(busiestShown, len(sorted))] {
		name, x := describe(item)
		top = append(top, [2]string{name, format(x, sim.Size)})
	}
	return top
}

// Compare charts one of sim.Metrics: a line for each strategy over a sweep
// of several values, or else a bar.
func Compare(o *sim.Outcome, key string) Chart {
	m := metric(key)
	c := Chart{Title: m.Title, Axis: o.Sweep.Parameter, Bars: len(o.Sweep.Values) < 2}
	if !c.Bars {
		c.Labels = o.Sweep.Values
	}
	c.Unit = map[sim.Unit]string{sim.Size: "B", sim.Milliseconds: "ms"}[m.Unit]
	for _, row := range o.Rows {
		name, deviation := string(row.Strategy), 0.0
		if row.Deviation != nil {
			deviation = *m.In(row.Deviation)
		}
		if c.Bars {
			c.Labels, name = append(c.Labels, name), m.Key
		}
		c.Add(name, m.In(&row.Figures), deviation)
	}
	return c
}

// Timeline charts the hit ratio as the requests go by.
func Timeline(rows []sim.Row) Chart {
	c := Chart{Title: "Hit ratio over time", Axis: "share of the requests"}
	steps := len(rows[0].Timeline)
	for i := range steps {
		c.Labels = append(c.Labels, fmt.Sprintf("%d%%", 100*(i+1)/steps))
		for _, row := range rows {
			c.Add(string(row.Strategy), &row.Timeline[i], 0)
		}
	}
	return c
}
