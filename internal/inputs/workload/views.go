package workload

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// The shape of a catalogue of titles, each of which appears, draws viewers and fades.
const (
	// A title's viewers follow a Pareto law from leastViews to mostViews.
	leastViews, mostViews, viewsTail = 2, 120, 1.1
	// earlyShare of the span lies before the run, so that some titles are fading as it starts.
	earlyShare = 0.2
	// A title draws its viewers over a share of the span from shortestLife to longestLife.
	shortestLife, longestLife = 0.05, 0.5
	// regionalShare of a title's viewers are at one node.
	regionalShare = 0.3
	// meanWatched is the share of a title after which its average viewer would leave.
	meanWatched = 0.8
	// SegmentTime is how long after one segment a viewer asks for the next.
	SegmentTime = 30 * time.Millisecond
)

// View is one viewer, who watches the first segments of a title over one connection.
type View struct {
	Time                  time.Duration
	Node, Title, Segments int
}

// Views returns the views of a workload of titles at so many nodes, in the order of their times.
func (s Spec) Views(nodes int, seed uint64) (views []View) {
	random := rand.New(rand.NewPCG(seed, 0))
	for title := range s.Contents {
		appears := (1+earlyShare)*random.Float64() - earlyShare
		life := shortestLife * math.Pow(longestLife/shortestLife, random.Float64())
		region := random.IntN(nodes)
		for range int(min(leastViews*math.Exp(random.ExpFloat64()/viewsTail), mostViews)) {
			at := appears + life*random.ExpFloat64()
			view := View{Time: time.Duration(at * float64(s.Span)), Node: random.IntN(nodes), Title: title}
			if random.Float64() < regionalShare {
				view.Node = region
			}
			view.Segments = min(s.Segments, 1+int(meanWatched*float64(s.Segments)*random.ExpFloat64()))
			if at >= 0 && at < 1 {
				views = append(views, view)
			}
		}
	}
	slices.SortStableFunc(views, func(a, b View) int { return cmp.Compare(a.Time, b.Time) })
	return views
}
