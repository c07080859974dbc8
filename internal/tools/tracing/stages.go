package tracing

import (
	"cmp"
	"fmt"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/tools/entries"
)

// Stage is one lookup.
type Stage struct {
	Name string `json:"stage"`
	// Key is what the packet looks up.
	Key string `json:"key"`
	// Entry is the one that matches, if any. The stages pool and miss have no table.
	Entry *entries.Row `json:"entry,omitempty"`
	// Node is the one that the stage would choose.
	Node address.Node `json:"node,omitempty"`
	// Decides marks the stages that choose a new connection's node.
	Decides bool `json:"decides"`
}

// lookups finds the entries that a packet matches.
type lookups struct {
	tables *steer.Tables
	names  *entries.Names
}

// stages lists the lookups that lead to an outcome, in order.
func (l lookups) stages(h headers, outcome steer.Counter) []Stage {
	dst, inSite := l.tables.Site.Split(h.destination)
	switch {
	case outcome == steer.Arrival || outcome == steer.Refused:
		from, _ := l.tables.Site.Split(h.source)
		return []Stage{l.exact(steer.Key{Table: steer.NodeTable, Node: from.Node}, fmt.Sprint(from.Node))}
	case outcome >= steer.Pinned && outcome <= steer.Miss:
		return l.steered(dst)
	case h.ip != 0 && !inSite && (len(l.tables.Clients) > 0 || len(l.tables.Servers) > 0):
		client := l.best(steer.ClientTable, h.source.Unmap().String(),
			func(k steer.Key) bool { return k.Prefix.Contains(h.source) })
		server := l.best(steer.ServerTable, h.destination.Unmap().String(),
			func(k steer.Key) bool { return k.Prefix.Contains(h.destination) })
		server.Decides = outcome == steer.Intercept
		return []Stage{client, server}
	}
	return []Stage{}
}

func (l lookups) steered(dst address.Content) []Stage {
	decision, slice := l.tables.Decide(dst), steer.SliceOf(dst.Hash)
	pool := Stage{Name: steer.Pool.String(), Key: fmt.Sprint(dst.Node), Node: dst.Node}
	class := l.exact(steer.Key{Table: steer.ClassTable, Class: dst.Class}, fmt.Sprint(dst.Class))
	if dst.Hash == address.SourceHash && dst.Node != address.AnyNode {
		pool.Decides = true
		return []Stage{pool, class}
	}
	stages := []Stage{
		l.exact(steer.Key{Table: steer.ContentTable, Hash: dst.Hash}, dst.Hash.String()),
		pool,
		l.best(steer.ColorTable, fmt.Sprintf("0x%04x", uint16(dst.Mask)),
			func(k steer.Key) bool { return dst.Mask&k.Mask == k.Value }),
		l.best(steer.PartitionTable, fmt.Sprintf("0x%03x class=%d", slice, dst.Class),
			func(k steer.Key) bool { return k.Class == dst.Class && (slice^k.Slice)>>(steer.SliceBits-k.Bits) == 0 }),
	}
	if decision.Stage == steer.Miss {
		stages = append(stages, Stage{Name: steer.Miss.String(), Node: l.tables.Self})
	}
	stages[decision.Stage-steer.Content].Decides = true
	chosen := cmp.Or(decision.Replaced, decision.Node)
	failover := l.exact(steer.Key{Table: steer.FailoverTable, Node: chosen}, fmt.Sprint(chosen))
	failover.Decides = failover.Entry != nil
	return append(stages, failover, class)
}

func (l lookups) exact(key steer.Key, text string) Stage {
	return l.best(key.Table, text, func(k steer.Key) bool { return k == key })
}

// best looks for the matching entry with the highest priority or the longest prefix.
func (l lookups) best(table steer.Table, key string, matches func(steer.Key) bool) Stage {
	stage := Stage{Name: table.String(), Key: key}
	var best steer.Entry
	for e := range l.tables.Entries() {
		if e.Key.Table != table || !matches(e.Key) {
			continue
		}
		if stage.Entry == nil || outranks(e, best) {
			best, stage.Entry, stage.Node = e, new(l.names.Row(e)), e.Action.Node
		}
	}
	return stage
}

func outranks(a, b steer.Entry) bool {
	return cmp.Or(cmp.Compare(a.Key.Priority, b.Key.Priority), cmp.Compare(a.Key.Bits, b.Key.Bits),
		cmp.Compare(a.Key.Prefix.Bits(), b.Key.Prefix.Bits()), cmp.Compare(b.Action.Node, a.Action.Node)) > 0
}
