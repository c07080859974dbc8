//go:build linux

package testbed

import (
	"bytes"
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"huecache/controlplane"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
)

func killCache(ctx context.Context, c *Config) (*Result, error) {
	d, err := startFaultRun(ctx, c, setup{})
	if err != nil {
		return nil, err
	}
	defer d.close()
	victim := d.holders[0]
	crossing, err := d.begin(victim)
	if err == nil {
		err = d.serve(100)
	}
	if err != nil {
		return nil, err
	}
	var switches []*p4rt.Client
	for _, at := range d.nodes {
		client, err := d.dialSwitch(ctx, at)
		if err != nil {
			return nil, err
		}
		defer client.Close()
		switches = append(switches, client)
	}
	allSay := func(alive bool) func() bool {
		return func() bool {
			return !slices.ContainsFunc(switches, func(client *p4rt.Client) bool {
				action, _, err := client.Get(ctx, steer.Key{Table: steer.NodeTable, Node: victim.id})
				return err != nil || action.Alive != alive
			})
		}
	}

	c.Progress("killing the cache", 0, 1)
	interrupted, began := crossing(), time.Now()
	victim.killCache()
	if err := await(d.ctx, "every switch steers around it", allSay(false)); err != nil {
		return nil, err
	}
	took := time.Since(began)
	d.slow.Store(false)
	if err := errors.Join(d.serve(200), d.startCache(victim)); err != nil {
		return nil, err
	}
	c.Progress("restarting the cache", 0, 1)
	if err := errors.Join(await(d.ctx, "it is taken back", allSay(true)), d.settle(ctx), d.serve(200)); err != nil {
		return nil, err
	}
	return d.finish(map[string]float64{
		"downloads_interrupted": float64(interrupted), "steered_around_seconds": took.Seconds(),
		"requests_after_its_return": float64(victim.cache.Stats().PeerRequests),
	})
}

func killController(ctx context.Context, c *Config) (*Result, error) {
	const saveEvery = 100 * time.Millisecond
	d, err := startFaultRun(ctx, c, setup{
		capacity:   1 << 20,
		controller: func(config *controlplane.Config) { config.Demand.Save = saveEvery },
	})
	if err != nil {
		return nil, err
	}
	defer d.close()
	c.Progress("planning from live demand", 0, 1)
	d.startLoad()
	if err := await(d.ctx, "demand is reported", func() bool {
		return d.controller.Status().Control.Requests >= 300
	}); err != nil {
		return nil, err
	}
	if err := errors.Join(d.controller.Replan(ctx), d.settle(ctx), d.sleep(3*saveEvery), d.serve(100)); err != nil {
		return nil, err
	}
	before := d.controller.Status()

	c.Progress("without a controller", 0, 1)
	if err := errors.Join(d.crashController(), d.serve(300)); err != nil {
		return nil, err
	}
	c.Progress("restarting the controller", 0, 1)
	if err := d.startController(); err != nil {
		return nil, err
	}
	if err := errors.Join(d.settle(ctx), d.serve(100)); err != nil {
		return nil, err
	}
	after := d.controller.Status()
	if after.Plan == nil {
		return nil, errors.New("the controller came back without its plan")
	}
	return d.finish(map[string]float64{
		"placed_before": float64(before.Control.Placed), "placed_after": float64(after.Control.Placed),
		"counted_before": float64(before.Control.Placed + before.Control.Unplaced),
		"counted_after":  float64(after.Control.Placed + after.Control.Unplaced),
		"writes_before":  float64(before.Control.Writes), "writes_after": float64(after.Control.Writes),
	})
}

// crashController stops the controller, and undoes the saving that a stop does
// and a kill does not.
func (n *network) crashController() error {
	file := n.controllerConfig().State
	var last []byte
	for {
		// Two equal readings show that no write was under way.
		now, err := os.ReadFile(file)
		if err != nil {
			return err
		}
		if bytes.Equal(now, last) {
			n.stopController()
			return os.WriteFile(file, now, 0o600)
		}
		last = now
	}
}
