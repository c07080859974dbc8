//go:build linux

package testbed

import (
	"cmp"
	"context"

	"huecache/solver"
)

const (
	defaultShare = 0.05
	// rounds is the number of parts in which auto replays. A plan is made after each but the last.
	rounds = 4
)

// compare replays the requests through independent caches, and then through empty
// caches that cooperate. Under auto they start without a plan, and plans are made
// from the past alone. The papers' strategies need one first, and get that of the
// same requests.
func compare(ctx context.Context, c *Config) (*Result, error) {
	s, err := c.script()
	if err != nil {
		return nil, err
	}
	n, err := newNetwork(ctx, c, setup{capacity: c.capacityFor(float64(s.catalogueBytes()))})
	if err != nil {
		return nil, err
	}
	defer n.close()

	alone, err := n.replayAlone(ctx, s)
	if err != nil {
		return nil, err
	}
	if err := n.cooperate(ctx); err != nil {
		return nil, err
	}
	plansFirst := c.Strategy != solver.Auto
	if plansFirst {
		c.Progress("planning", 0, 1)
		if err := n.plan(ctx, s); err != nil {
			return nil, err
		}
	}
	var t tally
	var between func() error
	if !plansFirst {
		between = func() error { return n.replan(ctx) }
	}
	r, err := n.measure(ctx, &t, func() error { return n.replay(ctx, "replaying, cooperating", s, &t, between) })
	if err != nil {
		return nil, err
	}
	r.Independent, r.PlanSawRequests = &alone, plansFirst
	r.Figures["share_reaching_the_controller"] = float64(n.controller.Status().Control.MissReports) / float64(max(1,
		r.Requests))
	if b, ok := n.backend.(*mininetBackend); ok && c.Input != nil {
		return r, b.prompt(ctx, s)
	}
	return r, nil
}

// capacityFor returns each cache's capacity, for a catalogue of so many bytes.
func (c *Config) capacityFor(catalogue float64) int64 {
	return int64(cmp.Or(c.Capacity.Of(catalogue), defaultShare*catalogue))
}

// measure returns what the network counts while a replay runs.
func (n *network) measure(ctx context.Context, t *tally, replay func() error) (*Result, error) {
	before, err := n.result(ctx, new(tally))
	if err != nil {
		return nil, err
	}
	if err := replay(); err != nil {
		return nil, err
	}
	r, err := n.result(ctx, t)
	if err != nil {
		return nil, err
	}
	r.since(before.Counts)
	for name, count := range before.Packets {
		r.Packets[name] -= count
	}
	for stage, count := range before.PacketsByStage {
		// The counters are not read at one instant, so the unknown ones may fall.
		r.PacketsByStage[stage] -= min(count, r.PacketsByStage[stage])
	}
	r.TransitCost = solver.DefaultTransitCost
	return r, nil
}

func (n *network) replayAlone(ctx context.Context, s *script) (Counts, error) {
	if err := n.startCaches(); err != nil {
		return Counts{}, err
	}
	var t tally
	if err := n.replay(ctx, "replaying, independent", s, &t, nil); err != nil {
		return Counts{}, err
	}
	for _, at := range n.nodes {
		at.killCache()
		at.client.HTTP.CloseIdleConnections()
	}
	return n.counts(&t)
}

// plan rolls out the strategy's placement for a script's demand.
func (n *network) plan(ctx context.Context, s *script) error {
	if err := n.controller.Seed(ctx, s.demand(n.nodes)); err != nil {
		return err
	}
	return n.replan(ctx)
}

// replan rolls out a placement for the demand that the controller knows.
func (n *network) replan(ctx context.Context) error {
	if err := n.controller.Replan(ctx); err != nil {
		return err
	}
	return n.settle(ctx)
}
