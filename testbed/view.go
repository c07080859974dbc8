//go:build linux

package testbed

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/inputs/workload"
	"huecache/internal/measure/rig"
)

// viewTally adds what only viewers can tell to a tally, under its mu.
type viewTally struct {
	tally
	answers, crossed, steeredHits int64
	byStage                       map[string]int
}

func (t *viewTally) addTo(c *Counts) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// A cache counts a hit as local whoever the viewer is.
	c.LocalHits -= t.steeredHits
	c.RemoteHits += t.steeredHits
	c.SteeredHits, c.RequestsByStage = t.steeredHits, t.byStage
	c.CachesCrossed = float64(t.crossed) / float64(max(t.answers, 1))
}

func (a *audience) segment(v workload.View, number int) rig.Object {
	return rig.NewObject(fmt.Sprintf("title%d-%d", v.Title, number), a.spec.Size)
}

func (a *audience) watchProxied(ctx context.Context, v workload.View, t *viewTally) {
	a.watch(ctx, v, netip.AddrPortFrom(a.nodes[v.Node].cacheAddr, clientPort), "", t, func(address.Node) {})
}

// watchSteered takes the title's address from the viewer's node, as its entry point would give it.
func (a *audience) watchSteered(ctx context.Context, v workload.View, sw *switchReader, t *viewTally) {
	located, _ := a.nodes[v.Node].cache.Locate(urlOf(a.segment(v, 0)))
	content, _ := site.Split(located)
	before, stage := sw.decide(ctx, content), ""
	a.watch(ctx, v, netip.AddrPortFrom(located, 80), directZone.Name(located, originURL), t, func(server address.Node) {
		if stage == "" {
			stage = sw.stageOf(ctx, content, before, server).String()
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.byStage == nil {
			t.byStage = map[string]int{}
		}
		t.byStage[stage]++
	})
}

// watch fetches a view's segments over one connection, and tells which node has answered each.
func (a *audience) watch(
	ctx context.Context, v workload.View, server netip.AddrPort, host string, t *viewTally, answered func(address.Node),
) {
	own := a.nodes[v.Node]
	client := rig.NewClient(a.origin, a.hosts[v.Node].DialContext)
	defer client.HTTP.CloseIdleConnections()
	for number := range v.Segments {
		next := time.Now().Add(workload.SegmentTime)
		r := client.Get(ctx, "http://"+server.String(), a.segment(v, number).Path, "Host: "+host)
		if r.Err != nil {
			t.add(fmt.Errorf("a viewer at %s: GET %s: %w", own.name, r.Path, r.Err))
			continue
		}
		t.add(nil)
		id, _ := strconv.Atoi(r.Header.Get(nodeField))
		answered(address.Node(id))
		status := r.CacheStatus
		caches := 1 + strings.Count(status, ",")
		t.mu.Lock()
		t.answers++
		t.crossed += int64(caches)
		hit := strings.Contains(status, "; hit") || strings.Contains(status, "; collapsed")
		if hit && caches == 1 && host != "" && address.Node(id) != own.id {
			t.steeredHits++
		}
		t.mu.Unlock()
		time.Sleep(time.Until(next))
	}
}

// switchReader reads what one switch decides. Its small tables change only with a plan.
type switchReader struct {
	client *p4rt.Client
	rules  atomic.Pointer[steer.Tables]
}

type switchReaders []*switchReader

func (n *network) readSwitches(ctx context.Context) (readers switchReaders, _ error) {
	for _, at := range n.nodes {
		client, err := n.dialSwitch(ctx, at)
		if err != nil {
			return nil, err
		}
		n.lab.Defer(func() { client.Close() })
		readers = append(readers, &switchReader{client: client})
	}
	return readers, readers.refresh(ctx)
}

func (readers switchReaders) refresh(ctx context.Context) (err error) {
	for _, r := range readers {
		rules, failure := r.client.Rules(ctx)
		if failure == nil {
			r.rules.Store(rules)
		}
		err = errors.Join(err, failure)
	}
	return err
}

// decide returns no node if the switch cannot be read.
func (r *switchReader) decide(ctx context.Context, content address.Content) steer.Decision {
	tables := *r.rules.Load()
	action, found, err := r.client.Get(ctx, steer.Key{Table: steer.ContentTable, Hash: content.Hash})
	if err != nil {
		return steer.Decision{}
	}
	if found {
		tables.Content = []steer.ContentEntry{steer.NewContentEntry(content.Hash, action.Node)}
	}
	return tables.Decide(content)
}

// stageOf returns the stage that has sent a connection to a server, given what the switch decided just
// before it opened. Where that has changed since, and the small tables lead elsewhere, it was an entry.
func (r *switchReader) stageOf(
	ctx context.Context, content address.Content, before steer.Decision, server address.Node,
) steer.Counter {
	if before.Node == server {
		return before.Stage
	}
	if rules, err := r.client.Rules(ctx); err == nil && rules.Decide(content).Node == server {
		return rules.Decide(content).Stage
	}
	return steer.Content
}
