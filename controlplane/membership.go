package controlplane

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"huecache/internal/control/compile"
	"huecache/internal/control/status"
	"huecache/internal/protocol/nodeinfo"
)

// membership knows which nodes are up, and tells the rollout of each change.
type membership struct {
	*term
	rollout *rollout

	mu    sync.Mutex
	nodes map[string]*member
}

// member is the live record of a node: SCCN's switch information table.
type member struct {
	*Node
	condition

	session  *session // nil while the cache is not attached
	seen     bool     // the cache has attached in this term
	presumed bool     // it was taken for alive without any record
	// starting is set for a presumed cache until its switch has tables, and it and the others know that.
	starting bool
	silence  time.Duration
	stats    nodeinfo.Stats
	// health is the JSON of a nodeinfo.Health. It names every peer, so it is read only when it is asked for.
	health []byte
}

// measured returns what the cache has last reported of its paths and rules.
func (m *member) measured() (h nodeinfo.Health) {
	_ = json.Unmarshal(m.health, &h) // what cannot be read shows as unknown
	return h
}

// condition is what is remembered of a node across terms.
type condition struct {
	Alive, Leaving bool
	Fault          string
	// Cut is set while a switch that forwards only while it runs is away.
	Cut bool
	// Size is the capacity that the cache reports.
	Size int64
	Can  compile.Abilities
	// Plain is as in nodeinfo.Member. A cache that has never reported is taken not to be.
	Plain bool
	// NoSwitch is set while the node has no switch, and until one that it has gained has its tables.
	NoSwitch bool
	// Programmed says that its switch has had tables, in this term or an earlier one.
	Programmed bool
	// Listener is where the cache listens for its peers.
	Listener peerListener
}

// newMembership takes each node to be as it last was. With no record at all it is
// taken for alive: the opposite would break its connections.
func newMembership(r *rollout, n *network, saved roster) *membership {
	ms := &membership{term: r.term, rollout: r, nodes: map[string]*member{}}
	for _, node := range n.Nodes {
		m := &member{condition: saved.Nodes[node.Name], presumed: saved.Nodes == nil}
		m.Alive = m.Alive || m.presumed
		m.starting = m.presumed
		ms.nodes[node.Name] = m
	}
	return ms
}

func (m *member) state() compile.State {
	switch {
	case m.NoCache || !m.Alive || m.Fault != "" || m.Cut:
		return compile.Down
	case m.Drain || m.Leaving:
		return compile.Draining
	}
	return compile.Up
}

func (m *member) awaitsSwitch() bool { return m.hasSwitch() && !m.Programmed }

// reason says why a member is not up.
func (m *member) reason() string {
	switch {
	case m.NoCache:
		return status.NoCache
	case !m.Alive && m.session == nil:
		return "its cache is not attached"
	case !m.Alive && m.session.applied == 0:
		return "its cache has no assignment yet"
	case !m.Alive:
		return "its cache is silent"
	case m.Cut:
		return "its switch is away"
	case m.Fault != "":
		return m.Fault
	case m.Drain:
		return "the configuration drains it"
	case m.Leaving:
		return "its cache is stopping"
	}
	return ""
}

// room is what a plan may fill, in bytes.
func (m *member) room() float64 {
	if m.state() != compile.Up {
		return 0
	}
	limit := int64(m.Capacity)
	return float64(min(cmp.Or(limit, m.Size), cmp.Or(m.Size, limit)))
}

// capacities returns the latest view, and what a plan may fill at each of its places.
func (ms *membership) capacities() (*view, []float64) {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	v := ms.rollout.current()
	capacities := make([]float64, len(v.nodes))
	for name, m := range ms.nodes {
		capacities[v.byName[name]] = m.room()
	}
	return v, v.planSettings().Room(capacities)
}

func (ms *membership) conditions() map[string]condition {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	conditions := map[string]condition{}
	for name, m := range ms.nodes {
		conditions[name] = m.condition
	}
	return conditions
}

// update changes a member's condition, and publishes any effect. The caller
// holds mu.
func (ms *membership) update(m *member, next condition) {
	// Sessions end when the term does, which says nothing about their nodes.
	if m.condition == next || ms.ctx.Err() != nil || ms.nodes[m.Name] != m {
		return
	}
	before := m.describe()
	m.condition = next
	signal(ms.wakeSaver)
	signal(ms.wakePlanner)
	if m.state() != before.State {
		ms.log.Info("node is "+m.state().String(), "node", m.Name, "reason", m.reason())
	}
	if m.describe() != before {
		ms.rollout.publish(ms.setStates)
	}
}

