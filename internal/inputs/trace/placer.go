package trace

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"huecache/internal/inputs/input"
	"huecache/internal/inputs/logformat"
	"huecache/internal/inputs/topology"
)

// placer finds the node at which each request arrives.
type placer struct {
	index   *topology.Index
	nodes   int
	clients *Clients
	// The last node's name, and some recent clients, need no second look.
	lastName []byte
	lastNode int
	recent   [1 << 12]placedClient

	// The requests by how they were placed. The unlisted are among the hashed.
	named, listed, hashed, unlisted int64
	firstUnlisted                   string
}

type placedClient struct {
	hash   uint64
	node   int32
	listed bool
}

// place returns anyNode for a request without a client.
func (p *placer) place(e *logformat.Entry) (node int, err error) {
	switch {
	case len(e.Node) > 0:
		if !slices.Equal(e.Node, p.lastName) {
			p.lastNode, err = p.index.Find(string(e.Node))
			if err != nil {
				return 0, err
			}
			p.lastName = append(p.lastName[:0], e.Node...)
		}
		p.named++
		return p.lastNode, nil
	case len(e.Client) == 0:
		return anyNode, nil
	}
	hash := xxh3.Hash(e.Client)
	c := &p.recent[hash%uint64(len(p.recent))]
	if c.hash != hash {
		node, listed := p.clients.find(e.Client)
		if !listed {
			node = hashClient(e.Client, p.nodes)
		}
		*c = placedClient{hash, int32(node), listed}
	}
	if c.listed {
		p.listed++
		return int(c.node), nil
	}
	p.hashed++
	if p.clients != nil {
		p.unlisted++
	}
	return int(c.node), nil
}

func (p *placer) account(requests int64) string {
	var ways []string
	for _, way := range []struct {
		requests int64
		text     string
	}{
		{p.named, "as named"}, {p.listed, "by the client table"}, {p.hashed, "by a hash of the client"},
		{requests - p.named - p.listed - p.hashed, "evenly, for want of a client"},
	} {
		if way.requests == requests {
			ways = []string{way.text}
		} else if way.requests > 0 {
			ways = append(ways, fmt.Sprintf("%s %s", input.Thousands(way.requests), way.text))
		}
	}
	text := "placed at nodes: " + strings.Join(ways, ", ")
	if p.hashed > 0 && p.clients == nil {
		text += " (--clients says where clients are)"
	}
	return text
}

// hashClient gives a client the same node in every run and on every machine.
func hashClient(client []byte, nodes int) int {
	// Only an address with a colon or a comma has several spellings, or a port.
	if slices.Contains(client, ':') || slices.Contains(client, ',') {
		if addr, ok := parseClient(string(client)); ok {
			client = addr.AppendTo(nil)
		}
	}
	return int(xxh3.Hash(client) % uint64(nodes))
}

// spread places the nth request of a log that names no clients.
func spread(n int64, nodes int) int {
	var b [8]byte
	binary.LittleEndian.PutUint64(b[:], uint64(n))
	return int(xxh3.Hash(b[:]) % uint64(nodes))
}
