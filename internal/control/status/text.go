package status

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

func percent(share float64) string { return fmt.Sprintf("%.1f%%", 100*share) }

func size(bytes int64) string { return units.Bytes(bytes).Human() }

func span(d time.Duration) string { return max(0, d).Round(time.Second).String() }

func list(names []string) string { return cmp.Or(strings.Join(names, ", "), "none") }

func (l Location) home() string {
	if l.HomeSilent {
		return l.Home + " (no answer)"
	}
	return cmp.Or(l.Home, "-")
}

// holders leaves out the plan's holders that have said that they have no copy.
func (l Location) holders() string {
	return list(slices.DeleteFunc(slices.Clone(l.Holders), func(name string) bool {
		return slices.ContainsFunc(l.Copies, func(c Copy) bool { return c.Node == name && c.Absent })
	}))
}

// copies gives each copy a word on why it is there, or is not yet.
func (l Location) copies() string {
	if len(l.Copies) == 0 {
		return list(l.Holders) // an older controller names no more
	}
	var names []string
	for _, c := range l.Copies {
		word := fmt.Sprintf("value %.3g", c.Value)
		switch {
		case c.Absent:
			word = "planned, no copy yet"
		case c.Fetching:
			word = "fetching"
		case c.Planned:
			word = "plan"
		}
		names = append(names, c.Node+" ("+word+")")
	}
	return list(names)
}

// fact is one headline of the page and of the command.
type fact struct{ Name, Value, Detail string }

func writeFacts(w io.Writer, facts []fact) {
	for _, f := range facts {
		fmt.Fprintf(w, "%s\t%s\t%s\n", f.Name, input.Printable(f.Value), input.Printable(f.Detail))
	}
}

func (s *Status) nodesUp() (up int) {
	for _, n := range s.Nodes {
		if n.State == "up" {
			up++
		}
	}
	return up
}

// health is the first thing that the page and the command say.
func (s *Status) health(problems []string) fact {
	f := fact{Name: "Healthy", Detail: fmt.Sprintf("%d of %s up", s.nodesUp(), input.Count(len(s.Nodes), "node"))}
	if len(s.Paths) > 0 {
		f.Detail += ", " + s.pathFact().Value + " paths between caches working"
	}
	if due := s.Certificates.Before(s.Time.Add(RenewWithin)); len(due) > 0 {
		f.Detail += "; " + input.Count(len(due), "certificate") + " to renew"
	}
	if len(problems) > 0 {
		f.Name = "Not healthy"
		f.Detail = input.Count(len(problems), "problem") + "; " + f.Detail
	}
	return f
}

func (s *Status) facts() []fact {
	t := s.Totals
	plan, gap := fact{"Plan", "none yet", ""}, fact{"Gap to the bound", "-", ""}
	if p := s.Plan; p != nil {
		plan.Value = fmt.Sprintf("no. %d, %s", p.Number, p.Strategy)
		plan.Detail = fmt.Sprintf("%s placed %s ago (%s)",
			input.Count(p.Contents, "content"), span(s.Time.Sub(p.Made)), p.Trigger)
		if p.LeastRho > 0 {
			plan.Detail += "; it needs a plan.rho of " + percent(p.LeastRho) + ", or more capacity"
		}
		if p.UpperBound > 0 {
			gap.Value, gap.Detail = percent(p.Gap), "no placement saves more than the bound"
		}
	}
	next := fact{"Next plan", "on request", ""}
	if !s.NextPlan.IsZero() {
		next.Value = "in " + span(s.NextPlan.Sub(s.Time))
		next.Detail = fmt.Sprintf("the period is %s", span(time.Duration(s.PeriodSeconds*float64(time.Second))))
		if s.NextTrigger != "period" {
			next.Detail = s.NextTrigger
		}
	}
	c, r := s.Control, s.Relocations
	facts := []fact{
		{"Nodes up", fmt.Sprintf("%d of %d", s.nodesUp(), len(s.Nodes)), "site " + s.Site},
		s.pathFact(),
		{"Hit ratio", percent(s.HitRatio), fmt.Sprintf("%d local, %d remote, %d from origins",
			t.LocalHits, t.RemoteHits+t.ParentHits, t.OriginFetches)},
		{"Transit saved", percent(s.TransitSaved),
			fmt.Sprintf("%s to clients, %s from origins", size(t.ClientBytes), size(t.OriginBytes))},
		{"Cooperation saved",
			percent(s.CooperationSaved), size(t.SavedBytes) + " came from other caches in place of origins"},
		{"Reach the controller", percent(c.Share),
			fmt.Sprintf("%s for %s", input.Count(c.MissReports, "miss report"), input.Count(c.Requests, "request"))},
		plan, gap, next,
		{"Relocations", fmt.Sprint(r.Moves),
			fmt.Sprintf("operations: %d by proxy, %d by rule, %d by the hybrid", r.Proxy, r.Rule, r.Hybrid)},
	}
	if t.Lookups > 0 || t.DirectoryEntries > 0 {
		facts = append(facts, fact{"Lookups",
			fmt.Sprint(t.Lookups), fmt.Sprintf("%d failed, %d detours, %s of messages; %s in directories",
				t.LookupFailures, t.LookupDetours, size(t.DirectoryTraffic),
				input.Count(t.DirectoryEntries, "object"))})
	}
	facts = slices.Concat(facts, s.titleFacts(), s.rulesFacts(), s.Certificates.facts(s.Time))
	if x := s.Exchange; x != nil {
		facts = append(facts, fact{
			"Pushed by the exchange", fmt.Sprint(x.Pushed), fmt.Sprintf("%s shared", input.Count(x.Shared, "count")),
		})
	}
	return facts
}

