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
	"huecache/internal/cache/object"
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

// pose makes the problem of the demand so far, for the contents that keep accepts:
// all of them, or those of the hot set where hot allows it.
func (pl *planner) pose(hot bool, keep func(r *planning.Record, placed bool) bool) (*view, *solver.Problem) {
	v, capacities := pl.members.capacities()
	var demand *planning.Snapshot
	pl.demand.with(func() {
		if hot && v.plansHotSet() {
			demand = pl.demand.table.TakeHot(time.Now(), planning.HotContents, capacities)
		} else {
			demand = pl.demand.table.Take(time.Now())
		}
	})
	p := v.problem(v.withCapacities(capacities))
	place := func(id address.Node) (int, bool) {
		place, ok := v.byID[id]
		return place, ok
	}
	demand.Pose(p, place, func(r *planning.Record, placed bool) (solver.Content, bool) {
		c := v.content(r.Name, r.Size)
		c.OriginDelay = v.originDelay(r)
		return c, keep(r, placed)
	})
	return v, p
}

func (n *network) content(name address.Name, size int64) solver.Content {
	return solver.Content{Name: name.Key, Hash: uint64(name.Hash), Class: uint8(name.Class),
		Size: float64(object.Footprint(size)), OriginDelay: n.missDelay}
}

func (pl *planner) replan(ctx context.Context, why planning.Trigger) error {
	pl.solving.Lock()
	defer pl.solving.Unlock()
	began := time.Now()
	var earned map[address.Hash]bool
	var member bool
	pl.demand.with(func() {
		earned, member = maps.Clone(pl.demand.exchange.Ledger.Earned), pl.demand.network.Exchange.Address != ""
	})
	urls, fresh := map[address.Hash]string{}, map[address.Hash]float64{}
	// A size of 0 marks what cannot be cached.
	v, p := pl.pose(true, func(r *planning.Record, placed bool) bool {
		_, ok := earned[r.Hash]
		urls[r.Hash] = cmp.Or(r.URL, r.Key)
		if !placed && why == planning.OnCrowd {
			fresh[r.Hash] = r.Total()
		}
		return r.Size > 0 && (placed || ok || !member)
	})
	kept := planning.Carry(&v.placement.Plan, p, v.Find)

	ctx, cancel := context.WithTimeoutCause(ctx, v.Plan.Timeout, fmt.Errorf("no plan within %v; "+
		"raise plan.timeout, lower demand.unplaced or choose a faster strategy", v.Plan.Timeout))
	defer cancel()
	defer context.AfterFunc(pl.ctx, cancel)()
	plan, leastRho, err := v.solve(ctx, p)
	if err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	next, err := describe(v, p, plan, why, began)
	if err != nil {
		return err
	}
	next.HotSet, next.Summary.GammaK, next.Summary.LeastRho = v.plansHotSet(), plan.GammaK, leastRho
	if leastRho > 0 {
		pl.log.Warn("no plan meets plan.rho; add capacity, or raise it", "needed", leastRho)
	}
	next.Period = planning.Period(v.Period).After(v.placement.last(), why, p, kept, plan)
	if !v.Plan.Prefetch {
		// A cache that keeps only what is placed has let the crowd's content pass.
		maps.DeleteFunc(urls, func(h address.Hash, _ string) bool {
			return !earned[h] && (v.plansHotSet() || v.Plan.Strategy != solver.Auto || fresh[h] == 0 ||
				fresh[h] < float64(v.FlashCrowd.Requests))
		})
	} else if !v.Homes { // which know the copies themselves
		next.Formers = v.formerHolders(p, plan)
	}
	next.push(urls)
	next.Sites = v.placeSites(p)
	if err := pl.install(next); err != nil {
		return err
	}
	pl.demand.with(func() {
		for h := range earned {
			delete(pl.demand.exchange.Ledger.Earned, h)
		}
	})
	return nil
}

func (pl *planner) adopt(ctx context.Context, holders map[string][]string) error {
	pl.solving.Lock()
	defer pl.solving.Unlock()
	began, n := time.Now(), pl.rollout.current().network
	names, wanted := map[address.Hash]address.Name{}, map[address.Hash][]string{}
	for url, nodes := range holders {
		name, err := n.namer.Name(url)
		if err != nil {
			return err
		}
		names[name.Hash], wanted[name.Hash] = name, append(wanted[name.Hash], nodes...)
	}
	v, p := pl.pose(false, func(*planning.Record, bool) bool { return true })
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
