package observe

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"huecache/internal/protocol/nodeinfo"
)

const (
	// maxHosts and maxRules bound the names that have series of their own.
	maxHosts = 100
	maxRules = 200
	// maxCandidates bounds the names whose recent bytes are followed in case they deserve a row.
	maxCandidates = 2000
	// halfLife is the time after which bytes weigh half as much.
	halfLife = time.Hour
	// margin is how many times heavier than a row a name must be to replace it. So in the long run
	// a row changes its name once in a halfLife at most, however many names clients invent.
	margin = 2
)

// ranking keeps a row of counts for each of the names with the most recent bytes, and sums the rest
// under nodeinfo.Other. A row starts from zero and only rises, as a Prometheus counter must.
type ranking struct {
	rows       map[string]*row
	other      counts
	candidates map[string]candidate
	// cutoff is the highest priority that has been dropped from the candidates.
	cutoff float64
	aged   time.Time
}

type row struct {
	counts
	weight float64 // recent bytes
}

// candidate is a name without a row. As in the Space-Saving algorithm, a new one's priority starts from
// the cutoff, so that a stream of names that are each used once cannot keep a steady one out.
type candidate struct{ weight, priority float64 }

// merge adds new counts, and returns how many of their requests found no row because all limit were taken.
func (r *ranking) merge(latest map[string]*counts, limit int, now time.Time) (crowdedOut int64) {
	if r.rows == nil {
		r.rows, r.candidates, r.aged = map[string]*row{}, map[string]candidate{}, now
	}
	r.age(now)
	var contenders []string
	for name, c := range latest {
		weight := float64(max(c.ClientBytes, c.OriginBytes, c.Requests))
		switch own := r.rows[name]; {
		case own != nil:
			own.weight += weight
		case c.served && name != nodeinfo.Other:
			known := cmp.Or(r.candidates[name], candidate{priority: r.cutoff})
			r.candidates[name] = candidate{known.weight + weight, known.priority + weight}
			contenders = append(contenders, name)
		}
	}
	r.promote(contenders, limit)
	for name, c := range latest {
		if own := r.rows[name]; own != nil {
			own.add(c)
			continue
		}
		r.other.add(c)
		if c.served && name != nodeinfo.Other {
			crowdedOut += c.Requests
		}
	}
	r.pruneCandidates()
	return crowdedOut
}

// age lowers every weight for the time that has passed, at most once a minute.
func (r *ranking) age(now time.Time) {
	elapsed := now.Sub(r.aged)
	if elapsed < time.Minute {
		return
	}
	r.aged = now
	factor := math.Exp2(-float64(elapsed) / float64(halfLife))
	for _, own := range r.rows {
		own.weight *= factor
	}
	for name, c := range r.candidates {
		r.candidates[name] = candidate{c.weight * factor, c.priority * factor}
	}
	r.cutoff *= factor
}

// promote gives rows to the heaviest contenders, while there is room or a much lighter row.
func (r *ranking) promote(contenders []string, limit int) {
	slices.SortFunc(contenders, func(a, b string) int {
		return cmp.Compare(r.candidates[b].weight, r.candidates[a].weight)
	})
	for _, name := range contenders {
		weight := r.candidates[name].weight
		if len(r.rows) >= limit {
			lightest := slices.MinFunc(slices.Collect(maps.Keys(r.rows)), func(a, b string) int {
				return cmp.Compare(r.rows[a].weight, r.rows[b].weight)
			})
			lost := r.rows[lightest].weight
			if weight <= margin*lost {
				return
			}
			r.candidates[lightest] = candidate{lost, r.cutoff + lost}
			delete(r.rows, lightest)
		}
		r.rows[name] = &row{weight: weight}
		delete(r.candidates, name)
	}
}

// pruneCandidates drops the lower half once there are too many.
func (r *ranking) pruneCandidates() {
	if len(r.candidates) <= maxCandidates {
		return
	}
	names := slices.SortedFunc(maps.Keys(r.candidates), func(a, b string) int {
		return cmp.Compare(r.candidates[b].priority, r.candidates[a].priority)
	})
	dropped := names[maxCandidates/2:]
	r.cutoff = max(r.cutoff, r.candidates[dropped[0]].priority)
	for _, name := range dropped {
		delete(r.candidates, name)
	}
}

// all yields each row, and nodeinfo.Other.
func (r *ranking) all(yield func(string, *counts) bool) {
	for name, own := range r.rows {
		if !yield(name, &own.counts) {
			return
		}
	}
	yield(nodeinfo.Other, &r.other)
}

// volumes returns a copy of the rows that have any traffic.
func (r *ranking) volumes() map[string]nodeinfo.Volume {
	volumes := map[string]nodeinfo.Volume{}
	for name, c := range r.all {
		if c.Requests > 0 || c.ClientBytes > 0 || c.OriginBytes > 0 {
			var v nodeinfo.Volume
			v.Add(c.Volume)
			volumes[name] = v
		}
	}
	return volumes
}
