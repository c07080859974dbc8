package report

import (
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"huecache/internal/inputs/input"
	"huecache/internal/simulator/sim"
	"huecache/internal/simulator/verdict"
	"huecache/internal/units"
)

// wording is a verdict for people, the same on a terminal and on the page.
type wording struct {
	Answer   verdict.Answer
	Headline string
	// Cells are a table of transit, with its headings first.
	Cells [][]string
	// Findings are pairs of a subject and a sentence.
	Findings [][2]string
	Notes    []string
}

// materialShare is the share of a log's bytes from which the headline says that they were left out.
const materialShare = 0.05

// alternative is one way to cache, with the transit of the whole link.
type alternative struct {
	name string
	verdict.Transit
}

func alternatives(v *verdict.Verdict) []alternative {
	link := &v.WholeLink
	return []alternative{
		{"no caches", link.Uncached}, {"one central", link.Central},
		{"independent", link.Independent}, {v.Strategy, link.Cooperative},
	}
}

func word(v *verdict.Verdict) *wording {
	w := &wording{Answer: v.Answer, Headline: headline(v), Cells: transitCells(v), Notes: v.Notes}
	find := func(subject, sentence string) { w.Findings = append(w.Findings, [2]string{subject, sentence}) }
	if v.Input == "log" {
		find("Left out", leftOut(v))
	}
	find("Central cache", centralCache(v))
	if v.Interval > 0 {
		find("Busiest link", busiestLink(v))
	}
	find("Equal storage", equalStorage(v))
	find("Most possible", upperBound(v))
	if interval := time.Duration(v.Interval * float64(time.Second)); interval > 0 && interval != sim.BillingInterval {
		w.Notes = append([]string{"Rates are means over " + units.Duration(interval) + ", not 5 min."}, w.Notes...)
	}
	return w
}

// headline gives the answer, and what becomes of the billed figure.
func headline(v *verdict.Verdict) string {
	start := map[verdict.Answer]string{
		verdict.WorthIt: "Cooperation is worth it", verdict.NotWorthIt: "Cooperation is not worth it",
		verdict.TooShort: "The " + v.Input + " is too short to tell",
	}
	text := start[v.Answer] + ": " + v.Reason + "."
	if v.Answer != verdict.TooShort {
		text += " " + billedChange(v)
	}
	if v.LeftOut.Share >= materialShare {
		text += fmt.Sprintf(" No cache can serve %s of the log's bytes.", verdict.Percent(v.LeftOut.Share))
	}
	return text
}

func billedChange(v *verdict.Verdict) string {
	before, after := v.WholeLink.Independent, v.WholeLink.Cooperative
	text := fmt.Sprintf("The volume goes from %s to %s", size(before.Bytes), size(after.Bytes))
	if v.BilledBy == verdict.ByP95 {
		text = fmt.Sprintf("The 95th percentile goes from %s to %s", before.P95.Bits(), after.P95.Bits())
	}
	if before.Monthly != nil {
		text += fmt.Sprintf(", and the bill from %s to %s a month",
			money(*before.Monthly, v.Currency), money(*after.Monthly, v.Currency))
	}
	return text + "."
}

func transitCells(v *verdict.Verdict) [][]string {
	headings := []string{"Transit"}
	for _, a := range alternatives(v) {
		headings = append(headings, a.name)
	}
	cells := [][]string{append(headings, "saved")}
	row := func(title string, of func(verdict.Transit) float64, show func(float64) string) {
		line := []string{title}
		for _, a := range alternatives(v) {
			line = append(line, show(of(a.Transit)))
		}
		saved := of(v.WholeLink.Saved)
		share := verdict.Percent(verdict.Share(saved, of(v.WholeLink.Independent)))
		cells = append(cells, append(line, show(saved)+" ("+share+")"))
	}
	if v.Interval > 0 {
		row("95th percentile", verdict.ByP95.Of, rate)
		row("at the peak", func(t verdict.Transit) float64 { return float64(t.Peak) }, rate)
	}
	row("in all", verdict.ByVolume.Of, size)
	if v.Saved.Monthly != nil {
		row("bill a month", func(t verdict.Transit) float64 { return *t.Monthly },
			func(amount float64) string { return money(amount, v.Currency) })
	}
	return cells
}

