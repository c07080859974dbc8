package controlplane

import (
	"context"
	"encoding/json"
	"log/slog"
	"sync"
	"time"

	"huecache/internal/control/state"
	"huecache/internal/control/usage"
	"huecache/internal/protocol/nodeinfo"
)

const (
	// usageName is that of the stored ledger. Release 0.2.0 neither reads nor removes it.
	usageName = "usage"
	// saveUsageEvery may be long, since the caches repeat their counts to a controller that has crashed.
	saveUsageEvery = time.Minute
	// usageSavePause bounds the saves that restarting caches cause.
	usageSavePause = time.Second
)

// usageLedger is the leader's usage.Ledger, with a lock and a place in the stored state.
type usageLedger struct {
	store *state.Term
	wake  chan struct{} // asks for a save, and has room for one signal

	mu      sync.Mutex
	ledger  usage.Ledger
	unsaved bool
}

func loadUsage(ctx context.Context, store *state.Term) (*usageLedger, error) {
	u := &usageLedger{store: store, wake: make(chan struct{}, 1)}
	_, err := store.Load(ctx, usageName, &u.ledger)
	return u, err
}

// usageReport decodes the part of a cache's report that the ledger needs.
func usageReport(started int64, stats nodeinfo.Stats, traffic []byte) usage.Report {
	r := usage.Report{Started: started, Stats: stats}
	if len(traffic) > 0 && json.Unmarshal(traffic, &r.Traffic) != nil {
		r.Traffic = nil // the next report has all that this one had
	}
	return r
}

func (u *usageLedger) add(node string, r usage.Report) {
	u.mu.Lock()
	defer u.mu.Unlock()
	changed, first := u.ledger.Add(node, r, time.Now())
	u.unsaved = u.unsaved || changed || first
	if first {
		signal(u.wake) // the process before this one can no longer repeat its counts
	}
}

// withTotals returns s with the network's sums in place of its counters, and the time from which they count.
func (u *usageLedger) withTotals(s nodeinfo.Stats) (nodeinfo.Stats, time.Time) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.ledger.WithTotals(s), u.ledger.Since
}

func (u *usageLedger) day(now time.Time) *usage.Day {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.ledger.Day(now)
}

func (u *usageLedger) keepSaving(ctx context.Context, log *slog.Logger) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-u.wake:
		case <-time.After(saveUsageEvery):
		}
		if err := u.save(ctx); err != nil && ctx.Err() == nil {
			log.Error("the traffic counts are not saved", "error", err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(usageSavePause):
		}
	}
}

// save stores the ledger if it has changed. It takes one caller at a time.
func (u *usageLedger) save(ctx context.Context) error {
	u.mu.Lock()
	if !u.unsaved {
		u.mu.Unlock()
		return nil
	}
	ledger := u.ledger.Clone()
	u.unsaved = false
	u.mu.Unlock()

	err := u.store.Save(ctx, usageName, ledger)
	if err != nil {
		u.mu.Lock()
		u.unsaved = true
		u.mu.Unlock()
	}
	return err
}
