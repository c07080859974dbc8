package planning

import "time"

// Trigger is why a plan is made.
type Trigger string

// The triggers, in the words of the status.
const (
	OnPeriod   Trigger = "period"
	OnCrowd    Trigger = "flash crowd"
	OnNodes    Trigger = "nodes changed"
	OnSettings Trigger = "configuration changed"
	OnExchange Trigger = "threshold passed"
	OnRequest  Trigger = "request"
)

// Schedule decides when the next plan is made.
type Schedule struct {
	Period Period
	// Settle is how long the capacities must differ from the plan's to start another.
	Settle time.Duration
	// Began is when demand began to arrive, and NotBefore the earliest time for a plan.
	Began, NotBefore time.Time
	// Urgent, if set, asks for a plan at once.
	Urgent Trigger

	unsettled time.Time // when the capacities began to differ
}

// Last describes the plan in force. Made is zero before the first.
type Last struct {
	Made                          time.Time
	Period                        time.Duration
	NodesChanged, SettingsChanged bool
}

// Due says when the next plan is made, and why.
func (s *Schedule) Due(now time.Time, last Last) (time.Time, Trigger) {
	when := last.Made.Add(s.Period.Clamp(last.Period))
	why := OnPeriod
	// Demand from the time without a controller arrives only after it starts.
	if first := s.Began.Add(s.Period.Min); when.Before(first) {
		when = first
	}
	if last.Made.IsZero() || !last.NodesChanged {
		s.unsettled = time.Time{}
	} else if s.unsettled.IsZero() {
		s.unsettled = now
	}
	if settled := s.unsettled.Add(s.Settle); !s.unsettled.IsZero() && settled.Before(when) {
		when, why = settled, OnNodes
	}
	if !last.Made.IsZero() && last.SettingsChanged {
		when, why = now, OnSettings
	}
	if s.Urgent != "" {
		when, why = now, s.Urgent
	}
	if when.Before(s.NotBefore) {
		when = s.NotBefore
	}
	return when, why
}
