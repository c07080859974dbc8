package cache

import (
	"context"

	"huecache/internal/cache/observe"
	"huecache/internal/protocol/nodeinfo"
)

// Meter returns the node's counters, which include more than Stats does.
func (n *Node) Meter() *observe.Meter { return n.handler.Meter }

// Fetch requests an origin URL as a client would, and tells where the time went.
func (n *Node) Fetch(ctx context.Context, url string) nodeinfo.Fetched {
	return n.handler.Fetch(ctx, url)
}

// Traffic returns what the node has served, by host and by rule.
func (n *Node) Traffic() nodeinfo.Traffic { return n.handler.Meter.Traffic() }
