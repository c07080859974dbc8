//go:build linux

package testbed

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"go.yaml.in/yaml/v3"

	"huecache/controlplane"
	"huecache/examples/papers"
	"huecache/internal/address"
	core "huecache/internal/cache"
	"huecache/internal/cache/exchange"
	"huecache/internal/inputs/trace"
	"huecache/internal/layout"
	"huecache/internal/simulator/sim"
	"huecache/internal/simulator/simconfig"
	"huecache/solver"
)

const (
	paperWorkload = "zipf:alpha=0.9,contents=200,requests=1500,size=16KB,spread=0.5"
	// paperRounds is the number of parts of a paper's replay. A plan is made after each but the last.
	paperRounds = 5
	// paperOriginDelay stands in for a measured one, in ms: the testbed's origin has none.
	paperOriginDelay = 20
	// never is a time that no run reaches. The rounds stand for periods and timers.
	never = 100 * 365 * 24 * time.Hour
)

// paperRun is a paper's system, run live and then simulated. Its requests go one at a
// time and its plans come between them, as the simulator's do.
type paperRun struct {
	*Config
	example  controlplane.Config
	script   *script
	capacity int64
	// networks has one for each ISP. nodes lists all of theirs, and paths maps them.
	networks []*network
	nodes    []*node
	paths    *solver.Network
	point    *exchange.Exchange // nil without one
	store    *core.Node         // the point's
}

func paper(name string) func(context.Context, *Config) (*Result, error) {
	return func(ctx context.Context, c *Config) (*Result, error) {
		p := &paperRun{Config: new(*c), example: controlplane.DefaultConfig()}
		defer func() {
			for _, n := range slices.Backward(p.networks) {
				n.close()
			}
		}()
		if err := p.readExample(name); err != nil {
			return nil, err
		}
		start := p.startOne
		if p.example.Exchange.Address != "" {
			start = p.startISPs
		}
		if err := start(ctx); err != nil {
			return nil, err
		}
		var t tally
		if err := p.replay(ctx, &t); err != nil {
			return nil, err
		}
		r, err := sumISPs(ctx, p.networks, &t)
		if err != nil {
			return nil, err
		}
		return r, p.simulate(ctx, r)
	}
}

func (p *paperRun) readExample(name string) error {
	text, err := papers.Examples.ReadFile(name + ".yaml")
	if err != nil {
		return err
	}
	if err := yaml.Unmarshal(text, &p.example); err != nil {
		return err
	}
	plan := &p.example.Plan
	plan.Manual = true
	plan.OriginDelayMS = cmp.Or(plan.OriginDelayMS, paperOriginDelay)
	p.Strategy = plan.Strategy
	return nil
}

// configure gives a controller the example's settings, on the testbed's own map.
func (p *paperRun) configure(c *controlplane.Config) {
	c.Plan, c.Relocation, c.Demand.HalfLife = p.example.Plan, p.example.Relocation, never
}

// prepare makes the requests, and gives each cache a share of the catalogue unless the run names a capacity.
func (p *paperRun) prepare(share float64) (err error) {
	p.Workload = cmp.Or(p.Workload, paperWorkload)
	p.script, err = p.Config.script()
	if err != nil {
		return err
	}
	if p.Trace == nil {
		p.script.alignSizes()
	}
	total := float64(p.script.catalogueBytes())
	p.capacity = int64(cmp.Or(p.Capacity.Of(total), share*total))
	return nil
}

func (p *paperRun) startOne(ctx context.Context) error {
	share := 2 * defaultShare
	if p.Strategy == solver.SingleCopy {
		share = 2 // its paper's simulation has no limit on room, under which the program takes minutes
	}
	if err := p.prepare(share); err != nil {
		return err
	}
	n, err := startNetwork(ctx, p.Config, setup{capacity: p.capacity, controller: p.configure})
	if err == nil {
		p.networks, p.nodes, p.paths = []*network{n}, n.nodes, n.paths
	}
	return err
}

func (p *paperRun) roundLength() int { return (len(p.script.requests) + paperRounds - 1) / paperRounds }

func (p *paperRun) replay(ctx context.Context, t *tally) error {
	for i, r := range p.script.requests {
		if i > 0 && i%p.roundLength() == 0 {
			if err := p.endRound(ctx, i, t); err != nil {
				return err
			}
		}
		p.Progress("replaying", i, len(p.script.requests))
		t.add(p.nodes[r.node].get(ctx, p.script.objects[r.object]))
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

// endRound plans from what the caches have reported, and waits until the plan is in force.
func (p *paperRun) endRound(ctx context.Context, sent int, t *tally) error {
	err := await(ctx, "the caches have reported every request", func() bool {
		missing := int64(sent - t.failed)
		for _, n := range p.networks {
			missing -= n.controller.Status().Control.Requests
		}
		return missing <= 0
	})
	if err == nil && p.point != nil {
		err = p.endTimers(ctx, sent/p.roundLength())
	}
	for _, n := range p.networks {
		if err == nil {
			err = n.replan(ctx)
		}
	}
	if err != nil {
		return err
	}
	return await(ctx, "the planned copies are fetched", func() bool {
		return !slices.ContainsFunc(p.nodes, func(at *node) bool { return at.cache.Prefetching() })
	})
}

// simulate adds the simulator's counts for the same requests and settings, at one request a second.
func (p *paperRun) simulate(ctx context.Context, live *Result) error {
	settings, err := simconfig.Settings(p.example)
	if err != nil {
		return err
	}
	settings.Period = time.Duration(p.roundLength()) * time.Second
	settings.Memory = 1
	if p.point != nil {
		settings.Exchange = simulatedExchange(settings.Period)
	}
	var contents []solver.Content
	for _, o := range p.script.objects {
		contents = append(contents, solver.Content{
			Name: urlOf(o), Hash: uint64(address.HashKey(urlOf(o))), Size: float64(layout.Footprint(o.Size)),
		})
	}
	var requests []trace.Request
	for i, r := range p.script.requests {
		requests = append(requests, trace.Request{Time: time.Duration(i) * time.Second, Node: r.node, Object: r.object})
	}
	s, err := sim.Run(ctx, p.paths, sim.FromRequests(contents, requests), settings)
	if err != nil {
		return err
	}
	// Hits and fetches are held to their own counts, and where the hits were to that of the requests.
	fetches := float64(live.OriginFetches)
	hits := float64(live.LocalHits + live.RemoteHits)
	live.Figures["largest_difference_from_simulated"] = max(
		math.Abs(s.OriginFetches-fetches)/max(1, fetches), math.Abs(s.LocalHits+s.RemoteHits-hits)/max(1, hits),
		math.Abs(s.LocalHits-float64(live.LocalHits))/s.Requests,
		math.Abs(s.ExchangeHits-live.Figures["exchange_hits"])/s.Requests)
	live.Figures["simulated_local_hits"], live.Figures["simulated_remote_hits"] = s.LocalHits, s.RemoteHits
	live.Figures["simulated_origin_fetches"] = s.OriginFetches
	if p.point != nil {
		live.Figures["simulated_exchange_hits"] = s.ExchangeHits
	}
	moves := p.networks[0].controller.Status().Relocations
	if p.example.Relocation.Method != "entries" {
		live.Figures["moves_by_proxy"] = float64(moves.ByProxy)
		live.Figures["moves_by_rule"] = float64(moves.ByRule)
	}
	return nil
}
