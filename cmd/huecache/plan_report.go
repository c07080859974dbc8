package main

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"huecache/solver"
)

// planReport prints a plan for people.
type planReport struct {
	*solver.PlanFile
	problem *solver.Problem
	plan    *solver.Plan
	size    func(float64) string
}

func (r *planReport) write(w io.Writer, all bool) {
	requests := cmp.Or(r.LocalHits+r.RemoteHits+r.Misses, 1) / 100
	fmt.Fprintf(w, "strategy\t%s\n", r.Strategy)
	unit, utility := "ms saved", planNumber
	if r.TransitCost != nil {
		unit = fmt.Sprintf("size times links saved; transit counts as %g", *r.TransitCost)
		utility = r.size
	}
	fmt.Fprintf(w, "utility\t%s (%s)\n", utility(r.Utility), unit)
	fmt.Fprintf(w, "upper bound\t%s (the plan is within %.2f%% of the best)\n", utility(r.UpperBound), 100*r.Gap)
	fmt.Fprintf(w, "acceleration ratio\t%.4f\ntraffic ratio\t%.4f\n", r.AccelerationRatio, r.TrafficRatio)
	fmt.Fprintf(w, "requests\t%.1f%% local, %.1f%% from another cache, %.1f%% from origins\n",
		r.LocalHits/requests, r.RemoteHits/requests, r.Misses/requests)
	fmt.Fprintf(w, "transit\t%s\n", r.size(r.Transit))
	fmt.Fprintf(w, "copies\t%d, of %d of the %d contents\n", r.Copies, len(r.Placement), r.Contents)
	if r.problem.Current != nil {
		fmt.Fprintf(w, "new copies\t%d, of size %s\n", r.NewCopies, r.size(r.Moved))
	}
	r.writeSteering(w)
	fmt.Fprintln(w, "\nNODE\tCOPIES\tSTORED\tCAPACITY\tSERVED")
	for _, n := range r.Nodes {
		fmt.Fprintf(w, "%s\t%d\t%s\t%s\t%s\n",
			n.Name, n.Copies, r.size(n.Stored), r.size(n.Capacity), r.size(n.Served))
	}
	r.writeHolders(w, all)
}

// writeHolders lists the most requested contents first.
func (r *planReport) writeHolders(w io.Writer, all bool) {
	const shownContents, shownHolders = 10, 6
	requests := make([]float64, r.Contents)
	for _, d := range r.problem.Demand {
		requests[d.Content] += d.Requests
	}
	var held []int
	for k, holders := range r.plan.Holders {
		if len(holders) > 0 {
			held = append(held, k)
		}
	}
	slices.SortFunc(held, func(a, b int) int { return cmp.Or(cmp.Compare(requests[b], requests[a]), a-b) })
	fmt.Fprintln(w, "\nCONTENT\tREQUESTS\tHOLDERS")
	for at, k := range held {
		if at == shownContents && !all {
			fmt.Fprintf(w, "... and %d more; --list or --json shows all\n", len(held)-at)
			break
		}
		name := r.problem.Contents[k].Name
		holders := r.Placement[name]
		if len(holders) > shownHolders && !all {
			holders = append(holders[:shownHolders-1:shownHolders-1],
				fmt.Sprintf("and %d more", len(holders)-shownHolders+1))
		}
		fmt.Fprintf(w, "%s\t%s\t%s\n", name, planNumber(requests[k]), strings.Join(holders, ", "))
	}
}

// planNumber prints without an exponent, to six digits or to the unit.
func planNumber(x float64) string {
	if math.Abs(x) >= 1e5 {
		return strconv.FormatFloat(x, 'f', 0, 64)
	}
	return strconv.FormatFloat(x, 'g', 6, 64)
}

func (r *planReport) writeSteering(w io.Writer) {
	ranks := func(separators []int) string {
		return strings.ReplaceAll(strings.Trim(fmt.Sprint(separators), "[]"), " ", ",")
	}
	if len(r.Detours) > 0 {
		fmt.Fprintf(w, "detours\t%d, to meet the limits\n", len(r.Detours))
	}
	if len(r.Partitions) > 0 {
		fmt.Fprintf(w, "partitions\t%d\n", len(r.Partitions))
	}
	if r.Separators != nil {
		fmt.Fprintf(w, "separator ranks\t%s\n", ranks(r.Separators))
	}
	if r.GammaTable != nil {
		fmt.Fprintf(w, "fitted gamma k\t%.3f\n\nK\tSEPARATOR RANKS\n", r.GammaK)
		for _, row := range r.GammaTable {
			fmt.Fprintf(w, "%.1f\t%s\n", row.K, ranks(row.Separators))
		}
	}
}
