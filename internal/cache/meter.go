package cache

import (
	"huecache/internal/cache/nodeinfo"
	"huecache/internal/cache/observe"
)

// Meter returns the node's counters, which include more than Stats does.
func (n *Node) Meter() *observe.Meter { return n.handler.Meter }

// Traffic returns what the node has served, by host and by rule.
func (n *Node) Traffic() nodeinfo.Traffic { return n.handler.Meter.Traffic() }
