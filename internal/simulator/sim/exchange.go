package sim

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"huecache/internal/planning"
	"huecache/internal/policy/evict"
)

// Exchange makes each connected part of the network an ISP with a controller of its own,
// which reaches an exchange point through its egress. Strategies without a plan ignore it.
type Exchange struct {
	// Capacity is that of the exchange's cache. At 0 there is none, and each ISP has only its own threshold.
	Capacity int64
	// DelayMS is the way from an egress to the exchange. Every miss goes there first.
	DelayMS float64
	// ISP is each member's level, and Point the exchange's.
	ISP, Point Level
}

// Level is the requests within one timer that earn a content a place.
type Level struct {
	Threshold int64
	Timer     time.Duration
}

func (x *Exchange) validate() error {
	if x != nil && (x.Capacity < 0 || !(x.DelayMS >= 0) || min(x.ISP.Threshold, x.Point.Threshold) < 1 ||
		min(x.ISP.Timer, x.Point.Timer) <= 0) {
		return errors.New("an exchange needs thresholds of 1 or more, timers above 0, and no negative size or delay")
	}
	return nil
}

// exchangePoint is the exchange of a run. Its counts and pushes take no time on the way.
type exchangePoint struct {
	*run
	cache            *evict.Cache[int32]
	accounts         []*planning.Account[int] // by ISP, of contents
	ispDue, pointDue time.Duration
}

func newExchangePoint(r *run) (_ *exchangePoint, err error) {
	x := &exchangePoint{run: r, ispDue: r.Exchange.ISP.Timer, pointDue: r.Exchange.Point.Timer}
	for range r.planners {
		x.accounts = append(x.accounts, planning.NewAccount[int]())
	}
	x.cache, err = evict.New[int32](evict.Config{Capacity: r.Exchange.Capacity}, nil)
	return x, err
}

// advance ends the timers that are due, and lets every ISP plan.
func (x *exchangePoint) advance(ctx context.Context, now time.Duration) error {
	if now >= min(x.ispDue, x.pointDue) {
		x.endTimers(now)
	}
	for _, p := range x.planners {
		if err := p.advance(ctx, clock(now)); err != nil {
			return err
		}
	}
	return nil
}

func (x *exchangePoint) endTimers(now time.Duration) {
	if now >= x.ispDue {
		level := x.Exchange.ISP
		x.ispDue = now.Truncate(level.Timer) + level.Timer
		for i, p := range x.planners {
			p.ledger.EndTimer(p.demand.Table, level.Threshold, func(r *planning.Record, requests int64) {
				if x.Exchange.Capacity > 0 {
					k := p.byHash[r.Hash]
					x.accounts[i].Add(k, requests, x.holds(p.members[k][0]))
				}
			})
		}
	}
	if now >= x.pointDue {
		level := x.Exchange.Point
		x.pointDue = now.Truncate(level.Timer) + level.Timer
		for i, p := range x.planners {
			for _, k := range slices.Sorted(slices.Values(x.accounts[i].EndTimer(level.Threshold))) {
				x.prefetch(p.members[k][0])
			}
		}
	}
	for i, p := range x.planners {
		for _, k := range x.accounts[i].Collect(math.MaxInt) {
			p.ledger.Earn(p.demand.Table, p.hash(k), true)
		}
	}
}

func (x *exchangePoint) holds(object int32) bool {
	_, held := x.cache.Size(object)
	return held
}

func (x *exchangePoint) prefetch(object int32) {
	if size := x.source.objects[object].size; !x.fetch(object, size, true) {
		x.tally.exchangeFills += float64(size)
	}
}

// fetch is a miss of an ISP's cache, and reports whether the exchange had the object.
// The exchange gets a copy of just what some member keeps.
func (x *exchangePoint) fetch(object int32, size int64, kept bool) (hit bool) {
	hit = x.cache.Touch(object)
	if !hit && kept {
		x.cache.Add(object, size, false)
	}
	return hit
}

// push has a new plan's holders fetch what the exchange has pushed. As live, that is one URL of a group.
func (p *planner) push() {
	var pushed []int
	for h, atOnce := range p.ledger.Earned {
		if atOnce {
			pushed = append(pushed, p.byHash[h])
		}
	}
	for _, k := range slices.Sorted(slices.Values(pushed)) {
		for _, node := range p.plan.Holders[k] {
			p.copyTo(node, p.members[k][0])
		}
	}
	clear(p.ledger.Earned)
}
