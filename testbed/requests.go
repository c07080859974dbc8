//go:build linux

package testbed

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"sync"

	"golang.org/x/sync/errgroup"

	"huecache/controlplane"
	"huecache/internal/inputs/trace"
	"huecache/internal/inputs/workload"
	"huecache/internal/measure/rig"
)

// DefaultWorkload is generated where a Config has no trace.
const DefaultWorkload = "zipf:alpha=0.9,contents=600,requests=8000,size=24KB,spread=0.8"

// clients is how many requests are under way at once.
const clients = 8

// script is the requests of a replay.
type script struct {
	objects  []rig.Object
	requests []request
}

type request struct{ node, object int32 }

var errEnough = errors.New("enough requests")

func (c *Config) script() (*script, error) {
	s := new(script)
	add := func(node, object int32) error {
		s.requests = append(s.requests, request{node, object})
		if len(s.requests) == c.Requests {
			return errEnough
		}
		return nil
	}
	if c.Trace != nil {
		for i, o := range c.Trace.Objects {
			s.objects = append(s.objects, rig.NewObject(strconv.Itoa(i), o.Size))
		}
		if err := c.Trace.Replay(func(r trace.Request) error {
			return add(r.Node, r.Object)
		}); err != nil && !errors.Is(err, errEnough) {
			return nil, err
		}
		return s, nil
	}
	spec, err := workload.Parse(cmp.Or(c.Workload, DefaultWorkload))
	if err != nil {
		return nil, err
	}
	generator := workload.New(spec, len(c.Topology.Nodes), 1)
	for i, size := range generator.Sizes() {
		s.objects = append(s.objects, rig.NewObject(strconv.Itoa(i), size))
	}
	for range spec.Requests {
		if r := generator.Next(); add(int32(r.Node), int32(r.Content)) != nil {
			break
		}
	}
	return s, nil
}

// alignSizes ends each body well inside a block. Near a block's end, the header's length would decide its room.
func (s *script) alignSizes() {
	const diskBlock = 4096
	for i, o := range s.objects {
		s.objects[i] = rig.NewObject(strconv.Itoa(i), o.Size/diskBlock*diskBlock+1000)
	}
}

func (s *script) catalogueBytes() (total int64) {
	for _, o := range s.objects {
		total += o.Size
	}
	return total
}

func (s *script) demand(nodes []*node) (demand []controlplane.Demand) {
	rows := map[request]int{}
	for _, r := range s.requests {
		if _, ok := rows[r]; !ok {
			o := s.objects[r.object]
			rows[r] = len(demand)
			demand = append(demand, controlplane.Demand{Node: nodes[r.node].name, URL: urlOf(o), Size: o.Size})
		}
		demand[rows[r]].Requests++
	}
	return demand
}

// replay starts the requests in order, several at once. If between is set, it is
// called between the rounds, while the requests go on.
func (n *network) replay(ctx context.Context, step string, s *script, t *tally, between func() error) error {
	queue := make(chan request)
	var workers sync.WaitGroup
	var plans errgroup.Group
	for range clients {
		workers.Go(func() {
			for r := range queue {
				t.add(n.nodes[r.node].get(ctx, s.objects[r.object]))
			}
		})
	}
	plans.SetLimit(1)
	for i, r := range s.requests {
		if ctx.Err() != nil {
			break
		}
		if between != nil && i > 0 && i%(len(s.requests)/rounds+1) == 0 {
			plans.Go(between)
		}
		n.Progress(step, i, len(s.requests))
		queue <- r
	}
	close(queue)
	workers.Wait()
	return cmp.Or(plans.Wait(), ctx.Err())
}
