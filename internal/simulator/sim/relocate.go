package sim

import (
	"slices"
	"sort"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/planning"
	"huecache/solver"
)

// apply puts a plan in force. demand is what it was made from, or nil for a run's first plan.
func (p *planner) apply(plan *solver.Plan, demand *planning.Snapshot) {
	before := p.plan
	p.plan = plan
	p.router = solver.NewRouter(p.problem(p.contents), plan)
	p.plans++
	for _, node := range p.nodes {
		p.caches[node].Place(func(object int32) bool { return p.keeps(node, int(p.source.objects[object].content)) })
	}
	if p.online != nil {
		p.online.place()
	}
	if before != nil {
		p.countRelocations(before, demand)
	}
	if p.Fill == Eager {
		p.fillNow()
	}
	if p.PlacedOnly && !p.Linger && before != nil {
		p.dropUnplaced(before)
	}
}

// route returns the cache that a node asks, and whether that cache is told to
// keep the content.
func (p *planner) route(node, content int) (server int, placed bool) {
	if p.router == nil {
		return node, false
	}
	server, placed = p.router.Route(node, content)
	if p.first && server != node && p.plan.SteersByContent() {
		return node, false
	}
	return server, placed || p.owns(server, content)
}

func (p *planner) keeps(node, content int) bool {
	return p.plan != nil && (holds(p.plan, content, node) || p.owns(node, content))
}

// owns reports whether a content is in one of a node's partitions, all of which
// a live cache is told to keep.
func (p *planner) owns(node, content int) bool {
	c, partitions := &p.contents[content], p.plan.Partitions
	slice := int(steer.SliceOf(address.Hash(c.Hash)))
	i := sort.Search(len(partitions), func(i int) bool {
		return partitions[i].Class > c.Class || partitions[i].Class == c.Class && partitions[i].Last >= slice
	})
	return i < len(partitions) && partitions[i].Class == c.Class && partitions[i].First <= slice &&
		partitions[i].Servers[node] == node
}

func (p *planner) dropUnplaced(before *solver.Plan) {
	for k, holders := range before.Holders {
		for _, node := range holders {
			if p.keeps(node, k) {
				continue
			}
			for _, object := range p.members[k] {
				if p.caches[node].Remove(object) && p.replicas != nil {
					p.forget(node, object)
				}
			}
		}
	}
}

func holds(plan *solver.Plan, content, node int) bool {
	_, found := slices.BinarySearch(plan.Holders[content], node)
	return found
}

func (p *planner) countRelocations(before *solver.Plan, demand *planning.Snapshot) {
	askers := map[int][]int{} // by content
	if p.Moved != nil {
		for _, r := range demand.Records {
			k := p.byHash[r.Hash]
			for _, count := range r.Counts {
				askers[k] = append(askers[k], int(count.Node))
			}
		}
	}
	for k, holders := range p.plan.Holders {
		for _, node := range holders {
			if !holds(before, k, node) {
				p.tally.relocations++
			}
		}
		if old := before.Holders[k]; p.Moved != nil && len(old) == 1 && len(holders) == 1 && old[0] != holders[0] {
			p.Moved(Move{p.plans, k, old[0], holders[0], askers[k]})
		}
	}
}

// fillNow copies what the plan places. Of a log it copies only objects that
// have been asked for, since a controller knows no others.
func (p *planner) fillNow() {
	for k, holders := range p.plan.Holders {
		for _, object := range p.members[k] {
			if p.source.stated == nil && p.asked != nil && !p.asked[object] {
				continue
			}
			for _, node := range holders {
				p.copyTo(node, object)
			}
		}
	}
}

func (p *planner) copyTo(node int, object int32) {
	if p.online != nil {
		p.online.prefetch(node, object)
		return
	}
	if _, held := p.caches[node].Size(object); held {
		return
	}
	size := p.source.objects[object].size
	from := p.nearestReplica(node, object)
	if !p.store(node, object, size, true) {
		return
	}
	p.tally.copy(node, from, size)
	if from == solver.None && p.exchange != nil && p.exchange.fetch(object, size, true) {
		p.tally.flow(node, node).exchangedBytes += float64(size)
	}
}
