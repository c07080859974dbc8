package solver

import (
	"cmp"
	"context"
	"math"
	"slices"
)

const defaultLeastServed = 0.7

// cacheSet is the caches that serve one partition in one part of the network.
type cacheSet struct {
	members []int
	// load is the traffic that each member would get from all the slices.
	load   []float64
	slices int
}

// egressGroup is the traffic of one part that leaves through one egress.
type egressGroup struct {
	class   uint8 // the first of those that share the egress
	part    []int
	ingress []float64 // by node
	sets    []*cacheSet
}

// solveCPHR partitions each egress's hashes among exclusive sets of caches.
func solveCPHR(_ context.Context, in *instance, options Options) (*Plan, error) {
	byEgress := map[int][]*egressGroup{}
	var all []*egressGroup
	for _, class := range in.classes() {
		egress := in.classEgress(class)
		if byEgress[egress] != nil {
			continue
		}
		ingress := make([]float64, in.nodes)
		for _, d := range in.demand {
			if in.classEgress(in.Contents[d.Content].Class) == egress {
				ingress[d.Node] += in.traffic(d)
			}
		}
		for _, part := range in.Network.parts {
			g := &egressGroup{class: class, part: part, ingress: ingress}
			assignCaches(in, g, cmp.Or(options.LeastServed, defaultLeastServed))
			byEgress[egress], all = append(byEgress[egress], g), append(all, g)
		}
	}
	balance(in, all)
	partitions := []Partition{}
	for _, class := range in.classes() {
		partitions = append(partitions, partitionsOf(in, class, byEgress[in.classEgress(class)])...)
	}
	return fillPartitions(in, partitions), nil
}

func (in *instance) classEgress(class uint8) int {
	if egress, ok := in.ClassEgress[class]; ok {
		return egress
	}
	return None
}

// assignCaches is the paper's AssignCache. A cache can serve the nodes whose path
// it does not stretch too far. Each set starts from the free cache that can serve
// most, and grows until it serves the least ratio.
func assignCaches(in *instance, g *egressGroup, leastServed float64) {
	total := 0.0
	for _, i := range g.part {
		total += g.ingress[i]
	}
	if total == 0 { // nothing is known yet, so every node counts the same
		for _, i := range g.part {
			g.ingress[i] = 1
		}
		total = float64(len(g.part))
	}
	canServe := func(j, i int) bool { return !math.IsInf(in.hitCost(i, j, g.class), 1) }
	share := func(j int, nodes []int) (sum float64) {
		for _, i := range nodes {
			if canServe(j, i) {
				sum += g.ingress[i] / total
			}
		}
		return sum
	}
	free := rank(in.nodes, func(j int) float64 {
		if in.capacity(j) == 0 || !in.Network.reaches(j, g.part[0]) {
			return 0
		}
		return share(j, g.part)
	})
	for len(free) > 0 {
		set, unserved := &cacheSet{}, slices.Clone(g.part)
		for served := 0.0; served < leastServed-slack; {
			next, most := None, 0.0
			for at, j := range free {
				if s := share(j, unserved); s > most {
					next, most = at, s
				}
				if len(set.members) == 0 {
					break
				}
			}
			if next == None {
				return
			}
			j := free[next]
			set.members, free, served = append(set.members, j), slices.Delete(free, next, next+1), served+most
			unserved = slices.DeleteFunc(unserved, func(i int) bool { return canServe(j, i) })
		}
		set.load = make([]float64, len(set.members))
		for _, i := range g.part {
			if j, _ := in.nearest(i, set.members, g.class); j != None {
				set.load[slices.Index(set.members, j)] += g.ingress[i]
			}
		}
		g.sets = append(g.sets, set)
	}
}

// balance sizes the partitions so that the largest load per unit of capacity is
// least. It gives each slice of a group to the set whose busiest cache then has the
// lowest load, which is the best for that group alone. Groups share caches, so it
// makes several passes over them, and each pass reassigns a smaller share of the slices.
func balance(in *instance, groups []*egressGroup) {
	load := make([]float64, in.nodes)
	shift := func(s *cacheSet, count int) {
		s.slices += count
		for m, j := range s.members {
			load[j] += float64(count) * s.load[m] / in.capacity(j)
		}
	}
	peak := func(s *cacheSet) (most float64) {
		for m, j := range s.members {
			most = max(most, load[j]+s.load[m]/in.capacity(j))
		}
		return most
	}
	for round := range 8 {
		for _, g := range groups {
			var queue heap
			left := Slices
			for at, s := range g.sets {
				shift(s, -min(s.slices, 1+s.slices/max(1, round)))
				left -= s.slices
				queue.push(-peak(s), at)
			}
			for ; left > 0 && len(queue) > 0; left-- {
				at := queue.pop().id
				shift(g.sets[at], 1)
				queue.push(-peak(g.sets[at]), at)
			}
		}
	}
}

// partitionsOf cuts the slices wherever the set changes in any part.
func partitionsOf(in *instance, class uint8, groups []*egressGroup) (partitions []Partition) {
	for first := 0; first < Slices; {
		p := Partition{class, first, Slices - 1, slices.Repeat([]int{None}, in.nodes)}
		for _, g := range groups {
			end := 0
			for _, s := range g.sets {
				end += s.slices
				if end > first {
					p.Last = min(p.Last, end-1)
					for _, i := range g.part {
						p.Servers[i], _ = in.nearest(i, s.members, class)
					}
					break
				}
			}
		}
		partitions, first = append(partitions, p), p.Last+1
	}
	return partitions
}