// nodeState is what a view depends on of a member.
type nodeState struct {
	State                  compile.State
	Capacity               int64 // of the whole cache
	Unproven, Plain        bool
	NoSwitch, AwaitsSwitch bool
	Listener               peerListener
	compile.Abilities
}

func (m *member) describe() nodeState {
	return nodeState{
		State: m.state(), Capacity: cmp.Or(m.Size, int64(m.Capacity)), Unproven: m.presumed && !m.seen,
		Plain: m.Plain, NoSwitch: m.NoSwitch, AwaitsSwitch: m.awaitsSwitch(),
		Listener: m.Listener, Abilities: m.Can,
	}
}

// setStates lets the presumed caches be homes only until a real one attaches.
func (ms *membership) setStates(v *view) {
	v.states = make(map[string]nodeState, len(ms.nodes))
	anySeen := slices.ContainsFunc(slices.Collect(maps.Values(ms.nodes)), func(m *member) bool { return m.seen })
	for name, m := range ms.nodes {
		s := m.describe()
		s.Unproven = s.Unproven && anySeen
		v.states[name] = s
	}
}

var errRemoved = errors.New("the node has left the configuration")

// admit makes the members those of a configuration. It publishes both in one view,
// with a change of the caller's.
func (ms *membership) admit(n *network, change func(*view)) {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	for name := range ms.nodes {
		if _, ok := n.place(name); !ok {
			ms.log.Info("node left", "node", name)
			delete(ms.nodes, name)
		}
	}
	for i, node := range n.Nodes {
		if ms.nodes[node.Name] == nil {
			ms.log.Info("node joined", "node", node.Name)
			ms.nodes[node.Name] = &member{}
		}
		m := ms.nodes[node.Name]
		m.Node = &n.Nodes[i]
		if !node.hasSwitch() {
			m.NoSwitch, m.Programmed = true, false
		}
	}
	ms.rollout.publish(func(v *view) {
		v.network = n
		ms.setStates(v)
		change(v)
	})
}

// checkEvery is how often health is judged.
const checkEvery = 100 * time.Millisecond

// watch adds up silence in steps rather than reading the clock, so a
// controller that was itself stalled declares nobody dead.
func (ms *membership) watch() {
	for {
		health := ms.rollout.current().Health
		step := min(checkEvery, health.Timeout/heartbeatsPerTimeout)
		if !sleep(ms.ctx, step) {
			return
		}
		ms.mu.Lock()
		for _, m := range ms.nodes {
			next, timeout := m.condition, health.Timeout
			if !m.seen {
				timeout = health.Grace
			}
			if m.session == nil || !m.session.counting {
				m.silence += step
			}
			next.Alive = next.Alive && m.silence < timeout
			next.Cut = ms.rollout.cut(m, step, health)
			next.Programmed = m.hasSwitch() && (next.Programmed || ms.rollout.progress(m.Name).rules > 0)
			next.NoSwitch = next.NoSwitch && !next.Programmed
			ms.update(m, next)
		}
		ms.noteStarted()
		ms.mu.Unlock()
	}
}

// noteStarted ends the start of each cache that has the latest view, once no other is still
// on its way there. Before that, the caches disagree about the homes. The caller holds mu.
func (ms *membership) noteStarted() {
	version := ms.rollout.current().version
	for _, m := range ms.nodes {
		if m.Alive && m.lag(version) == status.Updating {
			return
		}
	}
	for _, m := range ms.nodes {
		m.starting = m.starting && (m.lag(version) != "" || m.awaitsSwitch())
	}
}

// behind names the first switch or cache that lacks the latest view.
func (ms *membership) behind() error {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	v := ms.rollout.current()
	for _, node := range v.network.Nodes {
		m := ms.nodes[node.Name]
		if problem := ms.rollout.progress(m.Name).lag(v.version); problem != "" {
			return fmt.Errorf("switch %q: %s", m.Name, problem)
		}
		if m.Cut || m.awaitsSwitch() {
			return fmt.Errorf("switch %q: it has just come up", m.Name)
		}
		problem := m.lag(v.version)
		reporting := m.session != nil && m.silence < v.Health.Timeout
		expected := !m.NoCache && (m.Alive || !m.seen || reporting)
		if problem != "" && expected {
			return fmt.Errorf("cache %q: %s", m.Name, problem)
		}
	}
	return nil
}

// lag says why the cache lacks a version of the view.
func (m *member) lag(version uint64) string {
	s := m.session
	switch {
	case s == nil:
		return "not attached"
	case *s.sent.Load() == sent{version, s.applied}:
		return ""
	case s.refused != "":
		return "refused its assignment: " + s.refused
	}
	return status.Updating
}
