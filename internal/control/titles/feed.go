package titles

import (
	"huecache/internal/address"
	"huecache/internal/directory"
)

// sweepStep is about the number of titles that a follower reads at a time, while it holds up reports.
const sweepStep = 1 << 13

// Server names the node that serves a title, or with AnyNode says that none does.
type Server struct {
	Title address.Hash
	Node  address.Node
}

// Feed tells one cache which node serves each title: first for the whole table, and
// then for each change. It keeps no copy of what it has told.
type Feed struct {
	table   *Table
	started bool
	seen    uint64 // changes
	swept   int    // slices
}

// NewFeed returns a feed that has told nothing.
func NewFeed(table *Table) *Feed { return &Feed{table: table} }

// Next returns what the cache has yet to hear, or a part of it if there is more. With
// anew, the cache must first forget all that it has been told.
func (f *Feed) Next(v directory.Vantage) (servers []Server, anew, more bool) {
	t := f.table
	t.mu.RLock()
	defer t.mu.RUnlock()
	complete := false
	if f.started {
		f.seen, complete = t.since(f.seen, func(title address.Hash) {
			servers = append(servers, Server{title, v.Server(t.find(title))})
		})
	}
	if !complete {
		f.started, f.seen, f.swept = true, t.changes, 0
	}
	for read := 0; f.swept < directory.Slices && read < sweepStep; f.swept++ {
		for i := range t.slices[f.swept] {
			l := &t.slices[f.swept][i].Location
			if node := v.Server(l); node != address.AnyNode {
				servers = append(servers, Server{l.Title, node})
			}
			read++
		}
	}
	return servers, !complete, f.swept < directory.Slices
}
