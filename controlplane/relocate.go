package controlplane

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"huecache/internal/address"
	"huecache/internal/control/compile"
	"huecache/internal/planning"
	"huecache/internal/protocol/nodeinfo"
	"huecache/solver"
)

// rule is a relocation that the proxies have not been told of. Until it lapses
// they address the former holder, whose switch sends the flow on.
type rule struct {
	Former compile.Redirect
	Lapses time.Time
}

// relocate finds the contents that move between a view and p, counts what each
// method would cost, and gives p the rules of the configured one.
func (p *placement) relocate(old *view, next *compile.Compiler, now time.Time) {
	p.Relocations, p.Rules = old.placement.Relocations, map[int]rule{}
	if !p.Plan.SteersByContent() || !old.placement.Plan.SteersByContent() {
		return
	}
	// stale holds, for each content, the proxies that address a node without it.
	// moves counts those whose requests have so far ended at such a node, by address or by rule.
	stale, moves := map[int]compile.Redirect{}, map[int]int{}
	for proxy := range old.nodes {
		for was, addressed := range old.Via(proxy) {
			k, placed := next.Find(address.Hash(old.placement.Contents[was].Hash))
			if !placed || next.Server(proxy, k) == solver.None {
				continue
			}
			holders := p.Plan.Holders[k]
			if !slices.Contains(holders, old.Server(proxy, was)) {
				moves[k]++
			}
			if !slices.Contains(holders, addressed) {
				if stale[k] == nil {
					stale[k] = compile.Redirect{}
				}
				stale[k][proxy] = addressed
				p.Rules[k] = rule{stale[k], old.placement.Rules[was].Lapses}
			}
		}
	}
	for k, proxies := range moves {
		formers := slices.Compact(slices.Sorted(maps.Values(stale[k])))
		// A content that returns to where the proxies look has its rule deleted.
		move := planning.Move{
			Proxies: max(proxies, len(stale[k])), Switches: max(1, len(formers)), RuleCost: old.Relocation.RuleCost,
		}
		p.Relocations.Add(move)
		delete(p.Rules, k)
		method := planning.Method(old.Relocation.Method).Choose(move)
		switch method {
		case planning.ByProxy:
			p.Relocations.ByProxy++
		case planning.ByRule:
			p.Relocations.ByRule++
			if len(formers) > 0 {
				p.Rules[k] = rule{stale[k], now.Add(old.Relocation.RuleLifetime)}
			}
		}
	}
}

// formerHolders lists, for each content that gains a copy, the nodes that had one.
func (n *network) formerHolders(p *solver.Problem, plan *solver.Plan) map[address.Hash][]address.Node {
	formers := map[address.Hash][]address.Node{}
	for k, before := range p.Current {
		i := slices.IndexFunc(plan.Holders[k], func(j int) bool { return !slices.Contains(before, j) })
		if i < 0 {
			continue
		}
		to, h := plan.Holders[k][i], address.Hash(p.Contents[k].Hash)
		nearer := func(a, b int) int { return cmp.Compare(n.graph.Delay(to, a), n.graph.Delay(to, b)) }
		for _, j := range slices.SortedStableFunc(slices.Values(before), nearer) {
			formers[h] = append(formers[h], n.nodes[j].ID)
		}
	}
	return formers
}

// fetchFromFormers has a node ask a content's former holders for its new copy, before the origin.
func (p *placement) fetchFromFormers(a *nodeinfo.Assignment) {
	for h, formers := range p.Formers {
		if a.Placed[h] && !slices.Contains(formers, a.Node) {
			a.Holders[h] = slices.DeleteFunc(slices.Clone(formers), func(id address.Node) bool {
				return !slices.Contains(a.Peers, id)
			})
		}
	}
}

func (p *placement) redirects() map[int]compile.Redirect {
	redirects := make(map[int]compile.Redirect, len(p.Rules))
	for k, r := range p.Rules {
		redirects[k] = r.Former
	}
	return redirects
}

// nextLapse returns when the first rule lapses, or latest if that is sooner.
func (p *placement) nextLapse(latest time.Time) time.Time {
	for _, r := range p.Rules {
		if r.Lapses.Before(latest) {
			latest = r.Lapses
		}
	}
	return latest
}

// lapseRules tells the proxies where content now is, and removes the rules that
// stood in. It saves nothing: after a restart the same rules lapse again.
func (pl *planner) lapseRules(now time.Time) {
	pl.installing.Lock()
	defer pl.installing.Unlock()
	pl.rollout.publish(func(v *view) { v.placement = v.placement.lapsed(now) })
}

func (p *placement) lapsed(now time.Time) *placement {
	out := *p
	out.Rules = maps.Clone(p.Rules)
	maps.DeleteFunc(out.Rules, func(_ int, r rule) bool { return !r.Lapses.After(now) })
	return &out
}
