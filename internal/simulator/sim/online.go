package sim

import (
	"cmp"
	"math"
	"time"

	"huecache/internal/address"
	"huecache/internal/directory"
	"huecache/internal/planning"
	"huecache/internal/policy/evict"
	"huecache/internal/policy/worth"
	"huecache/solver"
)

// online is a network under auto. Each node is a directory.Member, as in a live
// cache, and knows only what messages have told it. A message waits for as long as
// it would live, but takes no time on the way.
type online struct {
	*run
	planner *planner
	members []*directory.Member // by node
	tick    time.Duration       // at which the nodes next send what is due
	encoded []byte
	// located is what the homes have told the controller. Switches and caches have it at once.
	located map[address.Hash]directory.Location
}

// Online reports whether homes find the copies. The plan alone does where it is
// given, where nothing else may be kept, or where the caches have another policy.
func (s *Settings) Online() bool {
	return s.Strategy == Strategy(solver.Auto) && s.Plan == nil && !s.PlacedOnly && s.Exchange == nil &&
		cmp.Or(s.Cache.Policy, evict.Placed) == evict.Placed
}

func idOf(node int) address.Node { return address.Node(node + 1) }

func nodeOf(id address.Node) int { return int(id) - 1 }

func newOnline(r *run) *online {
	o := &online{run: r, planner: r.planners[0], located: map[address.Hash]directory.Location{}}
	peers := make([]directory.Peer, len(r.network.Nodes))
	for node := range peers {
		peers[node] = directory.Peer{ID: idOf(node), Capacity: r.capacity(node)}
	}
	for node, network := range planning.Networks(o.planner.problem(nil), r.OriginDelay, peers) {
		// Sizes may be in any unit here, so the directory's bytes cannot follow from them.
		config := directory.Config{Self: idOf(node), Capacity: peers[node].Capacity, Memory: math.MaxInt64}
		if o.planner.settings.PlansHotSet() {
			config.Located = o.locate
			config.Server = func(title address.Hash) address.Node {
				location := o.located[title]
				return o.members[node].Vantage().Server(&location)
			}
		}
		m := directory.NewMember(config, network)
		for _, p := range network.Peers {
			m.Open(p.ID, true)
		}
		o.members = append(o.members, m)
	}
	return o
}

// advance lets the nodes send what has become due.
func (o *online) advance(now time.Duration) {
	if now < o.tick {
		return
	}
	o.tick = now + directory.Tick
	for node, m := range o.members {
		m.Due(now, func(to address.Node, message directory.Message) { o.send(node, nodeOf(to), message) })
	}
	for _, m := range o.members {
		m.Review()
	}
}

func (o *online) send(from, to int, message directory.Message) (reply directory.Message) {
	o.encoded = message.Append(o.encoded[:0])
	o.tally.messages++
	o.tally.messageBytes += int64(len(o.encoded))
	return o.members[to].Receive(idOf(from), message)
}

// copyOf labels an object with its content's hash, which gives it its home.
func (o *online) copyOf(node int, object int32) worth.Copy {
	x := o.source.objects[object]
	return worth.Copy{
		Object: uint64(object), Label: o.planner.contents[x.content].Hash, Size: x.size,
		Placed: o.planner.plan != nil && holds(o.planner.plan, int(x.content), node),
	}
}

func (o *online) keyOf(c worth.Copy) directory.Key {
	k := directory.KeyOf(c.Object, c.Label)
	k.Grouped = float64(c.Size) != o.planner.contents[o.source.objects[c.Object].content].Size
	return k
}

// serve answers a client of the node's proxy.
func (o *online) serve(node int, object int32, size int64) (server int, hit bool) {
	return o.serveAt(node, address.AnyNode, object, size, true)
}

