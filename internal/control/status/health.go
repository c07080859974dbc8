package status

import (
	"fmt"
	"slices"

	"huecache/internal/inputs/input"
)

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
		for _, problem := range n.EachProblem() {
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
