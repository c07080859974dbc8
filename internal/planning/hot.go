package planning

import (
	"time"
)

// Under auto a plan covers only the hot set. Homes find everything else.
const (
	// HotContents bounds the hot set, and so a plan's time and a switch's entries.
	HotContents = 10_000
	// HotShare is the share of each cache that a plan of the hot set may fill.
	// Planned copies stay when their demand has gone, so more costs savings.
	HotShare = 0.1
	// HotEffort multiplies the effort of such a plan, which need not be the best:
	// the nodes add by themselves whatever copies it has missed.
	HotEffort = 0.05
	// hotSteps bounds it too where many nodes ask: a plan's time follows the rows of
	// demand times the nodes, for which the most that ask for one content stand.
	hotSteps = 10_000_000
	// placedLead is the factor by which a content must outdo a placed one to take
	// its place in the hot set, so that noise at the edge moves nothing.
	placedLead = 1.5
)

// TakeHot is Take for at most n of the most requested contents, as far as one copy
// of each fits the capacities. A plan would pass over the rest, and take its time to.
func (d *Demand) TakeHot(now time.Time, n int, capacities []float64) *Snapshot {
	var room, largest float64
	for _, capacity := range capacities {
		room += capacity
		largest = max(largest, capacity)
	}
	var placed, others []int32
	rows, nodes := 0, 0
	for _, i := range d.top(n, hotness) {
		size := float64(d.entries[i].Size)
		if size > min(room, largest) {
			continue
		}
		room -= size
		askers := len(d.entries[i].Counts)
		rows, nodes = rows+askers, max(nodes, askers)
		if rows > askers && rows*nodes > hotSteps {
			break
		}
		if d.entries[i].placed {
			placed = append(placed, i)
		} else {
			others = append(others, i)
		}
	}
	s := &Snapshot{d.copies(append(placed, others...)), len(placed), d.Covered(now)}
	d.Age(now, d.HalfLife)
	return s
}

func hotness(e *entry) float64 {
	switch {
	case e.Size == 0:
		return 0
	case e.placed:
		return placedLead * e.Total()
	}
	return e.Total()
}
