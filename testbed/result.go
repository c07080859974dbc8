//go:build linux

package testbed

import (
	"context"
	"fmt"

	"huecache/cache"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
)

// Result is what a run counted.
type Result struct {
	Backend string `json:"backend"`
	// Mode is the XDP mode in use.
	Mode     string `json:"mode,omitempty"`
	Strategy string `json:"strategy"`
	Scenario string `json:"scenario,omitempty"`
	Nodes    int    `json:"nodes"`
	Counts
	// Packets are the switches' own counters, summed.
	Packets map[string]uint64 `json:"packets"`
	// PacketsByStage are the steered ones, pinned or not, which the back ends count alike.
	PacketsByStage map[string]uint64 `json:"packets_by_stage"`
	// Independent is the same replay through caches that do not cooperate.
	Independent *Counts `json:"independent,omitempty"`
	// Direct says that the clients were viewers who connected to content addresses. Color is
	// then the same views under the color strategy, planned from earlier requests only.
	Direct bool    `json:"direct,omitempty"`
	Color  *Counts `json:"color,omitempty"`
	// PlanSawRequests says that the plan was made from the requests that were then
	// replayed, which shows its steering and overstates its savings.
	PlanSawRequests bool `json:"plan_saw_requests,omitempty"`
	// TransitCost is the price at which a replay's caches cooperated; see Counts.Cost.
	TransitCost float64 `json:"transit_cost,omitempty"`
	// Figures are a scenario's own measurements.
	Figures map[string]float64 `json:"figures,omitempty"`
}

// Counts are those of one pass over the requests.
type Counts struct {
	// Requests, Failed and Corrupt are as the clients saw them.
	Requests   int    `json:"requests"`
	Failed     int    `json:"failed"`
	Corrupt    int    `json:"corrupt"`
	FirstError string `json:"first_error,omitempty"`

	LocalHits     int64 `json:"local_hits"`
	RemoteHits    int64 `json:"remote_hits"`
	OriginFetches int64 `json:"origin_fetches"`
	// Resets counts the connections between caches that broke, even if resumed.
	Resets int64 `json:"resets"`
	// OriginBytes are the bodies that the origin sent.
	OriginBytes int64 `json:"origin_bytes"`
	// LinkBytes is the sum of Links.
	LinkBytes uint64     `json:"link_bytes"`
	Links     []LinkLoad `json:"links"`

	// The rest is counted for viewers of titles. CachesCrossed is the mean over their bytes.
	CachesCrossed float64 `json:"caches_crossed,omitempty"`
	// SteeredHits are those of RemoteHits that a switch sent straight to a cache with the object.
	SteeredHits int64 `json:"steered_hits,omitempty"`
	// RequestsByStage counts direct requests by the stage that chose their connection's node.
	RequestsByStage map[string]int `json:"requests_by_stage,omitempty"`
}

// Cost is the load on the links, plus the bytes from the origin at a price.
func (c *Counts) Cost(transitCost float64) float64 {
	return float64(c.LinkBytes) + transitCost*float64(c.OriginBytes)
}

// LinkLoad is the bytes of the frames that crossed a link, both ways.
type LinkLoad struct {
	A     string `json:"a"`
	B     string `json:"b"`
	Bytes uint64 `json:"bytes"`
}

// counts reads the caches, the origin and the links, since the network started.
func (n *network) counts(t *tally) (Counts, error) {
	t.mu.Lock()
	c := Counts{Requests: t.requests, Failed: t.failed, Corrupt: t.corrupt, OriginBytes: n.origin.SentBytes()}
	if t.first != nil {
		c.FirstError = t.first.Error()
	}
	t.mu.Unlock()
	add := func(s cache.Stats) {
		c.LocalHits += s.LocalHits
		c.RemoteHits += s.RemoteHits + s.ParentHits
		c.OriginFetches += s.OriginFetches
		c.Resets += s.Resets
	}
	for _, at := range n.nodes {
		for _, s := range at.earlier {
			add(s)
		}
		if at.cache != nil {
			add(at.cache.Stats())
		}
	}
	for _, l := range n.links {
		load := LinkLoad{A: l.ends[0].name, B: l.ends[1].name}
		for _, port := range l.Ports {
			sent, err := port.SentBytes()
			if err != nil {
				return c, err
			}
			load.Bytes += sent
		}
		c.Links = append(c.Links, load)
		c.LinkBytes += load.Bytes
	}
	return c, nil
}

// since takes an earlier pass's share out of the network's totals.
func (c *Counts) since(before Counts) {
	c.LocalHits -= before.LocalHits
	c.RemoteHits -= before.RemoteHits
	c.OriginFetches -= before.OriginFetches
	c.Resets -= before.Resets
	c.OriginBytes -= before.OriginBytes
	c.LinkBytes -= before.LinkBytes
	for i := range c.Links {
		c.Links[i].Bytes -= before.Links[i].Bytes
	}
}

// dialSwitch opens a read-only P4Runtime session.
func (n *network) dialSwitch(ctx context.Context, at *node) (*p4rt.Client, error) {
	return p4rt.Dial(ctx, p4rt.Config{Address: at.p4.Address, DeviceID: at.p4.DeviceID, Dialer: n.dialControl})
}

func (n *network) switchCounters(ctx context.Context, at *node) (steer.Counters, error) {
	client, err := n.dialSwitch(ctx, at)
	if err != nil {
		return steer.Counters{}, err
	}
	defer client.Close()
	return client.Counters(ctx)
}

// countPackets sums the switches' counters. Outcomes and stages come from one reading, so they agree.
func (n *network) countPackets(ctx context.Context, r *Result) error {
	r.Packets, r.PacketsByStage = map[string]uint64{}, map[string]uint64{}
	for _, at := range n.nodes {
		client, err := n.dialSwitch(ctx, at)
		if err != nil {
			return fmt.Errorf("read the counters of %s: %w", at.name, err)
		}
		counters, stages, err := client.CountersByStage(ctx)
		client.Close()
		if err != nil {
			return fmt.Errorf("read the counters of %s: %w", at.name, err)
		}
		for name, count := range counters.Packets() {
			r.Packets[name] += count
		}
		for stage, count := range stages.All() {
			r.PacketsByStage[stage] += count.Packets
		}
	}
	return nil
}

// result reads everything that the run has counted.
func (n *network) result(ctx context.Context, t *tally) (_ *Result, err error) {
	r := &Result{
		Backend: n.Backend, Strategy: string(n.Strategy), Scenario: n.Scenario, Nodes: len(n.nodes),
		Figures: map[string]float64{},
	}
	for _, at := range n.nodes {
		if at.xdp != nil {
			r.Mode = at.xdp.mode
		}
	}
	r.Counts, err = n.counts(t)
	if err != nil {
		return nil, err
	}
	err = n.countPackets(ctx, r)
	return r, err
}
