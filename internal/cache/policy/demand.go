package policy

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"huecache/internal/address"
	"huecache/internal/planning"
	"huecache/internal/protocol/nodeinfo"
)

const (
	// demandBytes bounds the table between two drains.
	demandBytes = 32 << 20
	// demandShards share that, so that a hit locks only the counts of its own.
	demandShards = 16
	shardBytes   = demandBytes / demandShards
	// demandEntry estimates the memory of a content, besides its texts.
	demandEntry = 160
	// timedContents bounds the origins' delays that wait for a request to be counted.
	timedContents = 4096
)

// DemandTable counts requests by content. When it is full it forgets the least
// requested contents, which no placement would choose.
type DemandTable struct {
	// Full, if set, hears each time that it does.
	Full   func()
	shards [demandShards]demandShard
}

type demandShard struct {
	mu       sync.Mutex
	contents map[demandKey]*nodeinfo.Demand
	bytes    int
	expected int // the contents before the last drain, so that hits need not grow the map again
	groups   planning.Groups
	delays   map[address.Hash]float32 // ms
}

type demandKey struct {
	hash   address.Hash
	viewer address.Node
}

func demandCost(row *nodeinfo.Demand) int { return demandEntry + len(row.Key) + len(row.URL) }

// Add counts a request.
func (t *DemandTable) Add(c Content, viewer address.Node) {
	forgot := t.shard(c.Name.Hash).add(c, viewer)
	if forgot && t.Full != nil {
		t.Full()
	}
}

func (t *DemandTable) shard(h address.Hash) *demandShard { return &t.shards[h%demandShards] }

func (d *demandShard) add(c Content, viewer address.Node) (forgot bool) {
	name, size, key := c.Name, c.Size, demandKey{c.Name.Hash, viewer}
	d.mu.Lock()
	defer d.mu.Unlock()
	row := d.contents[key]
	if row == nil {
		if d.contents == nil {
			d.contents = make(map[demandKey]*nodeinfo.Demand, d.expected)
			d.groups.Parts = demandShards
		}
		row = &nodeinfo.Demand{Key: name.Key, URL: c.URL, Hash: name.Hash, Class: name.Class, Viewer: viewer}
		d.contents[key] = row
		d.bytes += demandCost(row)
	}
	if delay, timed := d.delays[name.Hash]; timed {
		row.OriginDelay = delay
		delete(d.delays, name.Hash)
	}
	if name.Key != c.Key {
		size = d.groups.Size(name.Hash, xxh3.HashStringSeed(c.Key, uint64(name.Hash)), size)
	}
	row.Size = max(row.Size, size)
	row.Requests++
	if d.bytes <= shardBytes {
		return false
	}
	d.shrink()
	return true
}

// Timed notes how long an origin took to answer, for the content's next request to
// report. Half of it counts, since the delays of links are one way too.
func (t *DemandTable) Timed(name address.Name, took time.Duration) {
	d := t.shard(name.Hash)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.delays == nil || len(d.delays) >= timedContents/demandShards {
		d.delays = map[address.Hash]float32{}
	}
	d.delays[name.Hash] = float32(took.Seconds() * 1000 / 2)
}

func (d *demandShard) shrink() {
	for floor := int64(1); d.bytes > shardBytes/2; floor *= 2 {
		for key, row := range d.contents {
			if row.Requests <= floor && d.bytes > shardBytes/2 {
				d.bytes -= demandCost(row)
				delete(d.contents, key)
			}
		}
	}
}

// Drain returns what has been counted since the last call, the most requested first.
func (t *DemandTable) Drain() []nodeinfo.Demand {
	var counted []*nodeinfo.Demand // pointers are cheaper to sort than rows
	for i := range t.shards {
		counted = slices.AppendSeq(counted, maps.Values(t.shards[i].take()))
	}
	slices.SortFunc(counted, func(a, b *nodeinfo.Demand) int {
		if a.Requests != b.Requests {
			return cmp.Compare(b.Requests, a.Requests)
		}
		return cmp.Or(strings.Compare(a.Key, b.Key), cmp.Compare(a.Viewer, b.Viewer))
	})
	rows := slices.Grow([]nodeinfo.Demand(nil), len(counted))
	for _, row := range counted {
		rows = append(rows, *row)
	}
	return rows
}

// take empties the shard, and returns what it has counted.
func (d *demandShard) take() map[demandKey]*nodeinfo.Demand {
	d.mu.Lock()
	defer d.mu.Unlock()
	contents := d.contents
	d.contents, d.bytes, d.expected = nil, 0, len(contents)
	return contents
}
