package verdict

import (
	"fmt"
	"math"
	"slices"
	"time"

	"huecache/internal/inputs/input"
	"huecache/internal/simulator/sim"
	"huecache/internal/units"
)

const (
	fewestRequests = 1000
	shortest       = sim.FewestIntervals * sim.BillingInterval
	// day is what it takes to see the peak. A day's log lacks part of an interval.
	day = 23 * time.Hour
	// leastSaving is the share of the transit that is worth a new system.
	leastSaving = 0.05
	// leastTransit is the share of the clients' traffic below which none is left to save.
	leastTransit = 0.01
	// full is the share of their final contents with which caches count as having filled.
	full = 0.8
)

// half is the bytes of the later half of the period, when caches are no longer cold.
type half struct{ client, transit, internal float64 }

func (j *judge) laterHalf(s *sim.Series) half {
	middle := (len(s.Samples) - 1) / 2
	later := s.Samples[middle:]
	leftOut := sum(j.leftOut[middle:])
	return half{
		client:   sum(column(later, clientOf)) + leftOut,
		transit:  sum(column(later, transitOf)) + leftOut,
		internal: sum(column(later, internalOf)),
	}
}

// decide goes by the billed figure of the whole link. It looks at the later half
// too, as a cold start favours cooperation: it alone spares every node a first fetch of its own.
func (j *judge) decide() {
	link := &j.WholeLink
	alone := j.laterHalf(j.independent)
	together := j.laterHalf(j.cooperative)
	saved := j.BilledBy.Saving(link.Cooperative, link.Independent)
	savedLater := 1 - Share(together.transit, alone.transit)
	change := j.BilledBy.Change(link.Cooperative, link.Independent)
	added := together.internal - alone.internal
	cost := j.transitCost()
	overloaded := slices.DeleteFunc(j.links(), func(l Link) bool {
		return l.Bandwidth == 0 || l.Cooperative <= l.Bandwidth || l.Independent > l.Bandwidth
	})
	answer := func(a Answer, format string, args ...any) {
		j.Answer = a
		j.Reason = fmt.Sprintf(format, args...)
	}
	remedy := map[string]string{"log": "give a day or more", "workload": "give it more requests"}[j.Input]
	switch filled := j.filledAt(); {
	case j.requests < fewestRequests:
		answer(TooShort, "it has only %s; %s", input.Count(j.requests, "request"), remedy)
	case j.study.Log != nil && j.Interval > 0 && j.period() < shortest:
		answer(TooShort, "it covers %s, and a 95th percentile of 5-minute rates needs %s; %s",
			units.Duration(j.period()), units.Duration(shortest), remedy)
	case j.caches() < 2:
		answer(NotWorthIt, "it takes two caches or more")
	case alone.transit <= leastTransit*alone.client:
		answer(NotWorthIt, "once they are warm, independent caches leave only %s of the traffic to transit",
			Percent(Share(alone.transit, alone.client)))
	case filled > len(j.independent.Samples)/2 && (j.Interval == 0 || j.period() < day):
		answer(TooShort, "the caches are still filling halfway through; %s", remedy)
	case saved < leastSaving:
		answer(NotWorthIt, "%s takes %s than independent caches", j.Strategy, change)
	case j.BilledBy.Saving(link.Cooperative, link.Uncached) < 0:
		answer(NotWorthIt, "%s takes %s than no caches at all",
			j.Strategy, j.BilledBy.Change(link.Cooperative, link.Uncached))
	case savedLater < leastSaving:
		answer(NotWorthIt, "once the caches are warm, %s takes %s transit than independent ones",
			j.Strategy, Change(savedLater))
	case added >= cost*(alone.transit-together.transit):
		answer(NotWorthIt, "each byte of transit that %s saves puts %.3g on internal links, and --transit-cost is %g",
			j.Strategy, added/(alone.transit-together.transit), cost)
	case len(overloaded) > 0:
		answer(NotWorthIt, "%s saves %s of the transit, but overloads the link from %s to %s",
			j.Strategy, Percent(saved), overloaded[0].From, overloaded[0].To)
	default:
		answer(WorthIt, "%s takes %s than independent caches of the same size", j.Strategy, change)
	}
	if j.Answer != TooShort {
		j.noteTimes(Share(link.Saved.Bytes, link.Independent.Bytes), savedLater)
	}
	j.noteInputs()
}

func (j *judge) caches() (n int) {
	for _, node := range j.Network.Nodes {
		if node.Capacity > 0 {
			n++
		}
	}
	return n
}

// filledAt returns the interval in which independent caches come to hold most of what
// they hold in the end.
func (j *judge) filledAt() int {
	samples := j.independent.Samples
	room := samples[len(samples)-1].Stored
	return slices.IndexFunc(samples, func(s sim.Sample) bool { return s.Stored >= full*room })
}

func (j *judge) noteIf(condition bool, format string, args ...any) {
	if condition {
		j.Notes = append(j.Notes, fmt.Sprintf(format, args...))
	}
}

func (j *judge) noteTimes(saved, savedLater float64) {
	j.noteIf(j.Answer == WorthIt && math.Abs(saved-savedLater) > leastSaving,
		"In the later half alone, %s of the volume is saved.", Percent(savedLater))
	if j.Interval == 0 {
		return
	}
	transit, idle := j.WholeLink.Independent.Intervals, 0
	for _, bytes := range j.WholeLink.Uncached.Intervals {
		if bytes == 0 {
			idle++
		}
	}
	j.noteIf(j.Settings.Warmup == 0 && slices.Index(transit, slices.Max(transit)) <= j.filledAt(),
		"The peak falls while the caches, which start empty, are filling; --warmup 0.2 leaves the first fifth out.")
	j.noteIf(j.study.Log != nil && j.period() < day,
		"The log covers %s, so it may lack the day's peak.", units.Duration(j.period()))
	j.noteIf(idle > len(transit)/4, "%s of the intervals have no request, which lowers the 95th percentile.",
		Percent(float64(idle)/float64(len(transit))))
}

func (j *judge) noteInputs() {
	j.noteIf(j.study.Seeds > 1, "These figures are the first seed's.")
	log := j.study.Log
	if log == nil {
		return
	}
	j.noteIf(j.Interval == 0, "The log's time stands still, so it gives no rates.")
	j.noteIf(log.LeftOut.UnreadLines > 0, "No figure has the bytes of %s that could not be read.",
		input.Count(log.LeftOut.UnreadLines, "line"))
	j.noteIf(j.ranged && j.Independent.Bytes > j.Uncached.Bytes,
		"Caches fetch whole chunks for small ranges, so they can take more transit than the clients ask for.")
	j.noteIf(log.Placed < 0.5, "Requests were spread evenly over the nodes; --clients says where they really arrive.")
	j.noteIf(j.Settings.Warmup == 0 && j.Uncached.Bytes > 1.1*log.Sent && log.Sent > 0,
		"Transfers that were cut short count as whole ones, which makes the traffic %.3g times that in the log.",
		Share(j.Uncached.Bytes, log.Sent))
}

// Percent writes a share, with a decimal where it is near none or all.
func Percent(share float64) string {
	if size := math.Abs(share); size > 0 && size < 0.0995 || size > 0.99 && size < 1 {
		return fmt.Sprintf("%.1f%%", 100*share)
	}
	return fmt.Sprintf("%.0f%%", 100*share)
}

// Change words a share that is saved, as in "12% less" or "3.0% more".
func Change(saved float64) string {
	switch {
	case saved < 0:
		return Percent(-saved) + " more"
	case saved == 0:
		return "no less"
	}
	return Percent(saved) + " less"
}
