package controlplane

import (
	"context"
	"time"

	"huecache/internal/address"
	"huecache/internal/control/state"
	"huecache/internal/planning"
	"huecache/internal/protocol/purgelog"
)

// The names of the stored values.
const (
	placementName = "placement"
	demandName    = "demand"
	rosterName    = "roster"
	purgesName    = "purges"
)

// lastSave bounds the saving at a stop, well within systemd's stop timeout.
const lastSave = 20 * time.Second

// roster is what a restart needs, beside the placement, to arrive at the tables
// that the switches already have.
type roster struct {
	PeerKey []byte
	Nodes   map[string]condition
	Sites   siteAddresses
}

type savedDemand struct {
	Rules address.Rules // that named the contents
	Table planning.Snapshot
}

type saved struct {
	roster    roster
	demand    savedDemand
	placement *placement
	purges    []purgelog.Run
}

func load(ctx context.Context, store *state.Term) (*saved, error) {
	s := &saved{placement: new(placement)}
	for name, value := range map[string]any{
		rosterName: &s.roster, demandName: &s.demand, placementName: s.placement, purgesName: &s.purges,
	} {
		if _, err := store.Load(ctx, name, value); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// keepSaving saves the roster when it changes, and the demand periodically.
func (l *leader) keepSaving() {
	for demandSaved := time.Now(); ; {
		var err error
		select {
		case <-l.ctx.Done():
			return
		case <-l.wakeSaver:
			err = l.saveRoster(l.ctx)
		case <-time.After(time.Until(demandSaved.Add(l.rollout.current().Demand.Save))):
			err = l.saveDemand(l.ctx)
			if err == nil {
				err = l.saveRoster(l.ctx) // in case its last change failed
			}
			demandSaved = time.Now()
		}
		if err != nil && l.ctx.Err() == nil {
			l.log.Error("the state is not saved", "error", err)
		}
	}
}

func (l *leader) saveRoster(ctx context.Context) error {
	return l.store.Save(ctx, rosterName, roster{l.rollout.peerKey, l.members.conditions(), *l.resolver.sites.Load()})
}

func (l *leader) saveDemand(ctx context.Context) error {
	var saved savedDemand
	l.demand.with(func() { saved = savedDemand{l.demand.network.rules, *l.demand.table.Snapshot(time.Now())} })
	return l.store.Save(ctx, demandName, saved)
}
