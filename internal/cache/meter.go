package cache

import "huecache/internal/cache/observe"

// Meter returns the node's counters, which include more than Stats does.
func (n *Node) Meter() *observe.Meter { return n.handler.Meter }
