package planning

import (
	"math"

	"huecache/internal/policy"
	"huecache/solver"
)

// PlaceSites gives each web site the one cache at which the demand for all of its
// contents costs least. siteOf gives each content's site, or solver.None, and current each
// site's cache. A move must also pay for fetching the site's contents anew.
func PlaceSites(p *solver.Problem, siteOf, current []int) []int {
	router := solver.NewRouter(p, nil)
	nodes := p.Network.Nodes
	weigh := policy.Costs{Traffic: p.Objective == solver.SaveTraffic}
	costs := make([][]float64, len(current))
	for site := range costs {
		costs[site] = make([]float64, len(nodes))
	}
	asked := make([]bool, len(p.Contents))
	for _, d := range p.Demand {
		site, c := siteOf[d.Content], &p.Contents[d.Content]
		if site == solver.None || d.Requests == 0 {
			continue
		}
		for j := range nodes {
			cost := d.Requests * router.HitCost(int(d.Node), j, c)
			if j != current[site] && !asked[d.Content] {
				cost += router.MissCost(j, c)
			}
			if math.IsInf(cost, 1) {
				costs[site][j] = cost
			} else {
				costs[site][j] += cost * weigh.Weight(c.Size)
			}
		}
		asked[d.Content] = true
	}
	best := make([]int, len(current))
	for site, at := range current {
		for j, cost := range costs[site] {
			if nodes[j].Capacity > 0 && (nodes[at].Capacity == 0 || cost < costs[site][at]) {
				at = j
			}
		}
		best[site] = at
	}
	return best
}
