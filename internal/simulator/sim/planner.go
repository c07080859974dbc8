package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"
	"time"

	"huecache/internal/address"
	"huecache/internal/inputs/trace"
	"huecache/internal/planning"
	"huecache/solver"
)

const (
	// maxPlans refuses a period that would keep a run busy for days.
	maxPlans = 100_000
	// crowdWindows is the number of a crowd's windows in a period.
	crowdWindows = 10
)

// clock gives the time of a request as the planning code takes it.
func clock(t time.Duration) time.Time { return time.Unix(0, int64(t)) }

// planner is the controller of a run: it counts the requests that have gone by,
// and plans from them. Its plans index the source's contents.
type planner struct {
	*run
	nodes    []int           // that it controls
	planned  *solver.Network // with the capacities that plans may fill
	contents []solver.Content
	settings *planning.Settings
	members  [][]int32 // each content's objects, where plans add or drop them

	plan   *solver.Plan // nil before the first
	router *solver.Router

	demand *planning.Demand // nil where no further plan is made
	byHash map[address.Hash]int
	groups []planning.Groups // by node
	asked  []bool            // by object: whether anyone has asked for it yet

	ledger planning.Ledger // used at an exchange
	// first is set while a node asks for a content for the first time in the remembered demand.
	first bool

	schedule planning.Schedule
	last     planning.Last
	due      time.Time
	// overLimit counts those of the plans that could not meet a limit.
	plans, overLimit int
}

// Times are those of a run's planning, as a controller would be given them.
type Times struct {
	// First is the time until the first plan.
	First, HalfLife, CrowdWindow time.Duration
	Period                       planning.Period
}

// Times returns false for a scene that keeps one plan throughout.
func (c Scene) Times() (_ Times, replans bool) {
	s := &c.Settings
	if s.Plan != nil || c.Source.stated != nil && c.Source.steady && s.Period == 0 && !s.Adaptive {
		return Times{}, false
	}
	period := cmp.Or(s.Period, c.Source.Span/defaultPlans+1)
	t := Times{First: period, CrowdWindow: period / crowdWindows, Period: planning.Period{Min: period, Max: period}}
	t.HalfLife = time.Duration(min(1<<62, 1+float64(period)/math.Abs(math.Log2(s.Memory))))
	if s.Adaptive {
		t.Period = planning.Around(period)
	}
	return t, true
}

func newPlanner(r *run, nodes []int) *planner {
	p := &planner{
		run: r, nodes: nodes, planned: r.network, contents: r.source.contentsAt(r.OriginDelay),
		settings: r.planSettings(), ledger: planning.NewLedger(),
	}
	if r.Fill == Eager || r.admission.PlacedOnly {
		p.members = make([][]int32, len(p.contents))
		for i, o := range r.source.objects {
			p.members[o.content] = append(p.members[o.content], int32(i))
		}
	}
	times, replans := Scene{Source: r.source, Settings: r.Settings}.Times()
	if !replans {
		return p
	}
	p.last = planning.Last{Made: clock(0), Period: times.First}
	p.due = clock(times.First)
	p.schedule.Period = times.Period
	p.demand = &planning.Demand{
		Table: planning.NewTable(planning.DefaultUnplaced, clock(0)), HalfLife: times.HalfLife,
		Crowd: planning.Crowd[address.Hash]{Threshold: r.Crowd, Window: times.CrowdWindow},
	}
	p.groups = make([]planning.Groups, len(r.caches))
	p.asked = make([]bool, len(r.source.objects))
	p.byHash = make(map[address.Hash]int, len(p.contents))
	for k, c := range p.contents {
		p.byHash[address.Hash(c.Hash)] = k
	}
	return p
}

// start makes the plan that is in force before any request.
func (p *planner) start(ctx context.Context) (err error) {
	p.planned, err = p.plannedNetwork()
	if err != nil {
		return err
	}
	switch {
	case p.demand != nil && p.source.Span/p.last.Period > maxPlans:
		return fmt.Errorf("a period of %v makes over %d plans in %v; give a longer one",
			p.last.Period, maxPlans, p.source.Span)
	case p.Plan != nil:
		if _, err := solver.Evaluate(p.problem(p.contents), p.Plan); err != nil {
			return err
		}
		p.apply(p.Plan, nil)
	case p.source.stated != nil:
		problem := p.problem(p.contents)
		problem.Demand = p.source.stated()
		problem.Period = p.source.Span.Seconds()
		if p.settings.PlansHotSet() { // stated rows go by rank
			problem.Demand = problem.Demand[:sort.Search(len(problem.Demand), func(i int) bool {
				return problem.Demand[i].Content >= planning.HotContents
			})]
		}
		outcome, err := p.settings.Solve(ctx, problem)
		if err != nil {
			return p.keepLastPlan(err, clock(0))
		}
		if outcome.NeededShare > 0 {
			p.overLimit++
		}
		p.apply(outcome.Plan, nil)
	}
	return nil
}

