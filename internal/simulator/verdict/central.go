package verdict

import (
	"cmp"
	"context"
	"slices"

	"huecache/internal/simulator/sim"
	"huecache/solver"
)

// CentralCache is the alternative to many caches: one LRU cache at the transit link, with all their disk.
type CentralCache struct {
	// Nodes has its place in each connected part of the network.
	Nodes []string `json:"nodes"`
	// Internal is its traffic, as size times links crossed, and CooperativeInternal the strategy's.
	Internal            float64 `json:"internal_traffic"`
	CooperativeInternal float64 `json:"cooperative_internal_traffic"`
	// Cheaper tells whether its internal traffic and its transit together cost less
	// than the strategy's, when a byte of transit costs as much as TransitCost links.
	Cheaper     bool    `json:"cheaper"`
	TransitCost float64 `json:"transit_cost"`
}

// runCentral moves the disk of each part of the network to one egress node, through which
// all requests of that part then go.
func (j *judge) runCentral(ctx context.Context) error {
	nodes := slices.Clone(j.Network.Nodes)
	for _, part := range j.Network.Parts() {
		centre, capacity := j.busiestEgress(part), 0.0
		for _, node := range part {
			capacity += nodes[node].Capacity
			nodes[node].Capacity, nodes[node].Egress = 0, false
		}
		nodes[centre].Capacity, nodes[centre].Egress = capacity, true
		j.CentralCache.Nodes = append(j.CentralCache.Nodes, nodes[centre].Name)
	}
	network, err := solver.NewNetwork(nodes, j.Network.Links)
	if err != nil {
		return err
	}
	result, err := j.run(ctx, sim.LRUPath, network, true)
	if err != nil {
		return err
	}
	j.central = result.Series
	return nil
}

// busiestEgress returns the egress node of a part whose clients ask for the most content.
func (j *judge) busiestEgress(part []int) int {
	egresses := j.Network.Egresses()
	asked := map[int]float64{}
	for _, node := range part {
		asked[egresses[node]] += j.asked[node]
	}
	busiest := slices.MaxFunc(part, func(a, b int) int { return cmp.Compare(asked[egresses[a]], asked[egresses[b]]) })
	return egresses[busiest]
}

func (j *judge) weighCentral() {
	c := &j.CentralCache
	c.Internal = sum(column(j.central.Samples, internalOf))
	c.CooperativeInternal = sum(column(j.cooperative.Samples, internalOf))
	c.TransitCost = j.transitCost()
	c.Cheaper = c.Internal+c.TransitCost*j.Central.Bytes < c.CooperativeInternal+c.TransitCost*j.Cooperative.Bytes
}

func (j *judge) transitCost() float64 {
	return *cmp.Or(j.Settings.TransitCost, new(solver.DefaultTransitCost))
}
