package sim

import (
	"huecache/internal/inputs/trace"
	"huecache/solver"
)

// countUnasked adds the bytes of a range's chunks that the client has not asked for. They
// travel from the origin to a cache and between caches, but never to a client.
func (r *run) countUnasked(q trace.Request, server int, hit, exchanged bool) {
	bytes := float64(q.Unasked)
	if fetcher := r.firstCache(server); !hit && fetcher != solver.None {
		fromOrigin := r.tally.flow(fetcher, fetcher)
		fromOrigin.copied += bytes
		if exchanged {
			fromOrigin.exchangedBytes += bytes
		}
	}
	if server == int(q.Node) || r.Direct && r.Strategy.Planned() && !r.onPath() {
		return // the server has sent the range straight to the client
	}
	if asker := r.firstCache(int(q.Node)); asker != server && asker != solver.None {
		r.tally.flow(asker, server).copied += bytes
	}
}

// firstCache returns the first cache that a node's request meets, or solver.None.
func (r *run) firstCache(node int) int {
	switch {
	case r.Strategy == None:
		return solver.None
	case r.capacity(node) > 0:
		return node
	case !r.onPath():
		return solver.None
	}
	for hop := range r.network.Path(node, r.egress[node]) {
		if r.capacity(hop.To) > 0 {
			return hop.To
		}
	}
	return solver.None
}

// onPath reports whether every cache on the way to the origin is asked.
func (r *run) onPath() bool {
	return r.Strategy == LRUPath || r.Strategy == LFUPath || r.EnRoute && r.Strategy.Planned()
}
