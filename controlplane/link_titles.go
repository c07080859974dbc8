package controlplane

import (
	"context"
	"time"

	"golang.org/x/time/rate"

	"huecache/internal/address"
	"huecache/internal/control/reconcile"
	"huecache/internal/control/titles"
	"huecache/internal/dataplane/steer"
	"huecache/internal/directory"
)

// titleWriter keeps one switch's content table on the plan and the located titles.
type titleWriter struct {
	*link
	reconciler *reconcile.Reconciler
	steering   *titles.Steering
	budget     *rate.Limiter
	view       *view // that the steering follows
	noRoom     int   // the plan's entries that the table cannot hold
}

// keepTitles returns nil once the switch no longer steers by titles, or ctx has ended.
func (k *link) keepTitles(ctx context.Context, r *reconcile.Reconciler, misses <-chan address.Content) error {
	// After a restart, the switch's entries are mostly right, and the homes are about to say so.
	for r.ContentLen() > 0 && !k.locator.heardAll() {
		if !sleep(ctx, missDelay) {
			return nil
		}
	}
	w := titleWriter{link: k, reconciler: r}
	w.steering = titles.NewSteering(k.locator.table, r, r.Sizes[steer.ContentTable])
	for ctx.Err() == nil {
		v, changed := k.current(), k.locator.table.Changed()
		if v != w.view {
			vantage, steers := v.switchVantage(k.name)
			if !steers {
				return nil
			}
			if err := w.followPlan(ctx, v, vantage); err != nil {
				return err
			}
		}
		next := time.Now().Add(titleRound)
		if err := w.followTitles(ctx); err != nil {
			return err
		}
		if w.steering.Busy() {
			changed = nil
		}
		w.await(ctx, changed, next, misses)
	}
	return nil
}

// followPlan takes up a new view, and writes the plan's entries.
func (w *titleWriter) followPlan(ctx context.Context, v *view, vantage directory.Vantage) error {
	if w.view == nil || w.view.Titles != v.Titles {
		w.budget = rate.NewLimiter(rate.Limit(v.Titles.WritesPerSecond), v.Titles.WritesPerSecond)
	}
	var changes []steer.ContentEntry
	if err := w.compute(ctx, func() {
		place := v.byName[w.name]
		compiler := v.WithContentSize(place, w.reconciler.Sizes[steer.ContentTable])
		var planned []steer.ContentEntry
		planned, w.noRoom = compiler.Content(place, nil)
		if w.noRoom > 0 && (w.view == nil || w.view.placement != v.placement) {
			w.log.Warn(compiler.Overflow(place, w.noRoom))
		}
		changes = w.steering.Follow(vantage, planned)
	}); err != nil {
		return err
	}
	w.view = v
	return w.reconciler.ChangeContent(ctx, changes)
}

// followTitles writes as many changes as the budget allows.
func (w *titleWriter) followTitles(ctx context.Context) error {
	now := time.Now()
	changes := w.steering.Next(int(w.budget.TokensAt(now)))
	w.budget.ReserveN(now, len(changes))
	if err := w.reconciler.ChangeContent(ctx, changes); err != nil {
		return err
	}
	w.titleWrites.Add(int64(len(changes)))
	w.mu.Lock()
	defer w.mu.Unlock()
	w.content, w.fault = w.view.version, ""
	w.entries, w.omitted, w.waiting = w.reconciler.ContentLen(), w.noRoom, w.steering.Waiting()
	return nil
}

// await returns when the view is outdated, or else at a time, once the titles have changed. A nil channel has changed.
func (w *titleWriter) await(
	ctx context.Context, changed <-chan struct{}, next time.Time, misses <-chan address.Content,
) {
	var due <-chan time.Time
	for {
		if changed == nil && due == nil {
			due = time.After(time.Until(next))
		}
		select {
		case <-misses:
			w.missReports.Add(1)
			continue
		case <-changed:
			changed = nil
			continue
		case <-due:
		case <-w.view.outdated:
		case <-ctx.Done():
		}
		return
	}
}
