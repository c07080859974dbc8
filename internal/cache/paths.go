package cache

import (
	"context"

	"huecache/internal/cache/health"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/target"
	"huecache/internal/protocol/nodeinfo"
)

func (n *Node) newHealthMonitor(running context.Context, meter *observe.Meter) *health.Monitor {
	return health.NewMonitor(health.Config{
		Running: running, Network: n.Network, Meter: meter, PeerTimeout: n.config.PeerTimeout,
		ToPeer: n.toPeer, ToOrigin: n.toOrigin, DialOrigin: n.toOrigin.Standard.DialContext,
	})
}

// unreachable reports whether a request for a target would fail to reach any server.
func (n *Node) unreachable(t target.Target) bool {
	if rule := t.Rule; rule.Rule != nil && (rule.Failover != nil || rule.Proxy != nil) {
		return false // there is another way
	}
	u, _ := t.Upstream()
	return n.health.OriginUnreachable(u)
}

// Paths returns what the node has measured on its data paths.
func (n *Node) Paths() nodeinfo.Health {
	var origins []string
	for _, origin := range n.Origins() {
		origins = append(origins, origin.URL)
	}
	return nodeinfo.Health{
		Paths: n.health.Paths(), Unreachable: n.health.Unreachable(origins),
		Behind: !n.purger.Current(), Rules: n.rulesState(),
	}
}
