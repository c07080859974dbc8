package solver

import (
	"cmp"
	"math"
	"slices"
)

// colorServers visits the caches by falling degree, and gives each the color
// whose nearest holder is farthest away.
func colorServers(in *instance, count int) []int {
	colors := slices.Repeat([]int{None}, in.nodes)
	order := slices.Clone(in.caches)
	slices.SortStableFunc(order, func(a, b int) int {
		return cmp.Compare(len(in.Network.adjacent[b]), len(in.Network.adjacent[a]))
	})
	for done, j := range order {
		nearest := slices.Repeat([]float64{math.Inf(1)}, count)
		for _, other := range order[:done] {
			nearest[colors[other]] = min(nearest[colors[other]], in.costs.Hit(j, other))
		}
		colors[j] = slices.Index(nearest, slices.Max(nearest))
	}
	return colors
}

// colorTables builds each node's request table: the nearest server of every
// color, nearest first. With onPath, only servers on the way to the egress count.
func colorTables(in *instance, colors []int, onPath bool) [][]ColorRoute {
	tables := make([][]ColorRoute, in.nodes)
	for i := range tables {
		seen := 0
		for _, j := range colorCandidates(in, i, onPath) {
			if c := colors[j]; c != None && seen>>c&1 == 0 && servesEveryClass(in, i, j) {
				seen |= 1 << c
				tables[i] = append(tables[i], ColorRoute{c, j})
			}
		}
	}
	return tables
}

func colorCandidates(in *instance, node int, onPath bool) []int {
	candidates := []int{node}
	if onPath {
		for hop := range in.Network.Path(node, in.egresses[node]) {
			candidates = append(candidates, hop.To)
		}
		return candidates
	}
	candidates = append(candidates, in.caches...)
	slices.SortStableFunc(candidates, func(a, b int) int {
		return cmp.Compare(in.costs.Hit(node, a), in.costs.Hit(node, b))
	})
	return candidates
}

// servesEveryClass is needed because a color table does not match on the class.
func servesEveryClass(in *instance, node, server int) bool {
	for _, v := range in.views {
		if v != nil && math.IsInf(v.cost[node][server], 1) {
			return false
		}
	}
	return in.Network.reaches(node, server)
}

// tagCycle returns the tags that a popularity class hands out round robin, each with
// `set` of `count` colors. Up to four colors they are all such tags, in the
// paper's order. Beyond that a class is shorter than that list, whose head
// favours the first colors, so a window of colors rotates instead.
func tagCycle(count, set int) []uint16 {
	var cycle []uint16
	all := 1<<count - 1
	if count <= 4 {
		for tag := all; tag > 0; tag-- {
			if colorsIn(uint16(tag)) == set {
				cycle = append(cycle, uint16(tag))
			}
		}
		return cycle
	}
	for shift := 0; len(cycle) == 0 || shift != 0; shift = (shift + set) % count {
		window := (1<<set - 1) << shift
		cycle = append(cycle, uint16((window|window>>count)&all))
	}
	return cycle
}
