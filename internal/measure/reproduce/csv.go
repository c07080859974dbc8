package reproduce

import (
	"io"

	"huecache/internal/simulator/report"
)

// WriteCSV writes one row for each figure, and one for each point of each chart.
func WriteCSV(w io.Writer, results []*Result) error {
	rows := [][]any{{"paper", "name", "series", "axis", "x", "value", "stddev", "ours", "in_paper"}}
	for _, r := range results {
		for _, f := range r.Figures {
			rows = append(rows, []any{r.Paper, f.Name, "", "", "", f.Value, "", f.Ours, f.Paper})
		}
		for _, c := range r.Charts {
			for _, s := range c.Series {
				for i, value := range s.Values {
					var deviation *float64
					if value != nil && i < len(s.Errors) {
						deviation = &s.Errors[i]
					}
					rows = append(rows, []any{r.Paper, c.Title, s.Name, c.Axis, c.Labels[i], value, deviation, "", ""})
				}
			}
		}
	}
	return report.WriteCells(w, rows)
}
