//go:build linux

package cluster

import (
	"fmt"
	"slices"
	"testing"

	"huecache/internal/testenv"
)

func TestUpgradeNodeByNodeUnderLoad(t *testing.T) {
	t.Parallel()
	for _, release := range testenv.Releases {
		for _, order := range []string{"controller first", "caches first"} {
			t.Run(release+", "+order, func(t *testing.T) {
				t.Parallel()
				upgrade(t, release, order)
			})
		}
	}
}

func upgrade(t *testing.T, release, order string) {
	c, current := New(t, Options{Binary: testenv.ReleaseBinary(t, release)}), Current(t)
	c.Start()
	placed := c.Place(1)
	var changing []string
	for i := range 2 * (len(c.Nodes) + 1) {
		changing = append(changing, Object(fmt.Sprint("changing", i), 20_000))
	}
	c.spread(changing...)
	load := c.Load(slices.Concat(placed, changing), 30)

	var steps []func(changed string)
	for i, n := range c.Nodes {
		steps = append(steps, func(changed string) {
			n.Use(current)
			n.Switch.Restart()
			n.Cache.Stop()
			_ = c.Change(c.Nodes[(i+1)%len(c.Nodes)], changed) // while it is away
			n.Cache.Start()
			c.fresh(changed, n)
		})
	}
	controller := func(string) { c.Controller.Binary = current; c.Controller.Restart() }
	if order == "controller first" {
		steps = slices.Insert(steps, 0, controller)
	} else {
		steps = append(steps, controller)
	}
	for i, step := range steps {
		step(changing[2*i])
		c.Ready()
		// Old nodes and new ones alternate at this.
		at, path := c.Nodes[2*i%len(c.Nodes)], changing[2*i+1]
		c.Eventually("a purge at "+at.Name+" is confirmed", func() bool { return c.Change(at, path) == nil })
		c.fresh(path, c.Nodes...)
		load.Await(10)
	}
	c.healthy()
	if s := c.Status(); s.PeerTLS != "required" {
		t.Errorf("after the upgrade, TLS is %s", s.PeerTLS)
	}
	load.Await(10)
	load.Stop().Check(t)
	for _, path := range changing {
		c.fresh(path, c.Nodes...)
	}
	c.Cooperating(placed...)
	c.Eventually("the upgraded nodes locate titles", func() bool {
		c.spread(Object("title", 200_000))
		titles := c.Status().Titles
		return titles != nil && titles.Located > 0
	})
}
