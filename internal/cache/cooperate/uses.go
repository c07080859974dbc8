package cooperate

import (
	"sync"

	"huecache/internal/address"
	"huecache/internal/cache/policy"
	"huecache/internal/directory"
)

const (
	useShards = 32
	// objectsPerTick ends a tick's delivery. The other shards wait for the next ticks, at most 1.6 s,
	// and meanwhile merge the requests for each object. So a busy node reports less for each hit.
	objectsPerTick = 256
)

// useLog lets hits count themselves without the lookups' lock. The directory hears of them at each tick.
type useLog struct {
	shards [useShards]useShard
	next   int // the shard to deliver first
}

type useShard struct {
	sync.Mutex
	uses map[useKey]uses
	// spare is the map of the last delivery, emptied, so that a hit allocates nothing. deliver alone uses it.
	spare map[useKey]uses
}

type useKey struct {
	directory.Key
	viewer address.Node
}

// uses sums the requests for one object from the viewers of one node.
type uses struct {
	served, bytes int64
	// Of those that no lookup has counted, some were for the whole object and some for ranges.
	whole, ranges, rangeBytes int64
}

// Used counts a request that an object answers.
func (c *Cooperator) Used(u policy.Use) {
	if d := c.lookups(); d != nil {
		d.uses.add(u)
	}
}

func (l *useLog) add(u policy.Use) {
	key := useKey{keyOf(u.Key, u.Name), u.Viewer}
	shard := &l.shards[key.Object%useShards]
	shard.Lock()
	defer shard.Unlock()
	if shard.uses == nil {
		shard.uses = map[useKey]uses{}
	}
	sum := shard.uses[key]
	sum.served++
	sum.bytes += u.Bytes
	switch {
	case u.Counted:
	case u.Bytes >= u.Size:
		sum.whole++
	default:
		sum.ranges++
		sum.rangeBytes += u.Bytes
	}
	shard.uses[key] = sum
}

// deliver passes the uses of some shards on: of all, unless the node is busy. The caller holds the lookups' mu.
func (l *useLog) deliver(m *directory.Member) {
	delivered := 0
	for range useShards {
		delivered += l.shards[l.next].deliver(m)
		l.next = (l.next + 1) % useShards
		if delivered >= objectsPerTick {
			return
		}
	}
}

// deliver empties the shard, and returns how many sums it had.
func (s *useShard) deliver(m *directory.Member) int {
	s.Lock()
	waiting := s.uses
	s.uses = s.spare
	s.Unlock()
	for key, sum := range waiting {
		for range sum.served {
			m.Served(sum.bytes / sum.served)
		}
		// A range counts as its share of what is stored.
		ranges := float32(sum.ranges)
		if size, held := m.Copies.Size(key.Object); held && size > 0 {
			ranges = min(ranges, float32(sum.rangeBytes)/float32(size))
		}
		if requests := float32(sum.whole) + ranges; requests > 0 {
			m.Count(key.Key, key.viewer, requests)
		}
	}
	sums := len(waiting)
	s.spare = nil
	if sums > 0 { // an idle node keeps no map
		clear(waiting)
		s.spare = waiting
	}
	return sums
}
