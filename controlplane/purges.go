package controlplane

import (
	"context"
	"encoding/json"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
	"huecache/internal/protocol/purgelog"
)

// The whole log is saved at once: soon after an operator's purge, and seldom for
// invalidations, which clients can cause at any rate.
const savePurgesPause, saveInvalidationsEvery = time.Second, time.Minute

// purges is the controller's copy of the purge log. It is a way round a broken path,
// and it tells a node that returns what it has missed while others are down.
type purges struct {
	*term
	log    purgelog.Log
	urgent chan struct{}
	// changes counts the calls that have brought entries. Every directive carries it.
	changes atomic.Uint64
	saved   purgelog.Vector // belongs to keepSaving while that runs

	mu sync.Mutex
	// has is what each node had when it last called in this term.
	has map[address.Node]purgelog.Vector
	// current starts false in each term: purges go on without a controller.
	current bool
}

func newPurges(t *term, saved []purgelog.Run) *purges {
	p := &purges{term: t, urgent: make(chan struct{}, 1), has: map[address.Node]purgelog.Vector{}}
	p.log.Merge(saved)
	p.saved = p.log.Have()
	return p
}

// checkCache refuses a caller whose certificate is not that of the node's cache.
func checkCache(ctx context.Context, node string) error {
	if id, ok := pki.Peer(ctx); ok && id != (pki.Identity{Role: pki.Cache, Name: node}) {
		return status.Errorf(codes.PermissionDenied, "%q may not speak for node %.60q", id, node)
	}
	return nil
}

func (a api) SharePurges(ctx context.Context, c *nodeapi.PurgeCall) (*nodeapi.Document, error) {
	if err := checkCache(ctx, c.Node); err != nil {
		return nil, err
	}
	l := a.controller.leader.Load()
	if l == nil {
		return nil, errStandby
	}
	members, _ := l.rollout.current().roster()
	i := slices.IndexFunc(members, func(m nodeinfo.Member) bool { return m.Name == c.Node })
	var call purgelog.Message
	if i < 0 {
		return nil, status.Errorf(codes.NotFound, "the controller has no cache named %.60q", c.Node)
	}
	if err := json.Unmarshal(c.Json, &call); err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	text, err := json.Marshal(l.purges.answer(members, members[i].Node, call))
	return &nodeapi.Document{Json: text}, err
}

func (p *purges) answer(members []nodeinfo.Member, from address.Node, call purgelog.Message) purgelog.Message {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.log.Merge(call.Runs)
	if len(call.Runs) > 0 {
		p.changes.Add(1)
	}
	if purgelog.Urgent(call.Runs) {
		signal(p.urgent)
	}
	reply := p.log.Offer(purgelog.Known(call.Have), call.Keying)
	reply.Keying = purgelog.NoStore
	p.has[from] = purgelog.Known(call.Have)
	if !p.current {
		unheard := func(m nodeinfo.Member) bool { return p.has[m.Node] == nil || !reply.Have.Covers(p.has[m.Node]) }
		p.current = call.Current && reply.Have.Covers(call.Have) || !slices.ContainsFunc(members, unheard)
	}
	reply.Current, reply.Applied = p.current, map[address.Node]uint64{}
	for node, has := range p.has {
		if number := has[call.Author]; number > 0 {
			reply.Applied[node] = number
		}
	}
	return reply
}

func (p *purges) keepSaving() {
	for sleep(p.ctx, savePurgesPause) {
		select {
		case <-p.ctx.Done():
			return
		case <-p.urgent:
		case <-time.After(saveInvalidationsEvery):
		}
		if err := p.save(p.ctx); err != nil && p.ctx.Err() == nil {
			p.term.log.Error("the purge log is not saved", "error", err)
		}
	}
}

func (p *purges) save(ctx context.Context) error {
	have := p.log.Have()
	if p.saved.Covers(have) {
		return nil
	}
	err := p.store.Save(ctx, purgesName, p.log.Since(nil, math.MaxInt))
	if err == nil {
		p.saved = have
	}
	return err
}
