package controlplane

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"huecache/internal/address"
	"huecache/internal/control/compile"
	"huecache/internal/control/status"
	"huecache/internal/planning"
	"huecache/solver"
)

// planner makes placements, stores them, and hands them to the rollout. Its locks
// are taken in the order of their fields.
type planner struct {
	*term
	demand  *demand
	members *membership
	rollout *rollout

	solving    sync.Mutex // one plan at a time
	installing sync.Mutex // one change of placement or configuration at a time

	mu       sync.Mutex
	schedule planning.Schedule
	failure  string // of the last try
}

// replan makes a plan from the demand so far, and puts it in force.
func (pl *planner) replan(ctx context.Context, why planning.Trigger) error {
	pl.solving.Lock()
	defer pl.solving.Unlock()
	began := time.Now()
	v, room := pl.members.capacities()
	settings := v.planSettings()
	p := v.problem(v.withCapacities(room))
	round := planning.Round{
		Why: why, Problem: p, Place: v.placeOfID, Content: v.requestedContent,
		Previous: &v.placement.Plan, Find: v.Find, Last: v.placement.last(), Period: planning.Period(v.Period),
	}
	pl.demand.with(func() {
		round.Demand = settings.Take(&pl.demand.table, time.Now(), room)
		round.AtExchange = pl.demand.network.Exchange.Address != ""
		round.Earned = maps.Clone(pl.demand.exchange.Ledger.Earned)
	})

	ctx, cancel := context.WithTimeoutCause(ctx, v.Plan.Timeout, fmt.Errorf("no plan within %v; "+
		"raise plan.timeout, lower demand.unplaced or choose a faster strategy", v.Plan.Timeout))
	defer cancel()
	defer context.AfterFunc(pl.ctx, cancel)()
	outcome, err := settings.Replan(ctx, round)
	if err != nil {
		return cmp.Or(context.Cause(ctx), withAdvice(err, p))
	}
	if outcome.NeededShare > 0 {
		pl.log.Warn("no plan meets plan.rho; add capacity, or raise it", "needed", outcome.NeededShare)
	}

	next, err := describe(v, p, outcome.Plan, why, began)
	if err != nil {
		return err
	}
	next.HotSet = settings.PlansHotSet()
	next.Period = outcome.Period
	next.Summary.GammaK = outcome.Plan.GammaK
	next.Summary.LeastRho = outcome.NeededShare
	if v.Plan.Prefetch && !v.Homes { // homes know the copies themselves
		next.Formers = v.formerHolders(p, outcome.Plan)
	}
	next.push(v.prefetchURLs(round))
	next.Sites = v.placeSites(p)
	if err := pl.install(next); err != nil {
		return err
	}
	pl.demand.with(func() {
		for h := range round.Earned {
			delete(pl.demand.exchange.Ledger.Earned, h)
		}
	})
	return nil
}

// prefetchURLs returns the contents that their holders fetch as soon as they have the plan.
func (v *view) prefetchURLs(round planning.Round) map[address.Hash]string {
	// A cache that keeps only what is placed has let a flash crowd's content pass.
	missedCrowd := round.Why == planning.OnCrowd && v.Plan.Strategy == solver.Auto && !v.planSettings().PlansHotSet()
	urls := map[address.Hash]string{}
	for i := range round.Demand.Records {
		r := &round.Demand.Records[i]
		placed := i < round.Demand.Placed
		crowded := !placed && r.Total() > 0 && r.Total() >= float64(v.FlashCrowd.Requests)
		if v.Plan.Prefetch || round.Earned[r.Hash] || missedCrowd && crowded {
			urls[r.Hash] = cmp.Or(r.URL, r.Key)
		}
	}
	return urls
}

// poseAll makes the problem of all the demand so far.
func (pl *planner) poseAll() (*view, *solver.Problem) {
	v, room := pl.members.capacities()
	var demand *planning.Snapshot
	pl.demand.with(func() { demand = pl.demand.table.Take(time.Now()) })
	p := v.problem(v.withCapacities(room))
	demand.Pose(p, v.placeOfID, func(r *planning.Record, _ bool) (solver.Content, bool) {
		return v.requestedContent(r), true
	})
	return v, p
}

