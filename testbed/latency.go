//go:build linux

package testbed

import (
	"context"
	"fmt"
	"time"

	"huecache/cache"
	"huecache/internal/measure/rig"
)

// Latency is the median time, in ms, to fetch a whole object by each way.
type Latency struct{ Local, Remote, Miss, Origin float64 }

// MeasureLatency times fetches of objects of each size, one at a time, at the
// last node of the built-in network. It needs root.
func MeasureLatency(ctx context.Context, sizes []int64) (latencies []Latency, _ error) {
	const fetches = 31
	c := new(Config)
	if err := c.setDefaults(); err != nil {
		return nil, err
	}
	// Without PlacedOnly, a remote hit or a miss would be a local hit the next time.
	n, err := startNetwork(ctx, c,
		setup{capacity: 1 << 30, cache: func(_ *node, c *cache.Config) { c.PlacedOnly = true }})
	if err != nil {
		return nil, err
	}
	defer n.close()
	home := n.nodes[len(n.nodes)-1]
	for _, size := range sizes {
		local := rig.NewObject("local", size)
		remote := rig.NewObject("remote", size)
		if err := n.place(ctx, map[rig.Object][]*node{local: {home}, remote: {n.nodes[1]}}); err != nil {
			return nil, err
		}
		ways := []func() error{
			func() error { return home.get(ctx, local) },
			func() error { return home.get(ctx, remote) },
			func() error { return home.get(ctx, rig.NewObject("miss", size)) },
			func() error { return home.client.Get(ctx, originURL, local.Path).Err },
		}
		ms := make([][]float64, len(ways))
		for range fetches {
			for way, fetch := range ways {
				start := time.Now()
				if err := fetch(); err != nil {
					return nil, err
				}
				ms[way] = append(ms[way], 1000*time.Since(start).Seconds())
			}
		}
		latencies = append(latencies, Latency{median(ms[0]), median(ms[1]), median(ms[2]), median(ms[3])})
	}
	if s := home.cache.Stats(); s.RemoteHits < int64(len(sizes))*fetches/2 {
		return nil, fmt.Errorf("only %d of the timed fetches were remote hits", s.RemoteHits)
	}
	return latencies, nil
}
