package status

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"huecache/internal/inputs/input"
	"huecache/internal/protocol/nodeinfo"
)

const (
	// longestName is the most characters of a host's name that a table shows.
	longestName = 60
	// leastReasonShare keeps a host's minor reasons out of a table. The JSON has them all.
	leastReasonShare = 0.1
)

// hostName makes a name that a client has chosen fit a table. It keeps the end, which says whose host it is.
func hostName(name string) string {
	if runes := []rune(name); len(runes) > longestName {
		name = "…" + string(runes[len(runes)-longestName+1:])
	}
	return input.Printable(name)
}

// Period names the time that the day covers.
func (d *Day) Period() string {
	if len(d.Hours) > 0 && d.Since.After(d.Hours[0].Start) {
		return "since " + d.Since.UTC().Format("Jan 2 15:04 UTC")
	}
	return "in the last day"
}

func (d *Day) facts() []fact {
	saving := size(d.TransitSavedBytes) + " that no origin had to send"
	if d.TransitSavedBytes < 0 {
		saving = size(-d.TransitSavedBytes) + " more was fetched than clients took"
	}
	return []fact{
		{"Transit saved", percent(d.TransitSaved), saving},
		{"Sent to clients", size(d.ClientBytes), size(d.OriginBytes) + " came from origins"},
		{"Hit ratio", percent(d.HitRatio), "of " + input.Count(d.Requests, "request")},
		{"From other caches", size(d.FromPeersBytes), "in place of origins"},
	}
}

// ShownRules returns the rules' rows, or none if no rule has applied to any request.
func (d *Day) ShownRules() []Row {
	if slices.ContainsFunc(d.Rules, func(r Row) bool { return r.Name != nodeinfo.NoRule && r.Name != nodeinfo.Other }) {
		return d.Rules
	}
	return nil
}

// MainReasons returns the largest reason, and any other that accounts for much.
func (h UncachedHost) MainReasons() []UncachedReason {
	for i, r := range h.Reasons {
		if i > 0 && Ratio(r.Bytes, h.Bytes) < leastReasonShare {
			return h.Reasons[:i]
		}
	}
	return h.Reasons
}

func (d *Day) writeText(w io.Writer) {
	fmt.Fprintf(w, "\nTraffic %s\n", d.Period())
	writeFacts(w, d.facts())
	writeRows(w, "LARGEST HOSTS", d.Hosts)
	if len(d.Uncached) > 0 {
		fmt.Fprintln(w, "\nNOT CACHED\tBYTES\tOF HOST\tWHY")
	}
	for _, h := range d.Uncached {
		var reasons []string
		for _, r := range h.MainReasons() {
			reasons = append(reasons, input.Printable(r.Why))
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n",
			hostName(h.Host), size(h.Bytes), percent(h.Share), strings.Join(reasons, "; "))
	}
	writeRows(w, "RULE", d.ShownRules())
}

func writeRows(w io.Writer, heading string, rows []Row) {
	if len(rows) > 0 {
		fmt.Fprintf(w, "\n%s\tREQUESTS\tTO CLIENTS\tFROM ORIGINS\tSAVED\n", heading)
	}
	for _, r := range rows {
		fmt.Fprintf(w, "%s\t%d\t%s\t%s\t%s\n",
			hostName(r.Name), r.Requests, size(r.ClientBytes), size(r.OriginBytes), percent(r.TransitSaved))
	}
}

// totalsHeading introduces the figures that are not the day's.
func (s *Status) totalsHeading() string {
	if s.TotalsSince.IsZero() {
		return "Totals and planning"
	}
	return "Totals since " + s.TotalsSince.UTC().Format(time.DateOnly) + ", and planning"
}
