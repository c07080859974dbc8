//go:build linux

package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"huecache/internal/dataplane/steer"
	"huecache/internal/units"
	"huecache/testbed"
)

func printDemo(w io.Writer, r *testbed.Result) {
	what := "strategy " + r.Strategy
	if r.Scenario != "" {
		what = "scenario " + r.Scenario
	}
	fmt.Fprintf(w, "%d nodes on %s, %s\n\n", r.Nodes, strings.TrimSpace(r.Mode+" "+r.Backend), what)
	passes, heading := demoColumns(r)
	if heading != "" {
		fmt.Fprintln(w, heading)
	}
	row := func(name string, cell func(*testbed.Counts) any) {
		fmt.Fprint(w, name)
		for _, c := range passes {
			fmt.Fprint(w, "\t", cell(c))
		}
		fmt.Fprintln(w)
	}
	share := func(c *testbed.Counts, part int64) string {
		return fmt.Sprintf("%d (%.1f%%)",
			part, 100*float64(part)/float64(max(c.LocalHits+c.RemoteHits+c.OriginFetches, 1)))
	}
	row("requests", func(c *testbed.Counts) any { return c.Requests })
	row("failed", func(c *testbed.Counts) any { return c.Failed })
	row("corrupt", func(c *testbed.Counts) any { return c.Corrupt })
	row("resets", func(c *testbed.Counts) any { return c.Resets })
	row("local hits", func(c *testbed.Counts) any { return share(c, c.LocalHits) })
	row("remote hits", func(c *testbed.Counts) any { return share(c, c.RemoteHits) })
	row("origin fetches", func(c *testbed.Counts) any { return share(c, c.OriginFetches) })
	row("bytes from the origin", func(c *testbed.Counts) any { return units.Bytes(c.OriginBytes).Human() })
	row("load on all links", func(c *testbed.Counts) any { return units.Bytes(c.LinkBytes).Human() })
	row("load on the busiest link", func(c *testbed.Counts) any {
		if len(c.Links) == 0 {
			return "-"
		}
		l := slices.MaxFunc(c.Links, func(a, b testbed.LinkLoad) int { return cmp.Compare(a.Bytes, b.Bytes) })
		return fmt.Sprintf("%s (%s - %s)", units.Bytes(l.Bytes).Human(), l.A, l.B)
	})
	if alone := r.Independent; alone != nil {
		row(fmt.Sprintf("cost: links + %g x origin", r.TransitCost), func(c *testbed.Counts) any {
			cost := c.Cost(r.TransitCost)
			return fmt.Sprintf("%s (%.0f%%)", units.Bytes(cost).Human(), 100*cost/max(1, alone.Cost(r.TransitCost)))
		})
	}
	if r.Direct {
		printSteering(passes, row)
	}
	for _, name := range slices.Sorted(maps.Keys(r.Figures)) {
		fmt.Fprintf(w, "%s\t%.6g\n", strings.ReplaceAll(name, "_", " "), r.Figures[name])
	}
	if r.PlanSawRequests {
		fmt.Fprintln(w, "\nThe plan was made from these very requests, which overstates what it saves.")
	} else if r.Independent != nil {
		fmt.Fprintln(w, "\nThe caches started empty, and no plan had seen a request before it was made.")
	}
	fmt.Fprintln(w, "\nSWITCH COUNTER\tPACKETS\tBY STAGE, PINNED OR NOT")
	for c := range steer.NumCounters {
		packets := r.Packets[c.String()]
		byStage := r.PacketsByStage[c.String()]
		if byStage > 0 && r.Scenario == "" {
			fmt.Fprintf(w, "%s\t%d\t%d\n", c, packets, byStage)
		} else if packets > 0 {
			fmt.Fprintf(w, "%s\t%d\t\n", c, packets)
		}
	}
}

// demoColumns returns the passes of a run in the order of their columns.
func demoColumns(r *testbed.Result) (passes []*testbed.Counts, heading string) {
	switch {
	case r.Independent == nil:
		return []*testbed.Counts{&r.Counts}, ""
	case !r.Direct:
		return []*testbed.Counts{&r.Counts, r.Independent}, "\tCOOPERATING\tINDEPENDENT"
	}
	passes = []*testbed.Counts{r.Independent, &r.Counts}
	heading = "\tINDEPENDENT\t" + strings.ToUpper(r.Strategy)
	if r.Color != nil {
		passes = append(passes, r.Color)
		heading = heading + "\tCOLOR"
	}
	return passes, heading
}

// printSteering adds the rows that say what the switches did for direct viewers.
func printSteering(passes []*testbed.Counts, row func(name string, cell func(*testbed.Counts) any)) {
	share := func(part, whole int64) string {
		if part == 0 {
			return "-"
		}
		return fmt.Sprintf("%d (%.1f%%)", part, 100*float64(part)/float64(whole))
	}
	row("caches that a byte crossed", func(c *testbed.Counts) any { return fmt.Sprintf("%.2f", c.CachesCrossed) })
	row("remote hits through one cache", func(c *testbed.Counts) any { return share(c.SteeredHits, c.RemoteHits) })
	stages := map[string]int{}
	for _, c := range passes {
		maps.Copy(stages, c.RequestsByStage)
	}
	for _, stage := range slices.Sorted(maps.Keys(stages)) {
		row("requests decided by "+stage, func(c *testbed.Counts) any {
			return share(int64(c.RequestsByStage[stage]), int64(c.Requests))
		})
	}
}
