//go:build linux

package testbed

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"huecache/controlplane"
	"huecache/internal/control/status"
	"huecache/internal/layout"
	"huecache/internal/measure/rig"
)

func flashCrowd(ctx context.Context, c *Config) (*Result, error) {
	news := rig.NewObject("news", loadObject(0).Size)
	var asked, fetched atomic.Int64
	d, err := startFaultRun(ctx, c, setup{
		capacity: 4 * layout.Footprint(news.Size),
		controller: func(config *controlplane.Config) {
			config.Plan.Manual, config.Period.Min = false, config.Period.Max
		},
		origin: func(next http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path == news.Path {
					fetched.Add(1)
				}
				next.ServeHTTP(w, r)
			})
		},
	})
	if err != nil {
		return nil, err
	}
	defer d.close()
	if err := errors.Join(d.seed(), d.controller.Replan(ctx), d.settle(ctx)); err != nil {
		return nil, err
	}
	c.Progress("warming up", 0, 1)
	d.startLoad()
	if err := d.serve(200); err != nil {
		return nil, err
	}

	c.Progress("the crowd arrives", 0, 1)
	began := time.Now()
	d.ask(loadClients, func(*rand.Rand) rig.Object {
		asked.Add(1)
		return news
	})
	placed := func(c status.Content) bool {
		return c.Key == urlOf(news) && slices.ContainsFunc(c.Copies, func(c status.Copy) bool { return c.Planned })
	}
	if err := await(d.ctx, "the object is placed", func() bool {
		return slices.ContainsFunc(d.controller.Status().Hottest, placed)
	}); err != nil {
		return nil, err
	}
	if err := d.settle(ctx); err != nil {
		return nil, err
	}
	took := time.Since(began)
	askedBefore := asked.Load()
	fetchedBefore := fetched.Load()
	if err := d.serve(600); err != nil {
		return nil, err
	}
	return d.finish(map[string]float64{
		"placed_after_seconds": took.Seconds(),
		"origin_share_before":  status.Ratio(fetchedBefore, askedBefore),
		"origin_share_after":   status.Ratio(fetched.Load()-fetchedBefore, asked.Load()-askedBefore),
	})
}
