package directory

import (
	"math"

	"huecache/internal/address"
	"huecache/internal/policy/worth"
)

// view is a network as one node sees it: who is up, what time it is, and how the
// requests are shared among the nodes.
type view struct {
	*Network
	self     int
	indexes  []int16 // Index plus one, by ID
	capacity float64

	turnovers float64
	// asked is each peer's recent bytes, in turnovers.
	asked    []float32
	allAsked float32
}

// sharesOver is the time, in turnovers, after which the nodes' past shares count half.
const sharesOver = 8

func (v *view) set(self address.Node, n *Network) {
	asked := make([]float32, len(n.Peers))
	v.capacity, v.allAsked = 0, 0
	for i, p := range n.Peers {
		// Until it is heard from, a node is taken to be as busy as any.
		asked[i] = 0.1 / float32(len(asked))
		if v.indexOf(p.ID) >= 0 {
			asked[i] = v.asked[v.indexOf(p.ID)]
		}
		v.allAsked += asked[i]
		if !p.Plain {
			v.capacity += float64(p.Capacity)
		}
	}
	v.Network = n
	v.self = n.Index(self)
	v.asked = asked
	v.indexes = make([]int16, n.Peers[len(n.Peers)-1].ID+1)
	for i, p := range n.Peers {
		v.indexes[p.ID] = int16(i + 1)
	}
}

// indexOf is Index in constant time.
func (v *view) indexOf(id address.Node) int {
	if int(id) >= len(v.indexes) {
		return -1
	}
	return int(v.indexes[id]) - 1
}

// Vantage returns what the node itself pays for content.
func (v *view) Vantage() Vantage { return v.vantage(v.self) }

func (v *view) vantage(i int) Vantage {
	costs := v.costsFrom(i)
	return Vantage{Self: v.Peers[i].ID, Origin: v.Peers[i].OriginCost, Cost: func(id address.Node) float32 {
		if j := v.indexOf(id); j >= 0 {
			return costs[j]
		}
		return float32(math.Inf(1))
	}}
}

func (v *view) now() worth.Time { return worth.Time(uint64(v.turnovers * float64(worth.Turnover))) }

func (v *view) share(peer int) float32 { return v.asked[peer] / v.allAsked }

// advance notes that a peer's clients have asked for so many more bytes.
func (v *view) advance(peer int, bytes float64) {
	turnovers := min(bytes/max(v.capacity, 1), sharesOver)
	v.turnovers = math.Mod(v.turnovers+turnovers, (1<<32)/float64(worth.Turnover))
	v.asked[peer] += float32(turnovers)
	v.allAsked += float32(turnovers)
	if v.allAsked > 2*sharesOver {
		v.allAsked = 0
		for i := range v.asked {
			v.asked[i] /= 2
			v.allAsked += v.asked[i]
		}
	}
}