// Problems lists what an operator should look at.
func (s *Status) Problems() (problems []string) {
	if s.PlanError != "" {
		problems = append(problems, "The last try gave no plan: "+s.PlanError)
	}
	if s.Exchange != nil && s.Exchange.Error != "" {
		problems = append(problems, "The exchange: "+s.Exchange.Error)
	}
	for _, n := range s.Nodes {
		if n.Reason != "" {
			problems = append(problems, fmt.Sprintf("%s is %s: %s", n.Name, n.State, n.Reason))
		}
		if n.Switch != Current && n.Switch != Updating && n.Switch != NoSwitch {
			problems = append(problems, fmt.Sprintf("The switch of %s: %s", n.Name, n.Switch))
		}
		if n.Cache != Current && n.Cache != Updating && n.Reason == "" {
			problems = append(problems, fmt.Sprintf("The cache of %s: %s", n.Name, n.Cache))
		}
		for _, problem := range n.Problems {
			problems = append(problems, fmt.Sprintf("The cache of %s: %s", n.Name, problem))
		}
		if n.Stats.FailedDisks > 0 {
			problems = append(problems,
				fmt.Sprintf("The cache of %s has lost %d of its disks", n.Name, n.Stats.FailedDisks))
		}
		if n.Omitted > 0 {
			problems = append(problems,
				fmt.Sprintf("The content table of %s has no room for %d of the plan's entries", n.Name, n.Omitted))
		}
	}
	return slices.Concat(problems, s.pathProblems(), s.rulesProblems(), s.Certificates.problems(s.Time))
}

// brief fits a switch's or a cache's state into a cell; Problems has the rest.
func brief(state string) string {
	if state == Current || state == Updating || state == NoSwitch {
		return state
	}
	return "away"
}

// entries fits the count of a switch's entries into a cell.
func (n Node) entries() string {
	if n.Switch == NoSwitch {
		return "-"
	}
	return fmt.Sprint(n.Entries)
}

// WriteText writes the status for people, in cells that end with tabs.
func (s *Status) WriteText(w io.Writer) {
	problems := s.Problems()
	health := s.health(problems)
	fmt.Fprintf(w, "%s: %s\n", health.Name, health.Detail)
	for _, problem := range problems {
		fmt.Fprintln(w, "  "+input.Printable(problem))
	}
	if s.Day != nil {
		s.Day.writeText(w)
	}
	fmt.Fprintln(w, "\nNODE\tID\tSTATE\tSWITCH\tCACHE\tCOLOR\tENTRIES\tPLACED\tSTORED\tREQUESTS\tHIT RATIO")
	for _, n := range s.Nodes {
		color := "-"
		if n.Color != nil {
			color = fmt.Sprint(*n.Color)
		}
		fmt.Fprintf(w, "%s\t%d\t%s\t%s\t%s\t%s\t%s\t%d\t%s of %s\t%d\t%s\n",
			input.Printable(n.Name), n.ID, input.Printable(n.State), brief(n.Switch), brief(n.Cache),
			color, n.entries(), n.Placed, size(n.Stats.StoredBytes), size(n.Stats.Capacity),
			n.Stats.Requests, percent(n.HitRatio))
	}
	s.writePaths(w)
	if len(s.Hottest) > 0 {
		fmt.Fprintln(w, "\nHOTTEST\tREQUESTS\tSIZE\tHOME\tCOPIES\tKEEPERS")
	}
	for _, c := range s.Hottest {
		fmt.Fprintf(w, "%.100s\t%.0f\t%s\t%s\t%s\t%s\n", input.Printable(c.Key), c.Requests, size(c.Size),
			input.Printable(c.home()), input.Printable(c.copies()), input.Printable(c.Keepers()))
	}
	fmt.Fprintf(w, "\n%s\n", s.totalsHeading())
	writeFacts(w, s.facts())
}

// WriteText writes the explanation for people, in cells that end with tabs.
func (e *Explanation) WriteText(w io.Writer) {
	colors := "none"
	if len(e.Colors) > 0 {
		colors = strings.Trim(fmt.Sprint(e.Colors), "[]")
	}
	if e.Rule != "" {
		fmt.Fprintf(w, "Rule\t%s\n", input.Printable(e.Rule))
	}
	for _, row := range [][2]string{
		{"Key", e.Key}, {"Hash", e.Hash}, {"Class", fmt.Sprint(e.Class)}, {"Colors", colors}, {"Address", e.Address},
		{"Home", e.home()}, {"Holders", e.holders()}, {"Keepers", e.Keepers()},
		{"Switch", e.From}, {"Stage", e.Stage}, {"Node", e.Node},
	} {
		fmt.Fprintf(w, "%s\t%s\n", row[0], input.Printable(row[1]))
	}
	fmt.Fprintln(w)
	for _, why := range e.Why {
		fmt.Fprintln(w, input.Printable(why))
	}
	if e.Title != nil {
		for _, why := range e.Title.Why {
			fmt.Fprintln(w, input.Printable(why))
		}
	}
	for _, c := range e.Copies {
		subject := "The copy at "
		if c.Absent {
			subject = "No copy yet at "
		}
		fmt.Fprintln(w, input.Printable(subject+c.Node+": "+c.Why+"."))
	}
	if e.Fetched != nil {
		writeFetched(w, e.From, e.Fetched)
	}
}
