package reproduce

import (
	"maps"

	"huecache/internal/planning"
	"huecache/internal/simulator/sim"
	"huecache/solver"
)

// relocator carries moves out by one method, and counts the proxies and switches that it
// updates. What a rule costs depends on what that method's earlier ones have left
// behind, so the hybrid's total is not bound to be below that of rules.
type relocator struct {
	method  planning.Method
	network *solver.Network
	moved   map[int]*relocation // by content

	operations, moves, byRule int
}

// relocation is what the network remembers of a content's last move. It lapses once
// the content has stayed for a whole period.
type relocation struct {
	plan      int
	addressed map[int]int // by proxy: the cache that it names
	rules     map[int]int // by switch: the next hop, or the switch itself for its cache
}

func (r *relocator) move(m sim.Move) {
	last := r.moved[m.Content]
	if last == nil || last.plan < m.Plan-1 {
		last = new(relocation)
	}
	next := &relocation{plan: m.Plan, addressed: map[int]int{}, rules: map[int]int{}}
	// Even a proxy that names the new place needs a new address, since a rule leads the old one away.
	cost := planning.Move{Proxies: len(m.Askers)}
	for _, proxy := range m.Askers {
		cache, known := last.addressed[proxy]
		if !known {
			cache = m.From
		}
		next.addressed[proxy] = cache
		// A rule is needed wherever the route to the named cache's pool leads elsewhere.
		for at, arrived := proxy, false; !arrived; {
			hop := r.nextHop(at, m.To)
			if hop != r.nextHop(at, cache) {
				next.rules[at] = hop
			}
			at, arrived = hop, hop == at
		}
	}
	touched := maps.Clone(next.rules)
	maps.Copy(touched, last.rules)
	for at := range touched {
		before, had := last.rules[at]
		if after, has := next.rules[at]; had != has || before != after {
			cost.Switches++
		}
	}
	r.moves++
	if r.method.Choose(cost) == planning.ByRule {
		r.operations += cost.Switches
		r.byRule++
		r.moved[m.Content] = next
		return
	}
	// The new address matches no rule, so those that are left lapse unused.
	r.operations += cost.Proxies
	delete(r.moved, m.Content)
}

func (r *relocator) nextHop(at, to int) int {
	for hop := range r.network.Path(at, to) {
		return hop.To
	}
	return at
}
