package controlplane

import (
	"cmp"
	"context"
	"encoding/json"
	"reflect"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"

	"huecache/internal/control/status"
	"huecache/internal/planning"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
	"huecache/solver"
)

// hottest is how many contents a status lists.
const hottest = 10

// Status returns what `huecache status --json` prints.
func (c *Controller) Status() *Status {
	l := c.leader.Load()
	if l == nil {
		return &status.Status{Time: time.Now()}
	}
	s, v := l.summary()
	s.Day = status.NewDay(l.usage.day(s.Time))
	var records []planning.Record
	l.demand.with(func() { records = l.demand.table.Hottest(hottest) })
	s.Hottest = make([]status.Content, len(records))
	// Where the network has several parts, a content's home is that of its busiest node.
	var questions sync.WaitGroup
	for i, r := range records {
		busiest := slices.MaxFunc(r.Counts, func(a, b planning.Count) int {
			return cmp.Compare(a.Requests, b.Requests)
		})
		questions.Go(func() {
			at := l.locate(l.ctx, v, v.byID[busiest.Node], r.Hash, r.Location())
			s.Hottest[i] = status.Content{Key: r.Key, Size: r.Size, Requests: r.Total(), Location: at}
		})
	}
	questions.Wait()
	for _, node := range v.topology.Nodes {
		place := status.Place{Name: node.Name}
		if p := node.Position; p != nil {
			place.Latitude, place.Longitude = &p.Latitude, &p.Longitude
		}
		s.Places = append(s.Places, place)
	}
	for _, link := range v.graph.Links {
		s.Links = append(s.Links, status.Link{A: link.A, B: link.B, DelayMS: link.Delay})
	}
	return s
}

// summary is the part of the status that is cheap enough for every scrape.
func (l *leader) summary() (*status.Status, *view) {
	s := &status.Status{Leader: true, Term: l.store.Number, Time: time.Now()}
	r, d := l.rollout, l.demand
	s.Control = status.Control{
		Requests: d.requests.Load(), Writes: r.writes.Load(), AssignmentBytes: r.assignmentBytes.Load(),
		MissReports: r.missReports.Load(), MissInstalls: r.missInstalls.Load(),
	}
	s.Control.Share = status.Ratio(s.Control.MissReports, s.Control.Requests)
	d.with(func() {
		s.Control.Placed, s.Control.Unplaced = d.table.Len()
		if d.network.Exchange.Address != "" {
			s.Exchange = new(d.exchange.Exchange)
		}
	})
	if v, when, why := l.planner.due(s.Time); !v.Plan.Manual {
		s.NextPlan, s.NextTrigger = when, string(why)
	}
	v := l.members.describe(s)
	s.Titles = r.describeTitles(v)
	s.Certificates = v.certificates()
	p := v.placement
	s.Site, s.PlanError = v.network.Site.String(), l.planner.lastFailure()
	s.PeriodSeconds = planning.Period(v.Period).Clamp(p.Period).Seconds()
	s.Relocations = p.Relocations
	s.Relocations.Rules = len(p.Rules)
	if !p.Made.IsZero() {
		s.Plan = new(p.Summary)
	}
	s.Totals, s.TotalsSince = l.usage.withTotals(s.Totals)
	s.ProblemList = append([]string{}, s.Problems()...)
	s.HitRatio, s.Healthy = status.HitRatio(s.Totals), len(s.ProblemList) == 0
	s.TransitSaved = max(0, status.Ratio(s.Totals.ClientBytes-s.Totals.OriginBytes, s.Totals.ClientBytes))
	s.CooperationSaved = status.Ratio(s.Totals.SavedBytes, s.Totals.SavedBytes+s.Totals.OriginBytes)
	return s, v
}

// describeTitles returns nil unless some switch steers by titles.
func (r *rollout) describeTitles(v *view) *status.Titles {
	t := &status.Titles{Located: r.locator.table.Len(), Max: v.Titles.Max, Writes: r.titleWrites.Load()}
	anyHome := false
	for _, node := range v.network.Nodes {
		anyHome = anyHome || v.isHome(node.Name)
		t.Waiting += r.progress(node.Name).waiting
	}
	if !anyHome {
		return nil
	}
	return t
}

// describe adds the nodes to a status, and returns the view that they are in.
func (ms *membership) describe(s *status.Status) *view {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	v := ms.rollout.current()
	for _, node := range v.network.Nodes {
		m, place, p := ms.nodes[node.Name], v.byName[node.Name], v.placement
		link := ms.rollout.progress(node.Name)
		row := status.Node{
			Name: m.Name, ID: int(m.ID), State: m.state().String(), Reason: m.reason(),
			Switch: cmp.Or(link.lag(v.version), status.Current), Cache: cmp.Or(m.lag(v.version), status.Current),
			Entries: link.entries, TableSize: link.size, Omitted: link.omitted,
			Placed: v.Held(place), HitRatio: status.HitRatio(m.stats), Stats: m.stats, Problems: m.problems(),
		}
		if p.Plan.ColorTables != nil && p.Plan.Colors[place] != solver.None {
			row.Color = new(p.Plan.Colors[place])
		}
		row.HomeShare, row.Directory = v.HomeShare(place), m.Can.Directory
		s.Nodes = append(s.Nodes, row)
		addStats(&s.Totals, m.stats)
	}
	ms.describePaths(s, v)
	ms.describeRules(s, v)
	return v
}

// addStats adds each field of s to total.
func addStats(total *nodeinfo.Stats, s nodeinfo.Stats) {
	sum, part := reflect.ValueOf(total).Elem(), reflect.ValueOf(s)
	for i := range sum.NumField() {
		if field := sum.Field(i); field.CanInt() {
			field.SetInt(field.Int() + part.Field(i).Int())
		}
	}
}

func (a api) Status(ctx context.Context, _ *nodeapi.StatusRequest) (*nodeapi.Document, error) {
	return a.answer(ctx, func(*leader) (any, error) { return a.controller.Status(), nil })
}

// answer serves an operator's call. A cache's certificate is not enough: what
// subscribers ask for at other nodes is none of its business.
func (a api) answer(ctx context.Context, f func(*leader) (any, error)) (*nodeapi.Document, error) {
	if id, ok := pki.Peer(ctx); ok && id.Role != pki.Admin {
		return nil, grpcstatus.Errorf(codes.PermissionDenied, "%q may not ask this; use an admin-NAME.pem", id)
	}
	l := a.controller.leader.Load()
	if l == nil {
		return nil, errStandby
	}
	result, err := f(l)
	if err != nil {
		return nil, grpcstatus.Error(codes.FailedPrecondition, err.Error())
	}
	text, err := json.Marshal(result)
	return &nodeapi.Document{Json: text}, err
}
