package controlplane

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"sync"
	"time"

	"huecache/internal/control/state"
)

// leader is a controller for one term. Each part has its own state and locks, and
// calls only those listed after it.
type leader struct {
	*term
	planner  *planner    // when to plan, and the plan
	demand   *demand     // what the caches have been asked for
	members  *membership // which nodes are up
	resolver *resolver   // the addresses of the sites to intercept
	purges   *purges     // the network's log of them
	rollout  *rollout    // what each switch and cache should have, and has
}

// term is what the parts of a leader share.
type term struct {
	ctx     context.Context
	store   *state.Term
	usage   *usageLedger // what the caches have served
	options Options
	log     *slog.Logger
	workers sync.WaitGroup
	// These have room for one signal.
	wakePlanner, wakeSaver, wakeResolver, wakeSharer chan struct{}
}

// lead runs one term.
func (c *Controller) lead(parent context.Context, store *state.Term) error {
	ctx, cancel := context.WithCancel(parent)
	defer cancel()
	l, err := c.startLeader(ctx, store)
	if err != nil {
		return err
	}
	c.log.Info("leading", "term", store.Number)
	select {
	case <-ctx.Done():
	case <-store.Lost:
	}
	c.reload.Lock()
	c.leader.Store(nil)
	cancel()
	c.reload.Unlock()
	l.workers.Wait()
	if parent.Err() == nil {
		return store.Err()
	}
	last, stop := context.WithTimeout(context.WithoutCancel(ctx), lastSave)
	defer stop()
	if err := errors.Join(l.saveRoster(last), l.saveDemand(last), l.purges.save(last), l.usage.save(last)); err != nil {
		c.log.Error("the latest demand is lost", "error", err)
	}
	return nil
}

// startLeader restores the state. Nothing is written to a switch before it is known.
func (c *Controller) startLeader(ctx context.Context, store *state.Term) (*leader, error) {
	saved, err := load(ctx, store)
	if err != nil {
		return nil, err
	}
	served, err := loadUsage(ctx, store)
	if err != nil {
		return nil, err
	}
	t := &term{ctx: ctx, store: store, usage: served, options: c.options, log: c.log}
	for _, wake := range []*chan struct{}{&t.wakePlanner, &t.wakeSaver, &t.wakeResolver, &t.wakeSharer} {
		*wake = make(chan struct{}, 1)
	}
	if saved.roster.PeerKey == nil {
		saved.roster.PeerKey = []byte(rand.Text())
		signal(t.wakeSaver)
	}
	c.reload.Lock()
	defer c.reload.Unlock()
	n, now := c.network.Load(), time.Now()
	l := &leader{term: t, rollout: newRollout(t, saved.roster), demand: newDemand(t, n, &saved.demand)}
	l.members = newMembership(l.rollout, n, saved.roster)
	l.purges = newPurges(t, saved.purges)
	l.resolver = &resolver{term: t, rollout: l.rollout}
	l.resolver.sites.Store(&saved.roster.Sites)
	l.planner = &planner{term: t, demand: l.demand, members: l.members, rollout: l.rollout}
	l.planner.schedule.Began, l.demand.planNow = now, l.planner.planNow
	p := n.inForce(saved.placement.lapsed(now))
	l.planner.show(n, p, p.compiler(n))
	for _, work := range []func(){l.members.watch, l.planner.run, l.keepSaving, l.resolver.run, l.demand.keepSharing} {
		t.workers.Go(work)
	}
	t.workers.Go(l.purges.keepSaving)
	t.workers.Go(func() { t.usage.keepSaving(ctx, t.log) })
	t.workers.Go(func() { l.rollout.locator.followViews(ctx) })
	c.leader.Store(l)
	return l, nil
}

// reconfigure moves to a configuration that has been checked.
func (l *leader) reconfigure(n *network) {
	l.planner.reconfigure(n)
	signal(l.wakeResolver)
	signal(l.wakeSharer)
	signal(l.wakePlanner)
}
