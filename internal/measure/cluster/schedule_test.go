//go:build linux

package cluster

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed of the random schedule of faults")
	seeds     = flag.Uint64("seeds", 1, "how many seeds to try")
)

func TestRandomFaultsUnderLoad(t *testing.T) {
	c := New(t, Options{CacheFlags: []string{"--placed-only"}})
	c.Start()
	// Large bodies are under way when a fault begins.
	large := Object("large", 3<<20)
	c.Crowd(c.Node("osaka"), large, 3)
	// For a minute after a purge the origin is asked, so these are apart from those that must cooperate.
	for _, n := range c.Nodes {
		c.Changing = append(c.Changing, Object("changing-"+n.Name, 10_000))
		c.Crowd(n, c.Changing[len(c.Changing)-1], 10)
	}
	placed := append(c.Place(2), large)
	c.Planned(append(c.Changing, large)...)
	paths := slices.Concat(placed, c.Changing)
	for i := range 5 {
		paths = append(paths, Object(fmt.Sprint("unplanned", i), 1+i*50_000))
	}

	load := c.Load(paths, 30)
	for seed := range *seeds {
		c.Schedule(*firstSeed+seed, Faults, 2*time.Second)
	}
	load.Await(10)
	report := load.Stop()
	report.Check(t)
	t.Logf("%d requests, %d fetches from the origin", len(report.Results), report.Fetches)
	c.Cooperating(placed...)
	c.healthy()
	for _, path := range c.Changing {
		c.Eventually("no old copy of "+path+" is left", func() bool { return len(c.stale(path, c.Nodes...)) == 0 })
	}
}

func TestACutPartsJustItsHosts(t *testing.T) {
	for _, routed := range []bool{false, true} {
		c := New(t, Options{Routed: routed})
		reaches := func(name string) bool {
			client := newClient(c.Node(name).Host)
			client.Timeout = 300 * time.Millisecond
			response, err := client.Head(OriginURL)
			return err == nil && response.Body.Close() == nil
		}
		c.Cut("osaka", "origin")
		c.Eventually("tokyo reaches the origin", func() bool { return reaches("tokyo") })
		if reaches("osaka") {
			t.Errorf("routed %t: osaka reaches the origin through a cut", routed)
		}
		c.Mend("origin", "osaka")
		c.Eventually("osaka reaches the origin", func() bool { return reaches("osaka") })
	}
}
