package controlplane

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"huecache/internal/address"
	"huecache/internal/control/reconcile"
	"huecache/internal/control/status"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
)

const (
	dialTimeout = 10 * time.Second
	// The pause before a switch is tried again. It is longer after a refusal,
	// since each try reads every table.
	firstRetry, dialRetry, refusalRetry = 50 * time.Millisecond, time.Second, 30 * time.Second
	// missDelay gathers miss reports into one write.
	missDelay = 20 * time.Millisecond
)

// link keeps one switch on the latest view.
type link struct {
	*rollout
	name string
	endpoint
	stop func()
	switchProgress
}

// endpoint is the part of a switch's configuration that a new link must follow.
type endpoint struct {
	address  string
	device   uint64
	insecure bool
}

func endpointOf(n *Node) endpoint {
	return endpoint{n.Switch.Address, n.Switch.DeviceID, n.Switch.Insecure}
}

// switchProgress is how far a switch has come. The rollout's mu guards it.
type switchProgress struct {
	client *p4rt.Client // nil while it is away
	none   bool         // the node has no switch
	seen   bool
	away   time.Duration
	fault  string
	// rules and content are the versions of the view that the switch has.
	rules, content         uint64
	size, entries, omitted int
	// waiting counts the changes of titles that wait for the budget of writes.
	waiting int
}

func (k *link) run(ctx context.Context) {
	for pause := firstRetry; ; pause *= 2 {
		v := k.current()
		synced, err := k.session(ctx, v)
		if ctx.Err() != nil {
			return
		}
		if errors.Is(err, p4rt.ErrNotPrimary) {
			err = fmt.Errorf("%w; another controller holds this switch", err)
		}
		k.mu.Lock()
		limit := dialRetry
		if k.client != nil {
			limit = refusalRetry
		}
		k.client, k.rules, k.content = nil, 0, 0
		if k.fault != quote(err.Error()) {
			k.fault = quote(err.Error())
			k.log.Warn("no session with the switch", "node", k.name, "error", err)
		}
		v = k.view
		k.mu.Unlock()
		pause = min(pause, limit)
		if synced {
			pause = firstRetry
		}
		select {
		case <-ctx.Done():
			return
		case <-v.outdated:
		case <-time.After(pause):
		}
	}
}

// session returns why it ended, and whether the switch was ever up to date.
func (k *link) session(ctx context.Context, v *view) (synced bool, err error) {
	place, ok := v.place(k.name)
	if !ok {
		return false, errRemoved
	}
	config, err := v.switchConfig(v.nodes[place])
	if err != nil {
		return false, err
	}
	config.Dialer, config.Election = k.options.Dial, p4rt.ElectionID{Low: k.store.Number}
	config.Confirm = k.store.Confirm
	dialing, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	client, err := p4rt.Dial(dialing, config)
	if err != nil {
		return false, err
	}
	defer client.Close()
	k.mu.Lock()
	k.client, k.seen, k.away = client, true, 0
	k.mu.Unlock()
	if _, err := client.EnsurePipeline(ctx); err != nil {
		return false, err
	}
	r, err := reconcile.New(ctx, client, func(n int) { k.writes.Add(int64(n)) })
	if err != nil {
		return false, err
	}
	k.log.Info("connected to the switch", "node", k.name, "entries", r.ContentLen())
	k.mu.Lock()
	k.size = r.Sizes[steer.ContentTable]
	k.mu.Unlock()

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return k.keepRules(ctx, r) })
	group.Go(func() error { return k.keepContent(ctx, r, client.Misses()) })
	group.Go(func() error {
		select {
		case <-client.Done():
			return client.Err()
		case <-ctx.Done():
			return nil
		}
	})
	err = group.Wait()
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.rules > 0 && k.content > 0, err
}

// inherits reports whether to leave a switch's steering as it was found. With no
// plan yet, tables from before the state was lost are better than empty ones.
func (v *view) inherits(place int, found *steer.Tables) bool {
	if !v.placement.Made.IsZero() || found.Site != v.network.Site || found.Self != v.nodes[place].ID {
		return false
	}
	for id := range found.Nodes {
		if _, ok := v.byID[id]; !ok {
			return false
		}
	}
	return true
}

func (k *link) keepRules(ctx context.Context, r *reconcile.Reconciler) error {
	for {
		v := k.current()
		place, ok := v.place(k.name)
		if !ok {
			return errRemoved
		}
		want, warnings := v.Small(place)
		if v.inherits(place, r.Found) {
			want.Colors = r.Found.Colors
			if !v.Homes {
				want.Partitions = r.Found.Partitions
			}
		}
		if err := r.SetRules(ctx, want); err != nil {
			return err
		}
		for _, warning := range warnings {
			k.log.Warn(warning)
		}
		k.mu.Lock()
		k.rules = v.version
		k.mu.Unlock()
		select {
		case <-v.outdated:
		case <-ctx.Done():
			return nil
		}
	}
}

