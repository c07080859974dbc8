package cooperate

import (
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/peers"
	"huecache/internal/directory"
	"huecache/internal/policy/worth"
)

// keeperLead is how long a keeper's response waits for the home's answer, which says whether
// to keep a copy. Without the answer the body must be buffered, and cannot be relayed.
const keeperLead = time.Millisecond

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

// Sources sends a lookup, and returns the hops for the steps that package directory gives the miss.
func (m *miss) Sources(need peers.Need, hop peers.Hop) []peers.Hop {
	d := m.lookups
	m.awaitPlanLookup()
	l := directory.Lookup{Key: m.key, Requested: need.Requested, Viewer: need.Viewer, Stale: need.Stale}
	earlier := m.awaitKeeperLookup()
	if earlier != nil && hop.AfterKeeper {
		return m.hops(earlier.Steps(l))
	}
	if hop.Again {
		l = l.Repeated(hop.Node)
		d.node.counts.detours.Add(1)
	}

	d.mu.Lock()
	w := d.network.Load()
	var hops []peers.Hop
	if !need.Steered && !hop.Again && !hop.AfterKeeper {
		hops, l.Planned = m.plannedHops(w)
	}
	steps, located := d.member.FirstSteps(l, func(keeper address.Node) bool {
		return !hop.AfterKeeper && d.node.Health.WorthAsking(keeper)
	})
	q := d.ask(l, w.Keeps(m.name))
	d.mu.Unlock()

	switch {
	case steps[0].Kind == directory.AwaitHome:
		return m.hops(d.await(q).Steps(l))
	case located:
		d.node.counts.unawaited.Add(1)
		m.besideKeeper = q
	default:
		m.besidePlan = q
	}
	if steps[0].Kind == directory.AskKeeper {
		return m.hops(steps)
	}
	return hops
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

// hops turns steps into hops, and leaves out the sources that this node cannot reach.
func (m *miss) hops(steps []directory.Step) (hops []peers.Hop) {
	w := m.lookups.network.Load()
	for _, step := range steps {
		switch {
		case step.Kind == directory.AwaitHome:
			hops = append(hops, peers.Hop{Kind: peers.HomeHop, AfterKeeper: true})
		case step.Kind == directory.AskHomeAgain:
			hops = append(hops, peers.Hop{Kind: peers.HomeHop, Again: true, Node: step.Node})
		case step.Kind == directory.AskKeeper || m.lookups.node.Health.WorthAsking(step.Node):
			hops = append(hops, peers.Hop{
				Kind: peers.CopyHop, Addr: w.HostAddress(step.Node), Node: step.Node,
				StoredOnly: step.StoredOnly, Sequence: step.Sequence,
			})
		}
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

func (m *miss) awaitPlanLookup() {
	if m.besidePlan != nil {
		m.lookups.await(m.besidePlan)
		m.besidePlan = nil
	}
}

// Settle implements peers.Home.
func (m *miss) Settle() {
	m.awaitPlanLookup()
	if q := m.besideKeeper; q != nil && q.answer.Load() == nil {
		wait(q.done, time.Now().Add(keeperLead))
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
	m.awaitPlanLookup()
	m.awaitKeeperLookup()
	m.lookups.mu.Lock()
	defer m.lookups.mu.Unlock()
	m.lookups.member.End(m.key)
}
