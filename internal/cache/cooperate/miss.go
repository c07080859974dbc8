package cooperate

import (
	"huecache/internal/address"
	"huecache/internal/cache/peers"
	"huecache/internal/directory"
	"huecache/internal/policy/worth"
)

// miss is one fetch's dealings with the home of its object. It belongs to one goroutine.
type miss struct {
	lookups *lookups
	key     directory.Key
	name    address.Name
	// The request has gone ahead of these lookups: to the node that the plan names, or to a
	// located title's keeper. Each is nil once it has been awaited.
	besidePlan, besideKeeper *lookup
}

// Begin starts the fetch of the object that is stored under a key. It returns nil
// if the node keeps no directory.
func (c *Cooperator) Begin(key string, name address.Name) peers.Home {
	d := c.lookups()
	if d == nil {
		return nil
	}
	m := &miss{lookups: d, key: keyOf(key, name), name: name}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.member.Begin(m.key)
	return m
}

// Sources implements peers.Home.
func (m *miss) Sources(need peers.Need, hop peers.Hop) []peers.Hop {
	d := m.lookups
	m.Settle()
	earlier := m.awaitKeeperLookup()
	if earlier != nil && hop.AfterKeeper {
		return m.sourceHops(earlier, false)
	}
	l := directory.Lookup{Key: m.key, Requested: need.Requested, Viewer: need.Viewer, Stale: need.Stale}
	if hop.Again {
		l.Requested, l.Again, l.Tried = false, true, hop.Node
		d.node.counts.detours.Add(1)
	}
	firstTry := !hop.Again && !hop.AfterKeeper

	d.mu.Lock()
	w := d.network.Load()
	var hops []peers.Hop
	if firstTry && !need.Steered {
		hops, l.Planned = m.plannedHops(w)
	}
	keeper := d.member.Keeper(m.key.Title)
	located := firstTry && !l.Stale && keeper != address.AnyNode && d.node.Health.WorthAsking(keeper)
	if located {
		d.member.GoAhead(m.key)
	}
	q := d.ask(l, w.Keeps(m.name))
	d.mu.Unlock()

	switch {
	case located:
		d.node.counts.unawaited.Add(1)
		m.besideKeeper = q
		if !l.Planned {
			hops = keeperHops(w, keeper)
		}
	case l.Planned:
		m.besidePlan = q
	default:
		hops = m.sourceHops(d.await(q), l.Again)
	}
	return hops
}

// keeperHops lead to a located title's keeper, which answers only from its store, and
// then to the sources that the home has named meanwhile.
func keeperHops(w *peers.Network, keeper address.Node) []peers.Hop {
	return []peers.Hop{
		{Kind: peers.CopyHop, Addr: w.HostAddress(keeper), Node: keeper, StoredOnly: true, Sequence: peers.NoSequence},
		{Kind: peers.HomeHop, AfterKeeper: true},
	}
}

// plannedHops reports whether the miss follows the plan. The caller holds the lookups' mu.
func (m *miss) plannedHops(w *peers.Network) (hops []peers.Hop, planned bool) {
	d := m.lookups
	servedByHome := d.member.Home(m.key.Slice).Plain && !w.Keeps(m.name)
	if !servedByHome && !d.member.FollowsPlan(m.key.Title, w.Hot[m.name.Hash], w.WholePlan) {
		return nil, false
	}
	hops = peers.PlanRouter{Usable: d.node.Health.Usable}.PlannedHops(w, m.name)
	if len(hops) == 0 { // the home may know a way round a holder that cannot be reached
		return nil, w.Keeps(m.name)
	}
	return hops, true
}

// sourceHops lists the sources in an answer that this node can reach. Unless the home has been
// asked again already, a last hop leads back to it, in case none of them has the object.
func (m *miss) sourceHops(a *directory.Answer, askedAgain bool) (hops []peers.Hop) {
	w, health := m.lookups.network.Load(), m.lookups.node.Health
	for _, node := range a.Sources {
		if health.WorthAsking(node) {
			hops = append(hops, peers.Hop{
				Kind: peers.CopyHop, Addr: w.HostAddress(node), Node: node,
				StoredOnly: node != a.Fetcher, Sequence: a.Turn,
			})
		}
	}
	if len(a.Sources) > 0 && !askedAgain {
		hops = append(hops, peers.Hop{Kind: peers.HomeHop, Again: true, Node: a.Fetcher})
	}
	return hops
}

// awaitKeeperLookup returns the answer to the lookup beside a keeper's request, once, or nil.
func (m *miss) awaitKeeperLookup() *directory.Answer {
	q := m.besideKeeper
	if q == nil {
		return nil
	}
	m.besideKeeper = nil
	return m.lookups.await(q)
}

// Settle implements peers.Home.
func (m *miss) Settle() {
	if m.besidePlan != nil {
		m.lookups.await(m.besidePlan)
		m.besidePlan = nil
	}
}

// Declines implements peers.Home.
func (m *miss) Declines(size int64) bool {
	if m.besideKeeper != nil && m.besideKeeper.answer.Load() == nil {
		return false // the home has yet to say what the copy is worth
	}
	d := m.lookups
	offered := worth.Copy{Object: m.key.Object, Size: size, Placed: d.network.Load().Keeps(m.name)}
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.member.Declines(offered)
}

// End implements peers.Home.
func (m *miss) End() {
	m.Settle()
	m.awaitKeeperLookup()
	m.lookups.mu.Lock()
	defer m.lookups.mu.Unlock()
	m.lookups.member.End(m.key)
}
