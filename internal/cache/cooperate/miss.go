package cooperate

import (
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/peers"
	"huecache/internal/directory"
	"huecache/internal/policy/worth"
)

// miss is one fetch's dealings with the home of its object. It belongs to one goroutine.
type miss struct {
	*session
	key  directory.Key
	name address.Name
	// learn, if set, waits for the answer to a lookup that the request did not wait for.
	learn func() *directory.Answer
	// answered gets the answer to the lookup that went out beside the request to a keeper.
	answered chan *directory.Answer
}

// Begin starts the fetch of the object that is stored under a key. It returns nil
// if the node keeps no directory.
func (c *Cooperator) Begin(key string, name address.Name) peers.Home {
	s := c.current.Load()
	if s == nil {
		return nil
	}
	m := &miss{session: s, key: keyOf(key, name), name: name}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.member.Begin(m.key)
	return m
}

func (m *miss) Sources(need peers.Need, hop peers.Hop) []peers.Hop {
	m.Settle()
	l := directory.Lookup{Key: m.key, Requested: need.Requested, Viewer: need.Viewer, Stale: need.Stale}
	if answer := m.awaitAnswer(); answer != nil && hop.AfterKeeper {
		return m.hops(l, answer)
	}
	if hop.Again {
		l.Requested, l.Again, l.Tried = false, true, hop.Node
		m.detours.Add(1)
	}
	m.mu.Lock()
	var hops []peers.Hop
	if !need.Steered && !l.Again && !hop.AfterKeeper {
		hops, l.Planned = m.plannedHops()
	}
	keeper := m.member.Keeper(m.key.Title)
	located := !l.Again && !l.Stale && !hop.AfterKeeper && m.reaches(keeper)
	if located {
		m.member.GoAhead(m.key)
	}
	if located && !l.Planned {
		hops = m.keeperHops(keeper)
	}
	learn := m.ask(l)
	m.mu.Unlock()
	switch {
	case located:
		m.unawaited.Add(1)
		answered := make(chan *directory.Answer, 1)
		m.answered = answered
		go func() { answered <- learn() }()
	case l.Planned:
		m.learn = learn
	default:
		hops = m.hops(l, learn())
	}
	return hops
}

// keeperHops lead to a located title's keeper, which answers only from its store, and
// then to the sources that the home has named meanwhile. The caller holds mu.
func (m *miss) keeperHops(keeper address.Node) []peers.Hop {
	return []peers.Hop{
		{Kind: peers.CopyHop, Addr: m.network.HostAddress(keeper), Node: keeper, StoredOnly: true},
		{Kind: peers.HomeHop, AfterKeeper: true},
	}
}

// plannedHops reports whether the miss follows the plan. The caller holds mu.
func (m *miss) plannedHops() (hops []peers.Hop, planned bool) {
	w := m.network
	servedByHome := m.member.Home(m.key.Slice).Plain && !w.Keeps(m.name)
	if !servedByHome && !m.member.FollowsPlan(m.key.Title, w.Hot[m.name.Hash], w.WholePlan) {
		return nil, false
	}
	hops = peers.PlanRouter{Usable: m.usable}.PlannedHops(w, m.name)
	if len(hops) == 0 { // the home may know a way round a holder that cannot be reached
		return nil, w.Keeps(m.name)
	}
	return hops, true
}

// reaches reports whether a request to a source is worth sending. The caller holds mu.
func (s *session) reaches(node address.Node) bool {
	link := s.links[node]
	return link != nil && (link.starting() || !link.failing() && s.Broken(node) == nil)
}

// awaitAnswer returns the answer to the lookup beside a keeper's request, once, or nil.
func (m *miss) awaitAnswer() *directory.Answer {
	answered := m.answered
	if answered == nil {
		return nil
	}
	m.answered = nil
	return <-answered
}

// hops leaves out the sources that this node cannot reach.
func (m *miss) hops(l directory.Lookup, a *directory.Answer) (hops []peers.Hop) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, node := range a.Sources {
		if m.reaches(node) {
			hops = append(hops, peers.Hop{
				Kind: peers.CopyHop, Addr: m.network.HostAddress(node), Node: node,
				StoredOnly: node != a.Fetcher, Turn: a.Turn, Sequence: a.Turn,
			})
		}
	}
	if len(a.Sources) > 0 && !l.Again {
		hops = append(hops, peers.Hop{Kind: peers.HomeHop, Again: true, Node: a.Fetcher})
	}
	return hops
}

// ask sends a lookup, and returns the function that waits for its answer. The
// caller holds mu, and calls that function without it.
func (m *miss) ask(l directory.Lookup) (learn func() *directory.Answer) {
	m.lookups.Add(1)
	var link *link
	if home := m.member.Home(l.Slice).ID; m.isPeer(home) {
		link = m.links[home]
		link.awaitConnection()
	}
	var pending *lookup
	var deadline time.Time
	placed := m.network.Keeps(m.name)
	if link != nil && link.failing() {
		l.Held = m.member.Copies.Has(l.Object)
	} else if home, message := m.member.Ask(&l, placed); home != address.AnyNode {
		pending = m.links[home].lookUp(&message)
		if m.member.Awaits(l.Slice) {
			deadline = m.links[home].awaitedUntil(pending)
		}
	}
	return func() *directory.Answer {
		var answer *directory.Answer
		if pending != nil && wait(pending.done, deadline) {
			answer = pending.answer
		}
		if answer == nil && link != nil {
			m.failures.Add(1)
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.member.Learn(l, answer)
	}
}

func wait(done <-chan struct{}, deadline time.Time) bool {
	timer := time.NewTimer(time.Until(deadline))
	defer timer.Stop()
	select {
	case <-done:
	case <-timer.C:
	}
	select {
	case <-done:
		return true
	default:
		return false
	}
}

func (m *miss) Settle() {
	if learn := m.learn; learn != nil {
		m.learn = nil
		learn()
	}
}

func (m *miss) Declines(size int64) bool {
	if m.answered != nil && len(m.answered) == 0 {
		return false // the home has yet to say what the copy is worth
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.member.Declines(worth.Copy{Object: m.key.Object, Size: size, Placed: m.network.Keeps(m.name)})
}

func (m *miss) End() {
	m.Settle()
	m.awaitAnswer()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.member.End(m.key)
}
