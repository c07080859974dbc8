// Package report presents a simulation as a table, as CSV and as one page of
// HTML, and draws charts as SVG. Names from the user's files stay text in all.
//
// Start with table.go, which writes the text and the CSV. page.go writes the HTML.
package report

import (
	"encoding/csv"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"huecache/internal/simulator/sim"
	"huecache/internal/units"
)

// columns are the figures that fit a terminal, with their short headings.
var columns = []struct{ key, heading string }{
	{"normalized_traffic", "traffic"}, {"hit_ratio", "hits"}, {"byte_hit_ratio", "byte hits"},
	{"internal_traffic", "internal"}, {"transit_traffic", "transit"}, {"mean_delay_ms", "mean ms"},
	{"p99_delay_ms", "p99 ms"}, {"mean_stretch_ms", "stretch ms"}, {"copies", "copies"}, {"relocations", "relocations"},
}

func metric(key string) sim.Metric {
	return sim.Metrics[slices.IndexFunc(sim.Metrics, func(m sim.Metric) bool { return m.Key == key })]
}

// cells returns the headings, and then a line for each row.
func cells(o *sim.Outcome) [][]string {
	lines := [][]string{labels(o, "strategy", o.Sweep.Parameter)}
	for _, c := range columns {
		lines[0] = append(lines[0], c.heading)
	}
	for _, row := range o.Rows {
		line := labels(o, string(row.Strategy), row.Value)
		for _, c := range columns {
			m := metric(c.key)
			cell := format(*m.In(&row.Figures), m.Unit)
			if row.Deviation != nil && m.Unit == sim.Ratio {
				cell += " ±" + format(*m.In(row.Deviation), m.Unit)
			}
			line = append(line, cell)
		}
		lines = append(lines, line)
	}
	return lines
}

func labels(o *sim.Outcome, strategy, value string) []string {
	if o.Sweep.Parameter == "" {
		return []string{strategy}
	}
	return []string{strategy, value}
}

func format(x float64, unit sim.Unit) string {
	switch unit {
	case sim.Ratio:
		return strconv.FormatFloat(x, 'f', 3, 64)
	case sim.Milliseconds:
		return strconv.FormatFloat(x, 'f', 2, 64)
	case sim.Size:
		if x < math.MaxInt64 {
			return units.Bytes(x).Human()
		}
	}
	return strconv.FormatFloat(x, 'f', 0, 64)
}

// Table writes the main figures with a tab between cells, and what they mean.
func Table(w io.Writer, o *sim.Outcome) {
	for i, line := range cells(o) {
		text := strings.Join(line, "\t")
		if i == 0 {
			text = strings.ToUpper(text)
		}
		fmt.Fprintln(w, text)
	}
	fmt.Fprintf(w, "\n%s\n", caption(o))
}

func caption(o *sim.Outcome) string {
	text := fmt.Sprintf("%.0f requests for %d objects. Traffic is a share of the traffic without caches.",
		o.Rows[0].Requests, o.Objects)
	if o.Seeds > 1 {
		text += fmt.Sprintf(" Means of %d seeds, ± one standard deviation.", o.Seeds)
	}
	return text
}

// CSV writes every figure of every row, and the deviations if there are any.
func CSV(w io.Writer, o *sim.Outcome) error {
	lines := [][]string{labels(o, "strategy", o.Sweep.Parameter)}
	for _, m := range sim.Metrics {
		lines[0] = append(lines[0], m.Key)
		if o.Seeds > 1 {
			lines[0] = append(lines[0], m.Key+"_stddev")
		}
	}
	for _, row := range o.Rows {
		line := labels(o, string(row.Strategy), inert(row.Value))
		for _, m := range sim.Metrics {
			line = append(line, exact(*m.In(&row.Figures)))
			if o.Seeds > 1 {
				line = append(line, exact(*m.In(row.Deviation)))
			}
		}
		lines = append(lines, line)
	}
	return csv.NewWriter(w).WriteAll(lines)
}

// LoadCSV writes the traffic of each direction of each link, and of each cache.
func LoadCSV(w io.Writer, o *sim.Outcome) error {
	lines := [][]string{append(labels(o, "strategy", o.Sweep.Parameter), "kind", "from", "to", "traffic")}
	for _, row := range o.Rows {
		add := func(kind, from, to string, traffic float64) {
			lines = append(lines,
				append(labels(o, string(row.Strategy), inert(row.Value)), kind, inert(from), inert(to), exact(traffic)))
		}
		for _, l := range row.Links {
			add("link", l.A, l.B, l.AToB)
			add("link", l.B, l.A, l.BToA)
		}
		for _, c := range row.Caches {
			add("cache", c.Node, "", c.Served)
		}
	}
	return csv.NewWriter(w).WriteAll(lines)
}

func exact(x float64) string { return strconv.FormatFloat(x, 'f', -1, 64) }

// inert keeps a spreadsheet from running a cell as a formula.
func inert(text string) string {
	if strings.IndexAny(strings.TrimLeft(text, " "), "=+-@\t\r\n") == 0 {
		return "'" + text
	}
	return text
}

// Table writes a chart's values with a tab between cells, thinning a long axis.
func (c Chart) Table(w io.Writer) {
	every := 1
	if !c.Bars {
		every = c.labelStep()
	}
	fmt.Fprintf(w, "%s\n%s", c.Title, c.Axis)
	for _, s := range c.Series {
		fmt.Fprint(w, "\t", s.Name)
	}
	for i := every - 1; i < len(c.Labels); i += every {
		fmt.Fprint(w, "\n", c.Labels[i])
		for _, s := range c.Series {
			if s.Values[i] == nil {
				fmt.Fprint(w, "\t-")
			} else {
				fmt.Fprintf(w, "\t%.3f", *s.Values[i])
			}
		}
	}
	fmt.Fprintln(w)
}
