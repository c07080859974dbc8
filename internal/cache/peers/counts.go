package peers

import (
	"huecache/internal/address"
	"huecache/internal/protocol/purgelog"
)

// An operator's purge is answered with the number of objects that it has removed at all nodes.
// Each node keeps its own count for a while, and tells the purge's author.

// keptCounts bounds the purges of which a node remembers how many objects they removed.
const keptCounts = 1024

// tally is what the other nodes have said of a purge for which an operator waits.
type tally struct {
	objects  map[address.Node]int
	sweeping bool
}

// count is what another node's purge has removed here.
type count struct {
	author purgelog.Author
	number uint64
	of     Count
}

func resultOf(own Count) PurgeResult {
	objects, complete := own()
	return PurgeResult{Purged: objects, Nodes: 1, Sweeping: !complete}
}

// addCounts tells the author of some purges what they have removed here. It may wait for a moment.
func addCounts(m *purgelog.Message, counts []count) {
	m.Found = map[uint64]int{}
	for _, c := range counts {
		objects, complete := c.of()
		m.Found[c.number] = max(m.Found[c.number], objects)
		m.Sweeping = m.Sweeping || !complete
	}
}

// takeCounts notes what a node says that this one's purges have removed there. It needs mu.
func (p *Purger) takeCounts(node address.Node, m purgelog.Message) {
	for number, objects := range m.Found {
		if t := p.awaited[number]; t != nil {
			t.objects[node] = objects
			t.sweeping = t.sweeping || m.Sweeping
		}
	}
}

func (p *Purger) keepCount(c count) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.counts = append(p.counts[max(0, len(p.counts)+1-keptCounts):], c)
}

// unreportedCounts returns what a peer's purges have removed here since this node last called it.
// They go with the next call, since a peer that cannot call this node takes that call as the confirmation.
func (p *Purger) unreportedCounts(c *replica) (counts []count) {
	for _, kept := range p.counts {
		if kept.author == c.author && (kept.author != c.reported.author || kept.number > c.reported.number) {
			counts = append(counts, kept)
		}
	}
	return counts
}
