package sim

import "time"

const (
	// BillingInterval is the time over which transit providers average a rate.
	BillingInterval = 5 * time.Minute
	// FewestIntervals is how many samples a 95th percentile needs. A shorter run is
	// cut into this many.
	FewestIntervals = 20
	// mostIntervals is a year of billing intervals. A longer run has longer ones.
	mostIntervals = 366 * 24 * 12
)

// Series is the traffic of a run's counted requests over time.
type Series struct {
	Interval time.Duration
	// Samples start with the first request, and the last is of a partial interval.
	Samples []Sample
	// Peaks has the most that each link carried in an interval, from A and from B.
	Peaks [][2]float64
}

// Sample is the bytes of one interval, and those in all caches at its end.
type Sample struct{ Client, Transit, Internal, Stored float64 }

// sampler makes a Series from the growth of a run's totals.
type sampler struct {
	Series
	run    *run
	tally  *tally // that the totals so far are of
	start  time.Duration
	before *Result
}

func newSampler(r *run) *sampler {
	span := r.source.Span
	interval := max(1, min(BillingInterval, span/FewestIntervals), span/mostIntervals)
	return &sampler{run: r, Series: Series{Interval: interval}}
}

// advance comes before each request.
func (s *sampler) advance(now time.Duration) {
	if s.tally != s.run.tally { // the first request, or the first after the warm-up
		s.tally, s.start = s.run.tally, now
		s.before = s.run.traffic().Result
		s.Samples = nil
		s.Peaks = make([][2]float64, len(s.before.Links))
	}
	if now-s.start < s.Interval*time.Duration(len(s.Samples)+1) {
		return
	}
	idle := Sample{Stored: s.sample().Stored}
	for len(s.Samples) < int((now-s.start)/s.Interval) {
		s.Samples = append(s.Samples, idle)
	}
}

// sample ends an interval.
func (s *sampler) sample() Sample {
	now := s.run.traffic().Result
	next := Sample{
		Client: now.Bytes - s.before.Bytes, Transit: now.TransitTraffic - s.before.TransitTraffic,
		Internal: now.InternalTraffic - s.before.InternalTraffic,
	}
	for _, c := range now.Caches {
		next.Stored += c.Stored
	}
	for i, l := range now.Links {
		peak, before := &s.Peaks[i], s.before.Links[i]
		peak[0], peak[1] = max(peak[0], l.AToB-before.AToB), max(peak[1], l.BToA-before.BToA)
	}
	s.Samples = append(s.Samples, next)
	s.before = now
	return next
}

func (s *sampler) finish() *Series {
	s.sample()
	series := s.Series // a copy, which does not keep the run in memory
	return &series
}
