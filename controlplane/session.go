package controlplane

import (
	"context"
	"encoding/json"
	"errors"
	"net/netip"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"huecache/internal/address"
	"huecache/internal/control/compile"
	"huecache/internal/inputs/input"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
)

const (
	heartbeatsPerTimeout = 6
	maxMessage           = 300 // characters kept of a node's own words
)

// session is one attachment of a cache. The membership's mu guards it.
type session struct {
	end context.CancelCauseFunc
	// sent is the rollout's, and applied the digest of the assignment in force.
	sent    atomic.Pointer[sent]
	applied uint64
	refused string
	// from and to are the addresses of its connection: the cache's, and the controller's.
	from, to netip.Addr
	// counting is set while its reports wait for the demand table, when their
	// absence is the controller's doing.
	counting bool

	directives chan *nodeapi.Directive
	asked      uint64                 // questions so far
	waiting    map[uint64]chan []byte // for answers, by question

	// stats and health are the last that it has reported. They belong to the goroutine that reads its reports.
	stats  nodeinfo.Stats
	health []byte
}

// api serves cache nodes and operators.
type api struct {
	nodeapi.UnimplementedControllerServer
	controller *Controller
}

var errStandby = status.Error(codes.Unavailable, "this controller is on standby; another leads")

func (a api) Attach(stream nodeapi.Controller_AttachServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	if id, ok := pki.Peer(stream.Context()); ok && id != (pki.Identity{Role: pki.Cache, Name: first.Node}) {
		return status.Errorf(codes.PermissionDenied, "%q may not report as node %q", id, first.Node)
	}
	l := a.controller.leader.Load()
	if l == nil {
		return errStandby
	}
	ctx, end := context.WithCancelCause(l.ctx)
	defer end(nil)
	s := &session{end: end, directives: make(chan *nodeapi.Directive), waiting: map[uint64]chan []byte{}}
	s.sent.Store(new(sent))
	s.from, s.to = connectionEnds(stream.Context())
	m, err := l.members.attach(first.Node, s)
	if err != nil {
		return err
	}
	defer l.members.detach(m, s)
	l.members.hear(m, s, first, l.demand.count)

	// The goroutines that block on the stream are released by returning.
	go func() { end(l.send(ctx, stream, s.directives)) }()
	go func() { end(l.rollout.assign(ctx, first, s)) }()
	go func() {
		for {
			r, err := stream.Recv()
			if err == nil && r.Node != first.Node {
				err = status.Errorf(codes.PermissionDenied, "the session of %q may not report as %q",
					first.Node, r.Node)
			}
			if err != nil {
				end(err)
				return
			}
			l.members.hear(m, s, r, l.demand.count)
		}
	}()
	<-ctx.Done()
	if l.ctx.Err() != nil {
		return status.Error(codes.Unavailable, "this controller has stopped leading")
	}
	return context.Cause(ctx)
}

func (ms *membership) attach(name string, s *session) (*member, error) {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	m := ms.nodes[name]
	if m == nil || m.NoCache {
		return nil, status.Errorf(codes.NotFound,
			"the controller has no cache named %.60q; add it to the configuration and reload, or correct --name", name)
	}
	if m.session != nil {
		ms.log.Warn("a cache attached in place of another session; if this repeats, two caches have one name",
			"node", name)
		m.session.end(errors.New("another cache attached under this name"))
	}
	unproven := m.describe().Unproven
	m.session, m.seen = s, true
	if unproven {
		ms.rollout.publish(ms.setStates)
	}
	return m, nil
}

// detach leaves it to silence to show a death, unless the cache said that it was
// stopping: every node hangs up on a controller that has stalled, and calls again.
func (ms *membership) detach(m *member, s *session) {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	if m.session == s {
		m.session = nil
		next := m.condition
		next.Alive = next.Alive && !next.Leaving
		ms.update(m, next)
	}
}

// hear takes a report, and gives its demand to count.
func (ms *membership) hear(m *member, s *session, r *nodeapi.Report, count func(address.Node, []*nodeapi.Demand)) {
	if !r.SameStats {
		s.stats = nodeinfo.Stats{}
		_ = json.Unmarshal(r.Stats, &s.stats) // counters that cannot be read show as zero
	}
	if !r.SameHealth {
		s.health = r.Health
	}
	stats, links := s.stats, len(s.health) > 0
	counted := usageReport(r.Started, stats, r.Traffic)
	ms.mu.Lock()
	if m.session != s {
		ms.mu.Unlock()
		return
	}
	id := m.ID
	ms.usage.add(m.Name, counted)
	m.silence, m.stats, m.health = 0, stats, s.health
	s.applied, s.refused, s.counting = r.Applied, quote(r.Refused), true
	fault := quote(r.Fault)
	if !m.hasSwitch() && r.Protocol < nodeinfo.OffSiteProtocol {
		fault = "its cache is of a release that needs a switch; upgrade it"
	}
	// A cache listens for its peers only once it has an assignment.
	ms.update(m, condition{
		Alive: m.Alive || r.Applied != 0, Leaving: r.Leaving, Fault: fault, Cut: m.Cut,
		NoSwitch: m.NoSwitch, Programmed: m.Programmed, Listener: listenerOf(r.PeerListen, s.from),
		Size: max(0, stats.Capacity), Plain: !links,
		Can: compile.Abilities{
			Directory: r.Directory, Links: links, PlacedOnly: r.PlacedOnly, Titles: r.Titles, Direct: r.Direct,
		},
	})
	for _, answer := range r.Answers {
		if waiter, ok := s.waiting[answer.Id]; ok {
			delete(s.waiting, answer.Id)
			waiter <- answer.Json
		}
	}
	ms.mu.Unlock()

	count(id, r.Demand)
	ms.mu.Lock()
	s.counting = false
	ms.mu.Unlock()
}

// quote makes a node's words safe to log and print.
func quote(text string) string {
	runes := []rune(text)
	return input.Printable(string(runes[:min(len(runes), maxMessage)]))
}
