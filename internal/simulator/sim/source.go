package sim

import (
	"slices"
	"strconv"
	"sync"
	"time"

	"huecache/internal/address"
	"huecache/internal/inputs/trace"
	"huecache/internal/inputs/workload"
	"huecache/solver"
)

// maxStatedRows bounds the demand table made from a stated distribution, which
// has a row for every node and content. Larger workloads are planned like logs.
const maxStatedRows = 1 << 24

// Source is a sequence of requests that any number of runs can replay at once.
// Caches store objects, and plans place contents, which are groups of objects.
type Source struct {
	Requests int64
	Span     time.Duration

	objects []object
	// parts counts the objects that are further parts of another.
	parts int
	// contents is a function because only plans need names and hashes.
	contents func() []solver.Content
	// stated gives the demand that a generated workload starts with, or is nil.
	stated func() []solver.Demand
	steady bool
	replay func(visit func(trace.Request) error) error
}

type object struct {
	size    int64
	content int32
}

// TotalSize is the room that one copy of everything takes.
func (s *Source) TotalSize() (total float64) {
	for _, o := range s.objects {
		total += float64(o.size)
	}
	return total
}

// Objects counts the distinct objects.
func (s *Source) Objects() int { return len(s.objects) - s.parts }

// Replay calls visit for each request in order, with its size, until that fails.
func (s *Source) Replay(visit func(q trace.Request, size int64) error) error {
	return s.replay(func(q trace.Request) error { return visit(q, s.objects[q.Object].size) })
}

// Unstated returns the same requests, to be planned for only from those seen.
func (s Source) Unstated() *Source {
	s.stated = nil
	return &s
}

// Problem returns a generated workload's stated demand on a network, or nil for
// a source that states none.
func (s *Source) Problem(network *solver.Network, originDelay float64) *solver.Problem {
	if s.stated == nil {
		return nil
	}
	return &solver.Problem{
		Network: network, Contents: s.contentsAt(originDelay), Demand: s.stated(), Period: s.Span.Seconds(),
	}
}

func (s *Source) contentsAt(originDelay float64) []solver.Content {
	contents := slices.Clone(s.contents())
	for k := range contents {
		contents[k].OriginDelay = originDelay
		if contents[k].Hash == 0 {
			contents[k].Hash = uint64(address.HashKey(contents[k].Name))
		}
	}
	return contents
}

// FromLog replays a log that was read with trace.Options.Replay. A log whose
// time stands still is given one request a second, so that periods can end.
func FromLog(log *trace.Log) *Source {
	s := &Source{Requests: log.Requests, Span: log.Span, replay: log.Replay, objects: make([]object, len(log.Objects))}
	s.contents = func() []solver.Content { return log.Contents }
	s.parts = len(log.Objects) - log.URLs
	for i, o := range log.Objects {
		s.objects[i] = object{o.Size, o.Content}
	}
	if log.Span == 0 {
		s.Span = time.Duration(log.Requests) * time.Second
		s.replay = func(visit func(trace.Request) error) error {
			now := -time.Second
			return log.Replay(func(r trace.Request) error {
				now += time.Second
				r.Time = now
				return visit(r)
			})
		}
	}
	return s
}

// FromRequests replays requests for whole contents, in the order of their times.
func FromRequests(contents []solver.Content, requests []trace.Request) *Source {
	s := &Source{Requests: int64(len(requests)), contents: func() []solver.Content { return contents }}
	for k, c := range contents {
		s.objects = append(s.objects, object{int64(c.Size), int32(k)})
	}
	if len(requests) > 0 {
		s.Span = requests[len(requests)-1].Time
	}
	s.replay = func(visit func(trace.Request) error) error {
		for _, r := range requests {
			if err := visit(r); err != nil {
				return err
			}
		}
		return nil
	}
	return s
}

// FromWorkload generates requests at the given nodes, which are in rising order.
func FromWorkload(spec workload.Spec, nodes []int, seed uint64) *Source {
	if spec.Shape == workload.Titles {
		return fromTitles(spec, nodes, seed)
	}
	first := workload.New(spec, len(nodes), seed)
	sizes := first.Sizes()
	nodeShares := first.NodeShares()
	s := &Source{Requests: int64(spec.Requests), Span: spec.Duration(), steady: spec.Steady(),
		objects: make([]object, len(sizes))}
	for k, size := range sizes {
		s.objects[k] = object{size, int32(k)}
	}
	s.contents = sync.OnceValue(func() []solver.Content {
		contents := make([]solver.Content, len(sizes))
		for k, size := range sizes {
			name := "/content/" + strconv.Itoa(k+1)
			contents[k] = solver.Content{Name: name, Size: float64(size), Hash: uint64(address.HashKey(name))}
		}
		return contents
	})
	if spec.Contents*len(nodes) <= maxStatedRows {
		s.stated = sync.OnceValue(func() []solver.Demand { return statedDemand(spec, nodes, nodeShares) })
	}
	s.replay = func(visit func(trace.Request) error) error {
		g := workload.New(spec, len(nodes), seed)
		requests := make([]workload.Request, batch)
		for left := spec.Requests; left > 0; left -= len(requests) {
			requests = requests[:min(left, batch)]
			g.Fill(requests)
			for _, r := range requests {
				if err := visit(trace.Request{Time: r.Time, Node: int32(nodes[r.Node]),
					Object: int32(r.Content)}); err != nil {
					return err
				}
			}
		}
		return nil
	}
	return s
}

// statedDemand covers the whole run.
func statedDemand(spec workload.Spec, nodes []int, nodeShares []float64) []solver.Demand {
	rows := make([]solver.Demand, 0, spec.Contents*len(nodes))
	for k, share := range spec.Shares() {
		for i, node := range nodes {
			if requests := float64(spec.Requests) * share * nodeShares[i]; requests > 0 {
				rows = append(rows, solver.Demand{Node: int32(node), Content: int32(k), Requests: requests})
			}
		}
	}
	return rows
}
