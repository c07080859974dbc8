package verdict

import (
	"context"
	"math"
	"slices"
	"time"

	"gonum.org/v1/gonum/interp"

	"huecache/internal/inputs/trace"
	"huecache/internal/simulator/sim"
	"huecache/solver"
)

const (
	// maxSearchRuns bounds the runs that the search for equal storage makes.
	maxSearchRuns = 4
	// closeEnough ends that search: the share of the saving that may be left over.
	closeEnough = 0.02
)

// bounds are what caches without a limit would do with the counted requests.
type bounds struct {
	// firstFetches is the bytes, in each interval, of objects that are new to the
	// network. No cache can save those.
	firstFetches []float64
	// aloneAtBest is the bytes of objects that are new to their node, or that a node
	// without a cache asks for. No independent cache can save those.
	aloneAtBest float64
	// asked is the size of the distinct objects that each node is asked for.
	asked    []float64
	requests int64
	// start is the time of the first request that counts.
	start time.Duration
	// ranged tells whether caches fetch more for some range than it asks for.
	ranged bool
}

// bits is a set of objects, which grows as needed.
type bits []uint64

// add reports whether an object is new to the set.
func (b *bits) add(object int32) bool {
	word := int(object / 64)
	bit := uint64(1) << (object % 64)
	if word >= len(*b) {
		*b = append(*b, make(bits, word+1-len(*b))...)
	}
	fresh := (*b)[word]&bit == 0
	(*b)[word] |= bit
	return fresh
}

// findBounds counts in the intervals of a run of the same scene.
func findBounds(ctx context.Context, scene sim.Scene, like *sim.Series) (bounds, error) {
	nodes := scene.Network.Nodes
	b := bounds{firstFetches: make([]float64, len(like.Samples)), asked: make([]float64, len(nodes))}
	var anywhere bits
	at := make([]bits, len(nodes))
	done := int64(0)
	warmup := scene.Settings.Uncounted(scene.Source)
	err := scene.Source.Replay(func(q trace.Request, size int64) error {
		newToNode := at[q.Node].add(q.Object)
		newToAll := newToNode && anywhere.add(q.Object)
		if newToNode {
			b.asked[q.Node] += float64(size)
		}
		if done == warmup {
			b.start = q.Time
		}
		b.ranged = b.ranged || q.Unasked > 0
		done++
		if done > warmup {
			if newToAll {
				b.firstFetches[(q.Time-b.start)/like.Interval] += float64(size)
			}
			switch {
			case nodes[q.Node].Capacity == 0:
				b.aloneAtBest += float64(size - int64(q.Unasked))
			case newToNode:
				b.aloneAtBest += float64(size)
			}
			if !q.Continued {
				b.requests++
			}
		}
		if done%4096 == 0 {
			return ctx.Err()
		}
		return nil
	})
	return b, err
}

// Storage says what independent caches would need to save as much transit.
type Storage struct {
	// Bytes is the size of all caches as simulated.
	Bytes float64 `json:"bytes"`
	// Equal is the size that they would need in all, if those that have clients grew
	// in proportion. It is nil where no size is enough, and Bytes at most where the
	// strategy saves nothing.
	Equal *float64 `json:"equal_bytes"`
}

// probes are the transit of independent caches that have grown by e^growth, with
// the least transit first.
type probes struct{ transit, growth []float64 }

func (p *probes) add(growth, transit float64) {
	if i, found := slices.BinarySearch(p.transit, transit); found {
		p.growth[i] = min(p.growth[i], growth)
	} else {
		p.transit = slices.Insert(p.transit, i, transit)
		p.growth = slices.Insert(p.growth, i, growth)
	}
}

// growthFor interpolates between two probes or more, without overshooting them.
func (p *probes) growthFor(transit float64) float64 {
	var curve interp.FritschButland
	_ = curve.Fit(p.transit, p.growth) // it has no error to return
	return curve.Predict(transit)
}

// equalStorage searches between the caches as they are and caches that never evict.
// Transit falls smoothly with the logarithm of the size, so interpolating there
// comes close in few runs.
func (j *judge) equalStorage(ctx context.Context) (Storage, error) {
	var s Storage
	useful, most, target := 0.0, 0.0, j.Cooperative.Bytes
	for i, node := range j.Network.Nodes {
		s.Bytes += node.Capacity
		if node.Capacity > 0 && j.asked[i] > 0 {
			useful += node.Capacity
			most = max(most, math.Log(j.asked[i]/node.Capacity))
		}
	}
	switch {
	case target >= j.Independent.Bytes:
		s.Equal = &useful
		return s, nil
	case target < j.aloneAtBest || most == 0:
		return s, nil
	}
	var known probes
	known.add(0, j.Independent.Bytes)
	known.add(most, j.aloneAtBest)
	network, err := solver.NewNetwork(slices.Clone(j.Network.Nodes), j.Network.Links)
	if err != nil {
		return s, err
	}
	for range maxSearchRuns {
		growth := known.growthFor(target)
		for i, node := range j.Network.Nodes {
			network.Nodes[i].Capacity = node.Capacity * math.Exp(growth)
		}
		result, err := j.run(ctx, sim.LRU, network, false)
		if err != nil {
			return s, err
		}
		known.add(growth, result.TransitTraffic)
		if math.Abs(result.TransitTraffic-target) <= closeEnough*j.Saved.Bytes {
			break
		}
	}
	s.Equal = new(useful * math.Exp(known.growthFor(target)))
	return s, nil
}
