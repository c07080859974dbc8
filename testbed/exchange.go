//go:build linux

package testbed

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"path/filepath"
	"sync"
	"time"

	"huecache/cache"
	"huecache/controlplane"
	core "huecache/internal/cache"
	"huecache/internal/cache/exchange"
	"huecache/internal/inputs/topology"
	"huecache/internal/lab"
	"huecache/internal/layout"
	"huecache/internal/measure/rig"
	"huecache/solver"
)

// The paper's timers run for days, and these for fractions of a second.
const (
	isps, ispRequests           = 3, 500
	ispThreshold, ispTimer      = 4, 300 * time.Millisecond
	pointThreshold, pointTimer  = 2, 600 * time.Millisecond
	pointControl, pointContents = "127.0.0.1:9561", "[::1]:9562"
	pointCapacity               = 64 << 20
)

func exchangePoint(ctx context.Context, c *Config) (*Result, error) {
	small := *c
	var err error
	small.Topology, err = ispTopology(1)
	if err != nil {
		return nil, err
	}
	small.Origins = nil
	alone, err := runISPs(ctx, &small, false)
	if err != nil {
		return nil, err
	}
	r, err := runISPs(ctx, &small, true)
	if err != nil {
		return nil, err
	}
	r.Independent = &alone.Counts
	r.TransitCost = solver.DefaultTransitCost
	r.Figures["transit_saved"] = 1 - float64(r.OriginBytes)/float64(alone.OriginBytes)
	return r, nil
}

// ispTopology has so many unconnected ISPs of two nodes.
func ispTopology(count int) (*Topology, error) {
	text := "a,b,delay_ms\ncore,edge,2\n"
	for i := 2; i <= count; i++ {
		text += fmt.Sprintf("core%d,edge%d,2\n", i, i)
	}
	return topology.Parse("isp.csv", []byte(text), topology.Options{})
}

// exchangeHost is in the first ISP's network and fetches from that one's origin, so
// the origins' bytes are all the transit there is.
type exchangeHost struct{ *lab.Host }

// setup is that of each ISP. One that is no member has no threshold to pass, and keeps what it plans.
func (x *exchangeHost) setup(capacity int64, member bool) setup {
	return setup{
		capacity: capacity,
		wire: func(n *network) error {
			if x.Host != nil {
				return nil
			}
			eth0, err := n.attach(n.nodes[0], "ix", hostAddr(n.nodes[0].id, 2))
			if err != nil {
				return err
			}
			x.Host = eth0.Host
			return nil
		},
		cache: func(_ *node, config *cache.Config) {
			dial := config.Hooks.Dial
			config.PlacedOnly = !member // members are told so by their controllers
			config.Hooks.Dial = func(ctx context.Context, network, addr string) (net.Conn, error) {
				if addr == pointContents {
					return x.DialContext(ctx, network, addr) // stands for the peering link
				}
				return dial(ctx, network, addr)
			}
		},
	}
}

func membership(isp int, timer time.Duration) controlplane.Exchange {
	return controlplane.Exchange{
		Address: pointControl, Cache: pointContents, Name: fmt.Sprint("isp", isp+1),
		Threshold: ispThreshold, Timer: timer,
	}
}

// runISPs replays the same requests with or without the exchange.
func runISPs(ctx context.Context, c *Config, shared bool) (*Result, error) {
	x := new(exchangeHost)
	chosen := x.setup(8*layout.Footprint(loadObject(0).Size), shared)
	var networks []*network
	for i := range isps {
		chosen.controller = func(config *controlplane.Config) {
			config.Plan.Manual, config.FlashCrowd.Requests = false, 0
			config.Period.Min, config.Period.Max = pointTimer, pointTimer
			if shared {
				config.Exchange = membership(i, ispTimer)
			}
		}
		n, err := startNetwork(ctx, c, chosen)
		if err != nil {
			return nil, err
		}
		defer n.close()
		networks = append(networks, n)
	}
	if shared {
		if _, _, err := x.start(networks, exchange.Config{Threshold: pointThreshold, Timer: pointTimer}); err != nil {
			return nil, err
		}
	}
	step := "three ISPs alone"
	if shared {
		step = "three ISPs at the exchange"
	}
	c.Progress(step, 0, 1)
	var t tally
	var clients sync.WaitGroup
	for i, n := range networks {
		clients.Go(func() {
			random := rand.New(rand.NewPCG(uint64(i), 0))
			for sent := 0; sent < ispRequests && pause(ctx, loadPause/2) == nil; sent++ {
				at := n.nodes[random.IntN(len(n.nodes))]
				t.add(at.get(ctx, popularObject(random)))
			}
		})
	}
	clients.Wait()
	return sumISPs(ctx, networks, &t)
}

func (x *exchangeHost) start(networks []*network, config exchange.Config) (*exchange.Exchange, *core.Node, error) {
	first := networks[0]
	store, err := core.New(core.Config{
		Name: "exchange", Dir: filepath.Join(first.lab.Dir, "exchange"), Capacity: pointCapacity, Memory: hotMemory,
		Origins: []core.Origin{{URL: originURL}}, Dial: x.DialContext,
		Logger: first.Logger.With("cache", "exchange"),
	})
	if err != nil {
		return nil, nil, err
	}
	first.lab.Defer(func() { store.Close() })
	table, err := exchange.New(config, store)
	if err != nil {
		return nil, nil, err
	}
	var listeners []net.Listener
	for _, n := range networks {
		l, err := n.control.Listen("tcp", pointControl)
		if err != nil {
			return nil, nil, err
		}
		first.lab.Defer(func() { l.Close() })
		listeners = append(listeners, l)
	}
	contents, err := x.Listen("tcp", pointContents)
	if err != nil {
		return nil, nil, err
	}
	first.background("exchange", func(ctx context.Context) error { return table.Serve(ctx, listeners...) })
	first.background("exchange's cache", func(ctx context.Context) error {
		return store.Serve(ctx, rig.Crashing(ctx, contents), core.ServeOptions{Role: core.Peer})
	})
	return table, store, nil
}

func sumISPs(ctx context.Context, networks []*network, t *tally) (*Result, error) {
	total, err := networks[0].result(ctx, t)
	if err != nil || len(networks) == 1 {
		return total, err
	}
	total.Links = nil
	for i, n := range networks {
		if x := n.controller.Status().Exchange; x != nil {
			total.Figures["pushed"] += float64(x.Pushed)
			total.Figures["passed_own_threshold"] += float64(x.Earned)
		}
		for _, at := range n.nodes {
			total.Figures["exchange_hits"] += float64(at.cache.Stats().ParentHits)
		}
		r, err := n.result(ctx, t)
		if err != nil {
			return nil, err
		}
		for _, l := range r.Links {
			total.Links = append(total.Links, LinkLoad{fmt.Sprintf("isp%d %s", i+1, l.A), l.B, l.Bytes})
		}
		if i == 0 {
			continue
		}
		total.Nodes += r.Nodes
		total.LocalHits += r.LocalHits
		total.RemoteHits += r.RemoteHits
		total.OriginFetches += r.OriginFetches
		total.Resets += r.Resets
		total.OriginBytes += r.OriginBytes
		total.LinkBytes += r.LinkBytes
		for stage, count := range r.Packets {
			total.Packets[stage] += count
		}
	}
	return total, nil
}