// observe plans, if that is due, before it counts a request.
func (p *planner) observe(ctx context.Context, q trace.Request) error {
	if p.demand == nil {
		return nil
	}
	now := clock(q.Time)
	if err := p.advance(ctx, now); err != nil {
		return err
	}
	o := p.source.objects[q.Object]
	c := &p.contents[o.content]
	name := address.Name{Hash: address.Hash(c.Hash)}
	size := o.size
	url := ""
	if float64(size) != c.Size {
		size = p.groups[q.Node].Size(name.Hash, uint64(q.Object), size)
		url = "a member"
	}
	p.asked[q.Object] = true
	if p.Demanded {
		r, _ := p.demand.Find(name.Hash)
		p.first = r == nil ||
			!slices.ContainsFunc(r.Counts, func(c planning.Count) bool { return c.Node == address.Node(q.Node) })
	}
	wanted, crowd := p.demand.Count(address.Node(q.Node), name, url, size, 1, now)
	if wanted && p.Exchange != nil {
		p.ledger.Count(p.demand.Table, name.Hash, 1)
		if crowd {
			p.ledger.Earn(p.demand.Table, name.Hash, false)
		}
	}
	if crowd && !p.placed(name.Hash) {
		return p.replan(ctx, now, planning.OnCrowd)
	}
	return nil
}

// advance plans if the period is over, or a content has passed a threshold.
func (p *planner) advance(ctx context.Context, now time.Time) error {
	switch {
	case !now.Before(p.due):
		return p.replan(ctx, now, planning.OnPeriod)
	case len(p.ledger.Earned) > 0:
		return p.replan(ctx, now, planning.OnExchange)
	}
	return nil
}

func (p *planner) hash(content int) address.Hash { return address.Hash(p.contents[content].Hash) }

// find gives a content's index in the plan in force.
func (p *planner) find(h address.Hash) (int, bool) {
	k, ok := p.byHash[h]
	return k, ok
}

func (p *planner) placed(h address.Hash) bool {
	return p.plan != nil && len(p.plan.Holders[p.byHash[h]]) > 0
}

// replan makes a plan from the demand so far, and puts it in force.
func (p *planner) replan(ctx context.Context, now time.Time, why planning.Trigger) error {
	if now.Before(p.schedule.NotBefore) {
		return nil
	}
	round := planning.Round{
		Why: why, Problem: p.problem(nil), Demand: p.settings.Take(p.demand, now, capacitiesOf(p.planned)),
		Place:      func(node address.Node) (int, bool) { return int(node), true },
		Content:    p.requestedContent,
		AtExchange: p.Exchange != nil, Earned: p.ledger.Earned,
		Previous: p.plan, Find: p.find, Last: p.last, Period: p.schedule.Period,
	}
	if p.plan == nil {
		round.Last.Made = time.Time{}
	}
	outcome, err := p.settings.Replan(ctx, round)
	if err != nil {
		return p.keepLastPlan(err, now)
	}
	if outcome.NeededShare > 0 {
		p.overLimit++
	}
	p.last = planning.Last{Made: now, Period: outcome.Period}
	p.due, _ = p.schedule.Due(now, p.last)

	index := make([]int, len(round.Problem.Contents))
	for k, c := range round.Problem.Contents {
		index[k] = p.byHash[address.Hash(c.Hash)]
	}
	p.apply(planning.Renumber(outcome.Plan, index, len(p.contents)), round.Demand)
	p.demand.SetPlaced(p.placed)
	p.push()
	return nil
}

// keepLastPlan handles the error of a plan. If a limit cannot be met, the run goes on as a
// live network does, and tries again after a period. Any other error ends the run.
func (p *planner) keepLastPlan(err error, now time.Time) error {
	if _, infeasible := errors.AsType[*solver.InfeasibleError](err); !infeasible {
		return err
	}
	p.plans++
	p.overLimit++
	p.schedule.NotBefore = now.Add(p.last.Period)
	return nil
}

// requestedContent has a group's size as far as its members have been asked for.
func (p *planner) requestedContent(r *planning.Record) solver.Content {
	c := p.contents[p.byHash[r.Hash]]
	c.Size = float64(r.Size)
	return c
}

func capacitiesOf(n *solver.Network) (capacities []float64) {
	for _, node := range n.Nodes {
		capacities = append(capacities, node.Capacity)
	}
	return capacities
}

// plannedNetwork has the room that plans may fill, and the bandwidths that they must keep within.
func (p *planner) plannedNetwork() (*solver.Network, error) {
	hotSet := p.settings.PlansHotSet()
	if !hotSet && len(p.nodes) == len(p.network.Nodes) {
		return p.network, nil
	}
	nodes := slices.Clone(p.network.Nodes)
	for i, room := range p.settings.Room(capacitiesOf(p.network)) {
		nodes[i].Capacity = 0
		if p.plannerOf[i] == p {
			nodes[i].Capacity = room
		}
	}
	links := slices.Clone(p.network.Links)
	if hotSet {
		for i := range links {
			links[i].Bandwidth = 0
		}
	}
	return solver.NewNetwork(nodes, links)
}

func (p *planner) problem(contents []solver.Content) *solver.Problem {
	problem := &solver.Problem{
		Network: p.planned, Contents: contents, Objective: p.Objective, MaxCopies: p.MaxCopies,
		TransitCost: p.TransitCost, MaxStretch: p.MaxStretch,
	}
	// Color tables follow the one path that routers take; see Options.OnPath.
	if p.Routing == ShortestPath && p.Strategy != Strategy(solver.Color) {
		problem.MaxStretch = new(0.0)
	}
	return problem
}