// adopt puts a given placement in force: the names of the nodes that hold each URL.
func (pl *planner) adopt(ctx context.Context, holders map[string][]string) error {
	pl.solving.Lock()
	defer pl.solving.Unlock()
	began := time.Now()
	n := pl.rollout.current().network
	names, wanted := map[address.Hash]address.Name{}, map[address.Hash][]string{}
	for url, nodes := range holders {
		name, err := n.namer.Name(url)
		if err != nil {
			return err
		}
		names[name.Hash] = name
		wanted[name.Hash] = append(wanted[name.Hash], nodes...)
	}
	v, p := pl.poseAll()
	for _, c := range p.Contents {
		delete(names, address.Hash(c.Hash))
	}
	for _, h := range slices.Sorted(maps.Keys(names)) {
		p.Contents = append(p.Contents, v.content(names[h], 0))
	}
	plan := &solver.Plan{Strategy: "given", Holders: make([][]int, len(p.Contents))}
	for k, c := range p.Contents {
		for _, name := range wanted[address.Hash(c.Hash)] {
			place, err := v.findNode(name)
			if err != nil {
				return fmt.Errorf("holder of %q: %w", c.Name, err)
			}
			plan.Holders[k] = append(plan.Holders[k], place)
		}
		slices.Sort(plan.Holders[k])
		plan.Holders[k] = slices.Compact(plan.Holders[k])
	}
	next, err := describe(v, p, plan, planning.OnRequest, began)
	err = cmp.Or(err, ctx.Err())
	if err != nil {
		return err
	}
	return pl.install(next)
}

// describe scores a plan, and makes it the successor of a view's placement.
func describe(
	v *view, p *solver.Problem, plan *solver.Plan, why planning.Trigger, began time.Time,
) (*placement, error) {
	score, err := solver.Evaluate(p, plan)
	if err != nil {
		return nil, err
	}
	next := newPlacement(v.network, p, plan)
	next.Period = planning.Period(v.Period).Clamp(v.placement.Period)
	next.Sites = v.placement.Sites
	next.Summary = status.Plan{
		Number: v.placement.Summary.Number + 1, Strategy: string(plan.Strategy), Trigger: string(why), Made: next.Made,
		Seconds: time.Since(began).Seconds(), Contents: len(next.Contents), Copies: score.Copies,
		Utility: score.Utility, UpperBound: plan.UpperBound, TrafficRatio: score.TrafficRatio,
	}
	if plan.UpperBound > 0 {
		next.Summary.Gap = max(0, 1-score.Utility/plan.UpperBound)
	}
	return next, nil
}

// install stores a placement and only then shows it, so that the switches never
// hold a plan that a restart would not know.
func (pl *planner) install(next *placement) error {
	pl.installing.Lock()
	defer pl.installing.Unlock()
	v := pl.rollout.current()
	next = next.on(v.network)
	compiler := next.compiler(v.network)
	next.relocate(v, compiler.With(v.Settings), time.Now())
	if err := pl.store.Save(pl.ctx, placementName, next); err != nil {
		return err
	}
	pl.show(v.network, next, compiler)
	s := next.Summary
	pl.log.Info("new plan", "number", s.Number, "trigger", s.Trigger, "strategy", s.Strategy,
		"contents", s.Contents, "seconds", s.Seconds, "period", next.Period)
	signal(pl.wakePlanner)
	return nil
}

// reconfigure shows the placement in force under another configuration.
func (pl *planner) reconfigure(n *network) {
	pl.installing.Lock()
	defer pl.installing.Unlock()
	p := n.inForce(pl.rollout.current().placement)
	pl.show(n, p, p.compiler(n))
}

// show publishes a placement that is on n. The caller holds installing.
func (pl *planner) show(n *network, p *placement, compiler *compile.Compiler) {
	pl.demand.follow(n, compiler.Has)
	pl.members.admit(n, func(v *view) { v.placement, v.Compiler = p, compiler })
}
