//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"huecache/internal/measure/bench"
	"huecache/internal/simulator/report"
)

type keyedRows struct {
	keys bench.Keys
	rows []bench.LookupRow
}

func byKeys(r *bench.LookupResult) []keyedRows {
	return slices.DeleteFunc([]keyedRows{{bench.Uniform, r.Rows}, {bench.Zipf, r.Zipf}, {bench.Listed, r.Listed}},
		func(k keyedRows) bool { return len(k.rows) == 0 })
}

func printLookup(w io.Writer, r *bench.LookupResult) {
	fmt.Fprintf(w, "ns a packet: median (least-most), on one core of %s, Linux %s\n", r.Machine.CPU, r.Machine.Kernel)
	for _, group := range byKeys(r) {
		header, lines, order := "\n"+strings.ToUpper(string(group.keys))+" KEYS", map[string]string{}, []string{}
		for _, row := range group.rows {
			if row.Path == group.rows[0].Path {
				header += "\t" + entriesText(row.Entries)
			}
			if lines[row.Path] == "" {
				order = append(order, row.Path)
			}
			lines[row.Path] += fmt.Sprintf("\t%.1f (%.0f-%.0f)", row.NsPerPacket, row.MinNs, row.MaxNs)
			if !isOwnRow(row.Path) {
				lines[row.Path] += " " + row.Verdict
			}
		}
		fmt.Fprintln(w, header)
		for _, path := range order {
			fmt.Fprintln(w, path+lines[path])
		}
	}
	if r.BytesPerEntry > 0 {
		fmt.Fprintf(w, "\nThe content table takes %.0f bytes an entry.\n", r.BytesPerEntry)
	}
}

func printLookupForBenchstat(w io.Writer, r *bench.LookupResult) {
	printGoHeader(w, r.Machine)
	for _, group := range byKeys(r) {
		for _, row := range group.rows {
			for _, ns := range row.Samples {
				fmt.Fprintf(w, "BenchmarkLookup/path=%s/entries=%d/keys=%s\t%d\t%.2f ns/op\n",
					row.Path, row.Entries, group.keys, r.Packets, ns)
			}
		}
	}
}

func lookupRows(r *bench.LookupResult) [][]any {
	rows := [][]any{{"path", "entries", "keys", "ns_per_packet", "min_ns", "max_ns", "verdict"}}
	for _, group := range byKeys(r) {
		for _, row := range group.rows {
			rows = append(rows,
				[]any{row.Path, row.Entries, group.keys, row.NsPerPacket, row.MinNs, row.MaxNs, row.Verdict})
		}
	}
	return rows
}

// drawLookup draws a bar for each path, with the first distribution at its largest size.
func drawLookup(w io.Writer, r *bench.LookupResult) error {
	groups := byKeys(r)
	if len(groups) == 0 {
		return errors.New("there is no row to draw")
	}
	rows := groups[0].rows
	entries := rows[len(rows)-1].Entries
	title := fmt.Sprintf("Time per packet, at %s entries with %s keys", entriesText(entries), groups[0].keys)
	chart := report.Chart{Title: title, Unit: "ns", Bars: true}
	for _, row := range rows {
		if row.Entries == entries {
			chart.Labels = append(chart.Labels, row.Path)
			chart.Add("ns", &row.NsPerPacket, 0)
		}
	}
	_, err := io.WriteString(w, chart.SVG())
	return err
}
