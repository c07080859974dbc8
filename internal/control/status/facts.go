package status

import (
	"fmt"
	"io"
	"slices"
	"time"

	"huecache/internal/inputs/input"
)

// fact is one headline of the page and of the command.
type fact struct{ Name, Value, Detail string }

func writeFacts(w io.Writer, facts []fact) {
	for _, f := range facts {
		fmt.Fprintf(w, "%s\t%s\t%s\n", f.Name, input.Printable(f.Value), input.Printable(f.Detail))
	}
}

// facts returns the totals and the state of planning.
func (s *Status) facts() []fact {
	t := s.Totals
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
		s.planFact(), s.gapFact(), s.nextPlanFact(),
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

func (s *Status) planFact() fact {
	p := s.Plan
	if p == nil {
		return fact{"Plan", "none yet", ""}
	}
	detail := fmt.Sprintf("%s placed %s ago (%s)",
		input.Count(p.Contents, "content"), span(s.Time.Sub(p.Made)), p.Trigger)
	if p.LeastRho > 0 {
		detail += "; it needs a plan.rho of " + percent(p.LeastRho) + ", or more capacity"
	}
	return fact{"Plan", fmt.Sprintf("no. %d, %s", p.Number, p.Strategy), detail}
}

func (s *Status) gapFact() fact {
	if s.Plan != nil && s.Plan.UpperBound > 0 {
		return fact{"Gap to the bound", percent(s.Plan.Gap), "no placement saves more than the bound"}
	}
	return fact{"Gap to the bound", "-", ""}
}

func (s *Status) nextPlanFact() fact {
	if s.NextPlan.IsZero() {
		return fact{"Next plan", "on request", ""}
	}
	detail := s.NextTrigger
	if s.NextTrigger == "period" {
		detail = "the period is " + span(time.Duration(s.PeriodSeconds*float64(time.Second)))
	}
	return fact{"Next plan", "in " + span(s.NextPlan.Sub(s.Time)), detail}
}
