package planning

import "time"

// crowdKeys bounds the keys counted in one window. A crowd that arrives after
// that many others is seen in the next window.
const crowdKeys = 1 << 18

// Crowd detects flash crowds: a content that is asked for Threshold times
// within a Window. Give it the requests for unplaced content only. A Threshold
// of 0 detects nothing.
type Crowd[K comparable] struct {
	Threshold int64
	Window    time.Duration

	start             time.Time // of the current window
	current, previous map[K]windowCount
}

type windowCount struct {
	requests int64
	reported bool
}

// Observe counts requests for key at the time now, and reports whether they
// start a crowd. A crowd is reported once however long it lasts, so content
// that a plan declines to place does not cause plan after plan.
func (c *Crowd[K]) Observe(key K, requests int64, now time.Time) bool {
	if c.Threshold <= 0 || c.Window <= 0 {
		return false
	}
	c.advance(now)
	t, known := c.current[key]
	before, wasKnown := c.previous[key]
	if !known && !wasKnown && len(c.current) >= crowdKeys && requests < c.Threshold {
		return false
	}
	t.requests += requests
	// The window slides: it still covers this share of the previous one.
	overlap := 1 - float64(max(now.Sub(c.start), 0))/float64(c.Window)
	crowded := float64(t.requests)+overlap*float64(before.requests) >= float64(c.Threshold)
	starts := crowded && !t.reported && !before.reported
	t.reported = t.reported || crowded
	c.current[key] = t
	return starts
}

func (c *Crowd[K]) advance(now time.Time) {
	switch age := now.Sub(c.start); {
	case c.current == nil || age/2 >= c.Window:
		c.start, c.current, c.previous = now, map[K]windowCount{}, nil
	case age >= c.Window:
		c.start = c.start.Add(c.Window)
		c.previous = c.current
		c.current = map[K]windowCount{}
	}
}
