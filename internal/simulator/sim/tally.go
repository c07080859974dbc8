package sim

import "huecache/solver"

// timelineSteps is the number of parts into which a run's hit ratio is split.
const timelineSteps = 50

// flow sums what one node got from one cache.
type flow struct {
	hits, misses        int64
	hitBytes, missBytes float64
	copied              float64 // bytes that no client gets, such as eager fills; in a node's own flow, from the origin
	// exchanged are the misses, and exchangedBytes those and the fills, that an exchange has answered.
	exchanged      int64
	exchangedBytes float64
}

// tally gathers traffic by pair of nodes, so that a request walks no path.
type tally struct {
	own    []flow
	remote [][]flow // a node's row is made on its first remote request

	filled, exchangeFills  float64
	exchangeHitBytes       float64
	stored                 float64 // bytes written to the stores
	relocations            int64
	steeredHits            int64
	titleChanges           int64
	messages, messageBytes int64   // of the directory
	lookupDelay            float64 // ms

	step, left int64 // requests in a step of the timeline, and in the rest of this one
	stepHits   int64
	timeline   []float64
}

func newTally(nodes int, requests int64) *tally {
	step := max(1, requests/timelineSteps)
	return &tally{own: make([]flow, nodes), remote: make([][]flow, nodes), step: step, left: step}
}

func (t *tally) flow(node, server int) *flow {
	if server == node || server == solver.None {
		return &t.own[node]
	}
	if t.remote[node] == nil {
		t.remote[node] = make([]flow, len(t.own))
	}
	return &t.remote[node][server]
}

// request counts bytes, and a request unless they continue one. So a request for
// several parts of an object is a hit if its first part is.
func (t *tally) request(node, server int, hit bool, size int64, continued bool) {
	f, requests := t.flow(node, server), int64(1)
	if continued {
		requests = 0
	}
	if hit {
		f.hits += requests
		f.hitBytes += float64(size)
		t.stepHits++
	} else {
		f.misses += requests
		f.missBytes += float64(size)
	}
	t.left--
	if t.left == 0 {
		t.timeline = append(t.timeline, float64(t.stepHits)/float64(t.step))
		t.left, t.stepHits = t.step, 0
	}
}

// steeredHit marks the last request as a remote hit that crossed one cache.
func (t *tally) steeredHit(continued bool) {
	if !continued {
		t.steeredHits++
	}
}

// fromExchange marks the last miss as answered by the exchange.
func (t *tally) fromExchange(node, server int, size int64, continued bool) {
	f := t.flow(node, server)
	f.exchangedBytes += float64(size)
	if !continued {
		f.exchanged++
	}
	t.exchangeHitBytes += float64(size)
}

// copy counts a fill from another node, or from the origin for solver.None.
func (t *tally) copy(node, from int, size int64) {
	t.flow(node, from).copied += float64(size)
	t.filled += float64(size)
}

func (t *tally) each(visit func(node, server int, f flow)) {
	for node, f := range t.own {
		visit(node, node, f)
		for server, f := range t.remote[node] {
			if f != (flow{}) {
				visit(node, server, f)
			}
		}
	}
}
