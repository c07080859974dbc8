package controlplane

import (
	"slices"
	"time"

	"huecache/internal/planning"
)

// restAfterPlan is the least time between two plans.
const restAfterPlan = 200 * time.Millisecond

func (pl *planner) planNow(why planning.Trigger) {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	pl.schedule.Urgent = why
	signal(pl.wakePlanner)
}

// due says when the plan after the latest view's is made, and why.
func (pl *planner) due(now time.Time) (v *view, when time.Time, why planning.Trigger) {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	v, capacities := pl.members.capacities()
	last := v.placement.last()
	last.NodesChanged = !slices.Equal(capacities, v.placement.Capacities)
	last.SettingsChanged = v.placement.Basis != v.digest
	pl.schedule.Period = planning.Period(v.Period)
	pl.schedule.Settle = v.Health.Settle
	when, why = pl.schedule.Due(now, last)
	return v, when, why
}

func (pl *planner) lastFailure() string {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	return pl.failure
}

func (pl *planner) run() {
	for pl.ctx.Err() == nil {
		now := time.Now()
		v, when, why := pl.due(now)
		if v.Plan.Manual {
			when = now.Add(time.Hour)
		}
		if !when.After(now) {
			pl.planOnSchedule(v, why)
			continue
		}
		when = v.placement.nextLapse(when)
		if !when.After(now) {
			pl.lapseRules(now)
			continue
		}
		select {
		case <-pl.ctx.Done():
		case <-pl.wakePlanner:
		case <-time.After(when.Sub(now)):
		}
	}
}

func (pl *planner) planOnSchedule(v *view, why planning.Trigger) {
	pl.mu.Lock()
	pl.schedule.Urgent = ""
	pl.mu.Unlock()
	began := time.Now()
	err := pl.replan(pl.ctx, why)
	pl.mu.Lock()
	defer pl.mu.Unlock()
	// Resting as long as it worked keeps a run of crowds to half of one core.
	rest := max(restAfterPlan, time.Since(began))
	pl.failure = ""
	if err != nil && pl.ctx.Err() == nil {
		pl.log.Error("no new plan; the last one stays", "error", err)
		pl.failure = quote(err.Error())
		rest += min(v.Period.Min, time.Minute)
	}
	pl.schedule.NotBefore = time.Now().Add(rest)
}