func leftOut(v *verdict.Verdict) string {
	left := v.LeftOut
	if left.Bytes == 0 {
		return "no bytes of the requests that were read; traffic that is not in the log is in no figure"
	}
	text := fmt.Sprintf("no cache can serve %s, %s of the log's bytes", size(left.Bytes), verdict.Percent(left.Share))
	if left.TunnelBytes > 0 {
		text += " (" + size(left.TunnelBytes) + " in tunnels)"
	}
	text += "; the transit above includes them"
	if left.Share >= materialShare {
		text += fmt.Sprintf("; without them, %s takes %s", v.Strategy, v.BilledBy.Change(v.Cooperative, v.Independent))
	}
	return text
}

func centralCache(v *verdict.Verdict) string {
	c := v.CentralCache
	place := "in each part of the network"
	if len(c.Nodes) == 1 {
		place = "at " + c.Nodes[0]
	}
	cost := "at least as much"
	if c.Cheaper {
		cost = "less"
	}
	return fmt.Sprintf("one cache %s with the same disk, %s, takes %s than %s; "+
		"it puts %s on internal links against %s, so at --transit-cost %g it costs %s in all",
		place, size(v.Storage.Bytes), v.BilledBy.Change(v.WholeLink.Central, v.WholeLink.Cooperative), v.Strategy,
		size(c.Internal), size(c.CooperativeInternal), c.TransitCost, cost)
}

func rate(bps float64) string   { return units.Rate(bps).Bits() }
func size(bytes float64) string { return format(bytes, sim.Size) }

func money(amount float64, currency string) string {
	text := strconv.FormatFloat(math.Abs(amount), 'f', 2, 64)
	if math.Abs(amount) >= 100 && math.Abs(amount) < math.MaxInt64 {
		text = input.Thousands(int64(math.Round(math.Abs(amount))))
	}
	if utf8.RuneCountInString(currency) == 1 {
		text = currency + text
	} else if currency != "" {
		text += " " + currency
	}
	if amount < 0 {
		return "-" + text
	}
	return text
}

func busiestLink(v *verdict.Verdict) string {
	l, other := v.BusiestLink, v.BusiestAlone
	if l == nil {
		return "no internal link carries any traffic"
	}
	peak := func(l *verdict.Link, r units.Rate) string {
		if l.Bandwidth == 0 {
			return r.Bits()
		}
		share := verdict.Percent(verdict.Share(r, l.Bandwidth))
		return fmt.Sprintf("%s (%s of %s)", r.Bits(), share, l.Bandwidth.Bits())
	}
	text := fmt.Sprintf("%s to %s peaks at %s, against %s with independent caches",
		l.From, l.To, peak(l, l.Cooperative), l.Independent.Bits())
	if other != nil && (other.From != l.From || other.To != l.To) {
		text += fmt.Sprintf("; theirs is %s to %s, at %s", other.From, other.To, peak(other, other.Independent))
	}
	return text
}

func equalStorage(v *verdict.Verdict) string {
	switch s := v.Storage; {
	case v.Saved.Bytes <= 0:
		return "independent caches save as much with the storage that they have"
	case s.Equal == nil:
		return "no storage lets independent caches save as much in this period, as each fetches every object itself"
	case *s.Equal <= s.Bytes:
		return fmt.Sprintf("independent caches would save as much with %s of the %s, all at nodes with clients",
			size(*s.Equal), size(s.Bytes))
	default:
		return fmt.Sprintf("independent caches would need about %s more to save as much: %s, not %s (%.1f times)",
			size(*s.Equal-s.Bytes), size(*s.Equal), size(s.Bytes), *s.Equal/s.Bytes)
	}
}

func upperBound(v *verdict.Verdict) string {
	link := &v.WholeLink
	most := link.Independent.Less(link.Least)
	text := fmt.Sprintf("fetching each object only once would save %s over no caches, and %s over independent ones",
		verdict.Percent(1-verdict.Share(link.Least.Bytes, link.Uncached.Bytes)),
		verdict.Percent(verdict.Share(most.Bytes, link.Independent.Bytes)))
	if v.Interval > 0 {
		text += " (" + most.P95.Bits() + " at the 95th percentile)"
	}
	return text
}

// Verdict writes a verdict with a tab between cells.
func Verdict(out io.Writer, v *verdict.Verdict) {
	w := word(v)
	fmt.Fprintf(out, "%s\n\n", w.Headline)
	for _, line := range w.Cells {
		fmt.Fprintln(out, strings.Join(line, "\t"))
	}
	fmt.Fprintln(out)
	for _, f := range w.Findings {
		fmt.Fprintf(out, "%s:\t%s.\n", f[0], f[1])
	}
	for _, note := range w.Notes {
		fmt.Fprintf(out, "Note:\t%s\n", note)
	}
	fmt.Fprintln(out)
}
