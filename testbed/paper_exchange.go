//go:build linux

package testbed

import (
	"context"
	"fmt"
	"slices"
	"time"

	"huecache/controlplane"
	"huecache/internal/cache/exchange"
	"huecache/internal/simulator/sim"
	"huecache/solver"
)

// An ISP's timer is one round, and the exchange's pointRounds.
const (
	pointRounds = 2
	siteShare   = 0.2 // of the catalogue
)

// startISPs starts an exchange and its members. Each stores at its best site alone, and
// its other node only passes requests on.
func (p *paperRun) startISPs(ctx context.Context) (err error) {
	p.Origins, p.Trace = nil, nil
	p.Topology, err = ispTopology(isps)
	if err != nil {
		return err
	}
	if err := p.prepare(siteShare); err != nil {
		return err
	}
	member := new(*p.Config)
	member.Topology, err = ispTopology(1)
	if err != nil {
		return err
	}
	paths, err := member.Topology.Network(1, 0, nil)
	if err != nil {
		return err
	}
	sites, _, err := paths.Sites(ctx, 1, nil)
	if err != nil {
		return err
	}
	x := new(exchangeHost)
	for i := range isps {
		l := x.setup(p.capacity, true)
		l.controller = func(c *controlplane.Config) {
			p.configure(c)
			c.Exchange = membership(i, never)
			for j := range c.Nodes {
				if j != sites[0] {
					c.Nodes[j].Capacity = 1
				}
			}
		}
		n, err := startNetwork(ctx, member, l)
		if err != nil {
			return err
		}
		p.networks = append(p.networks, n)
		p.nodes = append(p.nodes, n.nodes...)
	}
	p.paths, err = p.Topology.Network(1, 0, nil)
	if err != nil {
		return err
	}
	nodes := slices.Clone(p.paths.Nodes)
	for i := range isps {
		nodes[i*len(paths.Nodes)+sites[0]].Capacity = float64(p.capacity)
	}
	p.paths, err = solver.NewNetwork(nodes, p.paths.Links)
	if err != nil {
		return err
	}
	p.point, p.store, err = x.start(p.networks, exchange.Config{Threshold: pointThreshold, Timer: never})
	return err
}

func (p *paperRun) endTimers(ctx context.Context, round int) error {
	if err := p.visitExchange(ctx); err != nil || round%pointRounds != 0 {
		return err
	}
	if err := p.point.EndTimer(); err != nil {
		return err
	}
	if err := await(ctx, "the exchange has fetched", func() bool { return !p.store.Prefetching() }); err != nil {
		return err
	}
	return p.visitExchange(ctx)
}

func (p *paperRun) visitExchange(ctx context.Context) error {
	for i, n := range p.networks {
		if err := n.controller.EndTimer(ctx); err != nil {
			return fmt.Errorf("ISP %d: %w", i+1, err)
		}
	}
	return nil
}

func simulatedExchange(round time.Duration) *sim.Exchange {
	return &sim.Exchange{
		Capacity: pointCapacity, ISP: sim.Level{Threshold: ispThreshold, Timer: round},
		Point: sim.Level{Threshold: pointThreshold, Timer: pointRounds * round},
	}
}
