// Package sim replays requests over a network of caches. It shares the solvers,
// the eviction policies and the logic of replanning with the live system.
//
// A request is answered before the next arrives, so there are no queues and no
// collapsed fetches. A delay is the one-way delay to the cache that answers,
// plus the origin's on a miss, as in the solver's evaluator.
//
// Start with run.go, which replays one source. planner.go plays the controller, online.go plays
// the nodes under the strategy auto, and study.go compares many runs.
package sim

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"huecache/internal/inputs/trace"
	"huecache/internal/planning"
	"huecache/internal/policy"
	"huecache/internal/policy/evict"
	"huecache/solver"
)

// batch is the number of requests that are looked up together, so that their
// cache misses overlap.
const batch = 1024

// run is the state of one replay.
type run struct {
	Settings
	network *solver.Network
	source  *Source
	egress  []int
	costs   policy.Costs
	// admission counts nothing, as by default in a live cache, so all nodes share it.
	admission evict.Admission[int32]
	caches    []*evict.Cache[int32]
	tally     *tally
	done      int64 // requests
	// now and continued are those of the request that is being served.
	now         time.Duration
	continued   bool
	connections connections // under Direct
	// replicas lists the nodes that store each object, where a strategy asks.
	replicas [][]int32
	// planners has one for the network, or at an exchange one for each ISP; none without plans.
	planners  []*planner
	plannerOf []*planner     // by node
	exchange  *exchangePoint // nil without one
	online    *online        // nil unless Online
	sampler   *sampler       // nil unless Sampled
}

// Run replays a source. It does not change the network.
func Run(ctx context.Context, network *solver.Network, source *Source, settings Settings) (*Result, error) {
	if err := settings.Validate(); err != nil {
		return nil, err
	}
	if source.Requests == 0 {
		return nil, errors.New("there are no requests to replay; a log needs GET requests answered with 200 or 206")
	}
	if settings.Exchange != nil {
		source = source.Unstated() // a member places only what its own counts have earned
	}
	r := &run{Settings: settings, network: network, source: source, egress: network.Egresses()}
	r.costs = policy.Costs{Paths: network, Traffic: r.Objective == solver.SaveTraffic}
	r.costs.Transit = *cmp.Or(r.TransitCost, new(1.0))
	r.admission.PlacedOnly = r.PlacedOnly || r.Exchange != nil
	r.tally = newTally(len(network.Nodes), source.Requests)
	if err := r.makeCaches(); err != nil {
		return nil, err
	}
	if r.Sampled {
		r.sampler = newSampler(r)
	}
	if r.Strategy.Planned() {
		if err := r.startPlanning(ctx); err != nil {
			return nil, err
		}
	}
	queue := make([]trace.Request, 0, batch)
	err := source.replay(func(q trace.Request) (err error) {
		queue = append(queue, q)
		if len(queue) == batch {
			queue, err = queue[:0], r.serveAll(ctx, queue)
		}
		return err
	})
	if err == nil {
		err = r.serveAll(ctx, queue)
	}
	if err != nil {
		return nil, err
	}
	return r.result(), nil
}

func (r *run) startPlanning(ctx context.Context) (err error) {
	domains := r.network.Parts()
	if r.Exchange == nil {
		domains = [][]int{slices.Concat(domains...)}
	}
	r.plannerOf = make([]*planner, len(r.caches))
	for _, nodes := range domains {
		p := newPlanner(r, nodes)
		r.planners = append(r.planners, p)
		for _, node := range nodes {
			r.plannerOf[node] = p
		}
	}
	if r.Online() {
		r.online = newOnline(r)
	} else if r.Exchange != nil {
		r.exchange, err = newExchangePoint(r)
	}
	for _, p := range r.planners {
		err = cmp.Or(err, p.start(ctx))
	}
	return err
}

func (r *run) serveAll(ctx context.Context, requests []trace.Request) error {
	var sizes [batch]int64
	for i, q := range requests {
		sizes[i] = r.source.objects[q.Object].size
	}
	serve := r.server()
	warmup := r.Uncounted(r.source)
	for i, q := range requests {
		if r.done == warmup && warmup > 0 {
			r.tally = newTally(len(r.caches), r.source.Requests-warmup)
			q.Continued = false
		}
		if r.sampler != nil {
			r.sampler.advance(q.Time)
		}
		if r.exchange != nil {
			if err := r.exchange.advance(ctx, q.Time); err != nil {
				return err
			}
		}
		if r.planners != nil {
			if err := r.plannerOf[q.Node].observe(ctx, q); err != nil {
				return err
			}
		}
		r.now, r.continued = q.Time, q.Continued
		if r.online != nil {
			r.online.advance(q.Time)
		}
		server, hit := serve(int(q.Node), q.Object, sizes[i])
		asked := sizes[i] - int64(q.Unasked)
		r.tally.request(int(q.Node), server, hit, asked, q.Continued)
		exchanged := !hit && r.exchange != nil && r.exchange.fetch(q.Object, sizes[i], r.placedAt(server, q.Object))
		if exchanged {
			r.tally.fromExchange(int(q.Node), server, asked, q.Continued)
		}
		if q.Unasked > 0 {
			r.countUnasked(q, server, hit, exchanged)
		}
		r.done++
	}
	if r.Progress != nil {
		r.Progress(int64(len(requests)))
	}
	return ctx.Err()
}

func (r *run) makeCaches() error {
	config := r.Cache
	switch r.Strategy {
	case LRU, LRUPath:
		config.Policy = evict.LRU
	case LFU, LFUPath:
		config.Policy = evict.LFU
	default:
		if config.Policy == "" {
			config.Policy, config.Split = planning.Eviction(solver.Strategy(r.Strategy), config.Split)
		}
	}
	if r.Strategy == NRR || r.Strategy.Planned() && (r.Fill == Eager || r.Exchange != nil) && !r.Online() {
		r.replicas = make([][]int32, len(r.source.objects))
	}
	for i := range r.network.Nodes {
		var evicted func(int32)
		if r.replicas != nil {
			evicted = func(object int32) { r.forget(i, object) }
		}
		config.Capacity = r.capacity(i)
		cache, err := evict.New(config, evicted)
		if err != nil {
			return err
		}
		r.caches = append(r.caches, cache)
	}
	return nil
}

func (r *run) capacity(node int) int64 {
	return int64(min(r.network.Nodes[node].Capacity*(1+1e-12), 1<<62)) // 29% of 100 is 28.999999999999996
}

// stored returns the objects that a node holds, and their size.
func (r *run) stored(node int) (objects int, size int64) {
	if r.online != nil {
		copies := r.online.members[node].Copies
		return copies.Len(), copies.Used()
	}
	return r.caches[node].Len(), r.caches[node].Used()
}

// store offers a node an object that it does not hold.
func (r *run) store(node int, object int32, size int64, placed bool) bool {
	kept := r.caches[node].Add(object, size, placed)
	if !kept {
		return false
	}
	r.tally.stored += float64(size)
	if r.replicas != nil {
		r.replicas[object] = append(r.replicas[object], int32(node))
	}
	return true
}

func (r *run) forget(node int, object int32) {
	r.replicas[object] = slices.DeleteFunc(r.replicas[object], func(j int32) bool { return int(j) == node })
}
