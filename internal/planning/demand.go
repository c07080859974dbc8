// Package planning counts and ages demand, decides when a placement is made
// again and from what, and prices its relocations. The controller and the
// simulator both run it, so it has no clock and no I/O. Nothing in it is safe
// for concurrent use.
//
// Start with replan.go, which makes one plan. table.go counts the demand that it is made from, and
// schedule.go says when.
package planning

import (
	"cmp"
	"slices"
	"time"

	"huecache/internal/address"
	"huecache/solver"
)

// DefaultUnplaced is the default of Table.Limit.
const DefaultUnplaced = 1_000_000

// Demand is a table of requests that ages with each plan and watches for flash
// crowds.
type Demand struct {
	*Table
	HalfLife time.Duration
	Crowd    Crowd[address.Hash]
}

// Count adds a node's requests. It reports whether a plan could place the
// content and has not, and whether these requests start a flash crowd.
func (d *Demand) Count(
	node address.Node, name address.Name, url string, size, requests int64, now time.Time,
) (wanted, crowd bool) {
	if placed := d.Add(node, name, url, size, float64(requests)); placed || size == 0 {
		return false, false
	}
	crowd = d.Crowd.Observe(name.Hash, requests, now)
	if crowd {
		// Other counts cover a long time. The crowd's must show its present rate.
		windows := float64(d.Covered(now)) / float64(d.Crowd.Window)
		d.Raise(name.Hash, windows*float64(max(d.Crowd.Threshold, requests)))
	}
	return true, crowd
}

// Take returns the demand for a plan, and ages what stays.
func (d *Demand) Take(now time.Time) *Snapshot {
	s := d.Snapshot(now)
	d.Age(now, d.HalfLife)
	return s
}

// Pose gives a problem its period, contents and demand. place finds a node in the
// problem's network, and content describes a record or leaves it out. Contents
// come in the order of their hashes, so that equal demand gives an equal plan.
func (s *Snapshot) Pose(
	p *solver.Problem, place func(address.Node) (int, bool),
	content func(r *Record, placed bool) (solver.Content, bool),
) {
	type key struct {
		hash   address.Hash
		record int
	}
	order, rows := make([]key, len(s.Records)), 0
	for i := range order {
		order[i] = key{s.Records[i].Hash, i}
		rows += len(s.Records[i].Counts)
	}
	slices.SortFunc(order, func(a, b key) int { return cmp.Compare(a.hash, b.hash) })
	p.Period = max(1, s.Covered.Seconds())
	p.Contents = make([]solver.Content, 0, len(order))
	p.Demand = make([]solver.Demand, 0, rows)
	for _, o := range order {
		i := o.record
		c, ok := content(&s.Records[i], i < s.Placed)
		if !ok {
			continue
		}
		k := int32(len(p.Contents))
		first := len(p.Demand)
		p.Contents = append(p.Contents, c)
		for _, count := range s.Records[i].Counts {
			if node, ok := place(count.Node); ok {
				p.Demand = append(p.Demand,
					solver.Demand{Node: int32(node), Content: k, Requests: float64(count.Requests)})
			}
		}
		slices.SortFunc(p.Demand[first:], func(a, b solver.Demand) int { return cmp.Compare(a.Node, b.Node) })
	}
}

// Renumber moves content k of a plan to index[k], or drops it for solver.None.
func Renumber(plan *solver.Plan, index []int, count int) *solver.Plan {
	out := *plan
	out.Holders = make([][]int, count)
	out.Detours = map[solver.Request]int{}
	if plan.ColorTables != nil {
		out.Tags = make([]uint16, count)
	}
	for k, to := range index {
		if to == solver.None {
			continue
		}
		out.Holders[to] = plan.Holders[k]
		if plan.ColorTables != nil {
			out.Tags[to] = plan.Tags[k]
		}
	}
	for request, server := range plan.Detours {
		request.Content = index[request.Content]
		if request.Content != solver.None {
			out.Detours[request] = server
		}
	}
	return &out
}

// Carry returns a plan for the contents of a newer problem, and makes it that
// problem's current placement. find gives a content's index in the plan.
func Carry(plan *solver.Plan, p *solver.Problem, find func(address.Hash) (int, bool)) *solver.Plan {
	index := slices.Repeat([]int{solver.None}, len(plan.Holders))
	for k, c := range p.Contents {
		if old, ok := find(address.Hash(c.Hash)); ok {
			index[old] = k
		}
	}
	kept := Renumber(plan, index, len(p.Contents))
	p.Current = kept.Holders
	return kept
}
