//go:build linux

package bench

import (
	"context"
	"math/rand/v2"
	"slices"

	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
)

const (
	churnTitles    = 1 << 16
	changedTitles  = churnTitles / 4
	churnSYNsOneIn = 50
	// titleBits is the part of a flow's key that names its title.
	titleBits = 22
)

// churn is traffic on entries that follow the copies. A quarter of the titles have
// changed within the idle time, and have half of the flows.
//
// A title that has moved was being watched, and half of its flows are from before the
// move. A title that was added had no viewer at this switch until then.
type churn struct {
	// titles are drawn at random, so that their hashes collide as real ones do.
	titles []int
	// allMoved says that none was added. Otherwise every other one was.
	allMoved bool
}

func newChurn(allMoved bool) *churn {
	random := rand.New(rand.NewPCG(1, 2))
	c, drawn := &churn{allMoved: allMoved}, map[int]bool{}
	for len(c.titles) < churnTitles {
		if key := random.IntN(1 << titleBits); !drawn[key] {
			drawn[key] = true
			c.titles = append(c.titles, key)
		}
	}
	return c
}

// place returns a flow's title, and its number among that title's flows.
func (c *churn) place(flow int) (title, number int) {
	const steadyTitles = churnTitles - changedTitles
	if flow%2 == 0 {
		return flow / 2 % changedTitles, flow / 2 / changedTitles
	}
	return changedTitles + flow/2%steadyTitles, flow / 2 / steadyTitles
}

func (c *churn) keyOf(flow int) uint32 {
	title, number := c.place(flow)
	return uint32(number<<titleBits | c.titles[title])
}

func (c *churn) isAdded(title int) bool { return title < changedTitles && title%2 == 0 && !c.allMoved }

// isRecent says that a flow opens after its title's change.
func (c *churn) isRecent(flow int) bool {
	title, number := c.place(flow)
	return c.isAdded(title) || title < changedTitles && (title/2+number)%2 == 0
}

// begin brings a switch without content entries into that state, and returns the flows
// that have opened since the changes.
func (c *churn) begin(ctx context.Context, d *xdp.Datapath, s script, count int) (*flows, error) {
	var before, added, moved []steer.Entry
	for title, key := range c.titles {
		entry := steer.NewContentEntry(hashOf(key), nodeOf(title)).Entry()
		if c.isAdded(title) {
			added = append(added, entry)
			continue
		}
		before = append(before, entry)
		if title < changedTitles {
			moved = append(moved, steer.NewContentEntry(hashOf(key), nodeOf(title+1)).Entry())
		}
	}
	var old, recent []uint32
	for flow := range count {
		if c.isRecent(flow) {
			recent = append(recent, c.keyOf(flow))
		} else {
			old = append(old, c.keyOf(flow))
		}
	}
	if err := writeAll(d, steer.Insert, slices.Values(before)); err != nil {
		return nil, err
	}
	if err := sendOnce(d, s, old); err != nil {
		return nil, err
	}
	if err := writeAll(d, steer.Insert, slices.Values(added)); err != nil {
		return nil, err
	}
	if err := writeAll(d, steer.Modify, slices.Values(moved)); err != nil {
		return nil, err
	}
	d.Review()
	return connect(ctx, d, s, recent)
}