// serveAt follows a cache node: its own store, and then the plan or the home. Only a proxied
// request follows the plan, since a switch has already done that for any other.
func (o *online) serveAt(node int, viewer address.Node, object int32, size int64, proxied bool) (server int, hit bool) {
	m, c := o.members[node], o.copyOf(node, object)
	defer m.Served(size)
	if m.Copies.Has(c.Object) {
		m.Count(o.keyOf(c), viewer, 1)
		return node, true
	}
	planned := node
	if o.planner.router != nil && proxied {
		planned, _ = o.planner.router.Route(node, int(o.source.objects[object].content))
	}
	if !m.FollowsPlan(address.Hash(c.Label), idOf(planned), !o.planner.settings.PlansHotSet()) {
		if source := o.fetch(node, c, directory.Lookup{Requested: true, Viewer: viewer}); source != solver.None {
			return source, true
		}
		return node, false
	}
	hit = o.members[planned].Copies.Has(c.Object)
	if !hit {
		source := o.fetch(planned, o.copyOf(planned, object), directory.Lookup{})
		hit = source != solver.None
		if hit {
			o.tally.flow(planned, source).copied += float64(size)
		}
	}
	o.fetch(node, c, directory.Lookup{Requested: true, Planned: true})
	return planned, hit
}

// fetch is a miss at a node. It returns the node that has sent the object, or
// solver.None for the origin.
func (o *online) fetch(node int, c worth.Copy, l directory.Lookup) (source int) {
	m := o.members[node]
	l.Key = o.keyOf(c)
	m.Begin(l.Key)
	defer m.End(l.Key)
	return o.lookUp(node, c, l)
}

// lookUp sends a lookup, takes the steps that follow from it, and offers the node the object.
func (o *online) lookUp(node int, c worth.Copy, l directory.Lookup) (source int) {
	m := o.members[node]
	steps, located := m.FirstSteps(l, func(address.Node) bool { return true })
	answer, wait := o.ask(node, &l, c.Placed)
	if located {
		keeper := nodeOf(m.Keeper(l.Title))
		if o.members[keeper].Copies.Has(c.Object) && o.network.Delay(node, keeper) < wait {
			// The object comes before the home's answer.
			o.offer(node, c)
			m.Learn(l, answer)
			return keeper
		}
	}
	answer = m.Learn(l, answer)
	for len(steps) > 0 {
		step := steps[0]
		steps = steps[1:]
		switch step.Kind {
		case directory.FollowPlan: // serveAt has asked the planned node
		case directory.AskKeeper, directory.AskSource:
			if o.members[nodeOf(step.Node)].Copies.Has(c.Object) {
				o.offer(node, c)
				return nodeOf(step.Node)
			}
		case directory.AwaitHome:
			if l.Requested || l.Again {
				o.tally.lookupDelay += wait
			}
			steps = answer.Steps(l)
		case directory.AskHomeAgain:
			return o.lookUp(node, c, l.Repeated(step.Node))
		}
	}
	o.offer(node, c)
	return solver.None
}

func (o *online) offer(node int, c worth.Copy) {
	if !o.members[node].Offer(c) {
		return
	}
	o.tally.stored += float64(c.Size)
	if c.Placed {
		o.tally.filled += float64(c.Size)
	}
}

// ask sends a lookup. It returns the answer, or nil where the node does without, and the delay to its home.
func (o *online) ask(node int, l *directory.Lookup, placed bool) (_ *directory.Answer, wait float64) {
	home, message := o.members[node].Ask(l, placed)
	if home == address.AnyNode {
		return nil, 0
	}
	reply := o.send(node, nodeOf(home), message)
	o.send(nodeOf(home), node, reply)
	if !o.members[node].Awaits(l.Slice) {
		return nil, 0
	}
	return reply.Answer, o.network.Delay(node, nodeOf(home))
}

// place applies the plan in force to the copies held.
func (o *online) place() {
	for node, m := range o.members {
		m.Copies.Place(func(c worth.Copy) bool { return o.copyOf(node, int32(c.Object)).Placed })
	}
}

// prefetch makes a planned copy before anyone asks for it there.
func (o *online) prefetch(node int, object int32) {
	if c := o.copyOf(node, object); !o.members[node].Copies.Has(c.Object) {
		o.tally.flow(node, o.fetch(node, c, directory.Lookup{})).copied += float64(c.Size)
	}
}
