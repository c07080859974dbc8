package planning

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"huecache/internal/address"
	"huecache/solver"
)

// boundedUpTo is the most rows of demand times nodes for which a quick strategy or the hot set
// gets its upper bound. Beyond it the bound takes many times as long as the plan.
const boundedUpTo = 2_000_000

// Settings say how plans are made.
type Settings struct {
	Strategy solver.Strategy
	Options  solver.Options
	// Separators and GammaTheta are as for WithSeparators. Without Separators, those in Options hold.
	Separators string
	GammaTheta float64

	// TransitShare is the share of the demand's traffic that may come from origins (ρ).
	// It is the only limit that is raised where no plan meets it.
	TransitShare *float64
	// TransitRate is the bytes a second that may come from origins. 0 is no limit.
	TransitRate float64
	// LinkLimits says that the links' bandwidths must hold for all the traffic.
	LinkLimits bool
	// PlanAlone says that some cache does not choose copies by itself.
	PlanAlone bool
}

// PlansHotSet reports whether plans cover only the most requested contents, and leave most of
// the room to the caches. They cannot where a cache keeps nothing by itself, or where traffic
// has a limit, which only a plan of all the demand can hold.
func (s *Settings) PlansHotSet() bool {
	limitsTraffic := s.TransitShare != nil || s.TransitRate > 0 || s.LinkLimits
	return s.Strategy == solver.Auto && !s.PlanAlone && !limitsTraffic
}

// Room returns what a plan may fill of the caches' capacities.
func (s *Settings) Room(capacities []float64) []float64 {
	room := slices.Clone(capacities)
	if s.PlansHotSet() {
		for i := range room {
			room[i] *= HotShare
		}
	}
	return room
}

// Take returns the demand that the next plan covers, and ages what stays. room is from Room.
func (s *Settings) Take(d *Demand, now time.Time, room []float64) *Snapshot {
	if s.PlansHotSet() {
		return d.TakeHot(now, HotContents, room)
	}
	return d.Take(now)
}

// Round is what one plan is made from.
type Round struct {
	Why Trigger
	// Problem has the network and its costs. Replan adds the contents, the demand and the transit limit.
	Problem *solver.Problem
	// Demand is from Take.
	Demand *Snapshot
	// Place finds a node in the problem's network.
	Place func(address.Node) (int, bool)
	// Content describes a record. Its Size must be the room that a copy takes in the caches that
	// are planned for: whole disk blocks in a live store, and the body alone in a simulated one.
	Content func(*Record) solver.Content

	// AtExchange says that a content gets its first copy only once it is in Earned.
	AtExchange bool
	Earned     map[address.Hash]bool

	// Last says when the plan in force was made. If there is one, it is Previous, and Find
	// gives a content's index in it.
	Last     Last
	Previous *solver.Plan
	Find     func(address.Hash) (int, bool)
	Period   Period
}

// Outcome is a new plan.
type Outcome struct {
	// Plan indexes the contents of the problem.
	Plan *solver.Plan
	// NeededShare is the share of the traffic that the plan leaves to origins, if it could not
	// meet TransitShare, and otherwise 0.
	NeededShare float64
	// Period is the time until the next plan. Only Replan sets it.
	Period time.Duration
}

// Replan makes the plan that follows the one in force. After an error that one stays in force;
// the error is a *solver.InfeasibleError if the cause is a limit.
func (s *Settings) Replan(ctx context.Context, r Round) (Outcome, error) {
	r.Demand.Pose(r.Problem, r.Place, func(record *Record, placed bool) (solver.Content, bool) {
		_, earned := r.Earned[record.Hash]
		cacheable := record.Size > 0
		return r.Content(record), cacheable && (placed || earned || !r.AtExchange)
	})
	var kept *solver.Plan
	if !r.Last.Made.IsZero() {
		kept = Carry(r.Previous, r.Problem, r.Find)
	}
	outcome, err := s.Solve(ctx, r.Problem)
	if err != nil {
		return Outcome{}, err
	}
	outcome.Period = r.Period.After(r.Last, r.Why, r.Problem, kept, outcome.Plan)
	return outcome, nil
}

// Solve gives a problem its transit limit, and runs the strategy. Where TransitShare is the only
// limit that cannot be met, it returns the plan that comes nearest.
func (s *Settings) Solve(ctx context.Context, p *solver.Problem) (Outcome, error) {
	options, err := s.options(ctx, p)
	if err != nil {
		return Outcome{}, err
	}
	if s.TransitShare != nil {
		p.MaxTransit = new(*s.TransitShare * p.Traffic())
	} else if s.TransitRate > 0 {
		p.MaxTransit = new(s.TransitRate * p.Period)
	}
	plan, err := solver.Solve(ctx, p, s.Strategy, options)
	needed, overTransit := NeededTransit(err)
	if !overTransit || s.TransitShare == nil {
		return Outcome{Plan: plan}, err
	}
	relaxed := *p
	relaxed.MaxTransit = &needed
	plan, err = solver.Solve(ctx, &relaxed, s.Strategy, options)
	return Outcome{Plan: plan, NeededShare: min(1, needed/p.Traffic())}, err
}

// NeededTransit returns the transit limit that would work, if an error says that no plan
// meets that limit and names no other.
func NeededTransit(err error) (needed float64, ok bool) {
	infeasible, ok := errors.AsType[*solver.InfeasibleError](err)
	if !ok || len(infeasible.Excesses) != 1 || infeasible.Excesses[0].Limit != solver.TransitLimit {
		return 0, false
	}
	return infeasible.Excesses[0].Needed, true
}

func (s *Settings) options(ctx context.Context, p *solver.Problem) (solver.Options, error) {
	o := s.Options
	if s.PlansHotSet() {
		o.Effort = cmp.Or(o.Effort, 1) * HotEffort
	}
	quick := s.PlansHotSet() || s.Strategy != solver.Auto && !s.Strategy.NeedsLP()
	if quick && len(p.Demand)*len(p.Network.Nodes) > boundedUpTo {
		o.SkipBound = true
	}
	if s.Strategy == solver.Color && s.Separators != "" {
		return WithSeparators(ctx, p, o, s.Separators, s.GammaTheta)
	}
	return o, nil
}
