//go:build linux

package testbed

import (
	"context"
	"errors"
)

const flipsPerMethod = 5

func relocate(ctx context.Context, c *Config) (*Result, error) {
	d, err := startFaultRun(ctx, c, setup{})
	if err != nil {
		return nil, err
	}
	defer d.close()
	crossing, err := d.begin(d.holders[0])
	if err != nil {
		return nil, err
	}
	methods, flips := []string{"entries", "proxy", "rule", "hybrid"}, 0
	figures := map[string]float64{}
	for _, method := range methods {
		before := d.controller.Status().Relocations
		config := d.controllerConfig()
		config.Relocation.Method = method
		if err := d.controller.Reload(config); err != nil {
			return nil, err
		}
		for range flipsPerMethod {
			c.Progress("flipping the placement", flips, flipsPerMethod*len(methods))
			flips++
			if err := errors.Join(d.placeAll(d.holders[flips%2]), d.serve(30)); err != nil {
				return nil, err
			}
		}
		// Each method is charged for the flips that it has carried out.
		after := d.controller.Status().Relocations
		if operations, ok := map[string]int64{
			"proxy": after.Proxy - before.Proxy, "rule": after.Rule - before.Rule,
			"hybrid": after.Hybrid - before.Hybrid,
		}[method]; ok {
			figures["operations_by_"+method] = float64(operations)
		}
	}
	figures["flips"] = float64(flips)
	figures["downloads_through_all_flips"] = float64(crossing())
	figures["moves"] = float64(d.controller.Status().Relocations.Moves)
	return d.finish(figures)
}