// keepContent writes the plan's entries, and those of placed content for which
// the switch reports a miss. While the switch steers by titles, keepTitles takes its place.
func (k *link) keepContent(ctx context.Context, r *reconcile.Reconciler, misses <-chan address.Content) error {
	size, missed := r.Sizes[steer.ContentTable], map[address.Hash]bool{}
	var last *view
	for ctx.Err() == nil {
		v := k.current()
		place, ok := v.place(k.name)
		if !ok {
			return errRemoved
		}
		if _, steers := v.switchVantage(k.name); steers {
			if err := k.keepTitles(ctx, r, misses); err != nil {
				return err
			}
			continue
		}
		if last != nil && (last.placement != v.placement || last.Install != v.Install) {
			clear(missed)
		}
		want, omitted, began := r.Content(), 0, time.Now()
		if err := k.compute(ctx, func() {
			if v.inherits(place, r.Found) {
				return
			}
			compiler := v.WithContentSize(place, size)
			want, omitted = compiler.Content(place, missed)
			if last == nil && adoptMisses(v, r.Content(), want, missed) {
				want, omitted = compiler.Content(place, missed)
			}
			if omitted > 0 && (last == nil || last.placement != v.placement) {
				k.log.Warn(compiler.Overflow(place, omitted))
			}
		}); err != nil {
			return err
		}
		// Misses may take a fifth of the time at most, however large the plan.
		pause := max(missDelay, 4*time.Since(began))
		if err := r.SetContent(ctx, want); err != nil {
			return err
		}
		k.mu.Lock()
		k.content, k.entries, k.omitted, k.waiting, k.fault = v.version, len(want), omitted, 0, ""
		k.mu.Unlock()

		last = v
		fresh := k.awaitMisses(ctx, v, place, want, misses, pause)
		if ctx.Err() != nil {
			return nil
		}
		// In a full table, most of the room stays with the most valuable entries.
		if omitted > 0 && len(fresh) > 0 && len(missed) > size/4 {
			clear(missed)
		}
		for h := range fresh {
			missed[h] = true
		}
		k.missInstalls.Add(int64(len(fresh)))
	}
	return nil
}

// adoptMisses keeps the entries that misses earned in an earlier session.
func adoptMisses(v *view, have, want []steer.ContentEntry, missed map[address.Hash]bool) bool {
	for _, e := range have {
		if !hasEntry(want, e.Hash()) && v.Has(e.Hash()) {
			missed[e.Hash()] = true
		}
	}
	return len(missed) > 0
}

func hasEntry(entries []steer.ContentEntry, h address.Hash) bool {
	_, ok := slices.BinarySearchFunc(entries, h,
		func(e steer.ContentEntry, h address.Hash) int { return cmp.Compare(e.Hash(), h) })
	return ok
}

// awaitMisses returns when the view is outdated, or a pause after the first
// miss that an entry would have avoided.
func (k *link) awaitMisses(
	ctx context.Context, v *view, place int, have []steer.ContentEntry, misses <-chan address.Content,
	pause time.Duration,
) map[address.Hash]bool {
	fresh := map[address.Hash]bool{}
	var due <-chan time.Time
	for {
		select {
		case miss := <-misses:
			k.missReports.Add(1)
			if v.Steers(place, miss.Hash) && !hasEntry(have, miss.Hash) {
				fresh[miss.Hash] = true
				if due == nil {
					due = time.After(pause)
				}
			}
			continue
		case <-due:
		case <-v.outdated:
		case <-ctx.Done():
		}
		return fresh
	}
}

// cut reports whether a node is out of reach for want of its switch. XDP goes on
// forwarding without its agent; a switch with routes from here (BMv2) does not.
func (r *rollout) cut(m *member, step time.Duration, health Health) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	k := r.links[m.Name]
	if len(m.Switch.Routes) == 0 || m.NoSwitch || k.rules > 0 {
		return false
	}
	if k.client == nil {
		k.away += step
	}
	return m.Cut || k.seen && k.away >= health.Timeout || k.away >= health.Grace
}

// lag says why the switch lacks a version of the view.
func (k switchProgress) lag(version uint64) string {
	switch {
	case k.none, k.rules == version && k.content == version:
		return ""
	case k.client == nil:
		return cmp.Or(k.fault, "connecting")
	}
	return status.Updating
}
