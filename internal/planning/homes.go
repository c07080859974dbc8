package planning

import (
	"cmp"
	"math/bits"
	"slices"

	"huecache/internal/address"
	"huecache/internal/directory"
	"huecache/solver"
)

// HomeBits is the length of the hash prefix that one home serves. The 512 prefixes
// of all 16 classes just fit a switch's partition table.
const HomeBits = 9

// Networks returns, by node, the network of homes of that node's connected part,
// or nil where no cache is up. peers is by node too, with ID 0 for a cache that is
// not up; OriginCost is filled in here. Of p it reads all but contents and demand.
func Networks(p *solver.Problem, originDelay float64, peers []directory.Peer) []*directory.Network {
	networks := make([]*directory.Network, len(peers))
	router := solver.NewRouter(p, nil)
	content := &solver.Content{OriginDelay: originDelay}
	for _, part := range p.Network.Parts() {
		up := slices.DeleteFunc(slices.Clone(part), func(i int) bool { return peers[i].ID == address.AnyNode })
		if len(up) == 0 {
			continue
		}
		slices.SortFunc(up, func(a, b int) int { return cmp.Compare(peers[a].ID, peers[b].ID) })
		n := &directory.Network{PerRequest: p.Objective == solver.SaveDelay}
		for _, i := range up {
			peer := peers[i]
			peer.OriginCost = float32(router.MissCost(i, content))
			n.Peers = append(n.Peers, peer)
			for _, j := range up {
				n.Costs = append(n.Costs, float32(router.HitCost(i, j, content)))
			}
		}
		n.Homes = directory.Homes(n.Peers, bits.Len(directory.Slices-1)-HomeBits)
		for _, i := range part {
			networks[i] = n
		}
	}
	return networks
}
