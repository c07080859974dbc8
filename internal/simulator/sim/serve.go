package sim

import (
	"time"

	"huecache/solver"
)

// A server answers one request. It returns the node whose cache answered, and
// whether that cache had the object or asked the origin.
type server func(node int, object int32, size int64) (server int, hit bool)

func (r *run) server() server {
	switch r.Strategy {
	case None:
		return func(node int, _ int32, _ int64) (int, bool) { return node, false }
	case LRU, LFU:
		return r.serveAlone
	case LRUPath, LFUPath:
		return r.serveOnPath
	case NRR:
		return r.serveNearest
	}
	switch {
	case r.EnRoute:
		return r.serveOnPath
	case r.online != nil && r.Direct:
		return r.online.serveDirect
	case r.online != nil:
		return r.online.serve
	case r.Direct:
		return r.servePlannedDirect
	}
	return r.servePlanned
}

func (r *run) serveAlone(node int, object int32, size int64) (int, bool) {
	hit := r.caches[node].Touch(object)
	if !hit {
		r.store(node, object, size, r.placedAt(node, object))
	}
	return node, hit
}

func (r *run) placedAt(node int, object int32) bool {
	return r.planners != nil && r.plannerOf[node].keeps(node, int(r.source.objects[object].content))
}

func (r *run) serveOnPath(node int, object int32, size int64) (int, bool) {
	if _, hit := r.serveAlone(node, object, size); hit {
		return node, true
	}
	for hop := range r.network.Path(node, r.egress[node]) {
		if _, hit := r.serveAlone(hop.To, object, size); hit {
			return hop.To, true
		}
	}
	return node, false
}

func (r *run) serveNearest(node int, object int32, size int64) (int, bool) {
	if r.caches[node].Touch(object) {
		return node, true
	}
	nearest := r.nearestReplica(node, object)
	r.store(node, object, size, false)
	if nearest == solver.None {
		return node, false
	}
	return nearest, r.caches[nearest].Touch(object)
}

// nearestReplica returns solver.None where the origin is nearer than any copy.
func (r *run) nearestReplica(node int, object int32) int {
	nearest := solver.None
	least := r.costs.Miss(node, r.egress[node], r.OriginDelay)
	for _, j := range r.replicas[object] {
		distance := r.costs.Hit(node, int(j))
		if distance < least || distance == least && nearest == solver.None {
			nearest, least = int(j), distance
		}
	}
	return nearest
}

// servePlanned follows a cache node: its own store, then at most one peer, which
// asks the origin. Spare room keeps whatever passes.
func (r *run) servePlanned(node int, object int32, size int64) (int, bool) {
	if r.caches[node].Touch(object) {
		return node, true
	}
	content := int(r.source.objects[object].content)
	server, placed := r.plannerOf[node].route(node, content)
	if server == node {
		r.fetch(node, object, size, placed)
		return node, false
	}
	hit := r.caches[server].Touch(object)
	if !hit {
		r.fetch(server, object, size, placed)
	}
	r.fetch(node, object, size, false)
	return server, hit
}

func (r *run) fetch(node int, object int32, size int64, placed bool) {
	if r.admission.Keeps(object, placed, time.Time{}) && r.store(node, object, size, placed) && placed {
		r.tally.filled += float64(size)
	}
}
