package observe

import (
	"cmp"
	"fmt"

	"github.com/prometheus/client_golang/prometheus"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
)

// PathCollector returns what a node has measured as Prometheus metrics. name may not know a peer's.
func PathCollector(read func() nodeinfo.Health, name func(address.Node) string) prometheus.Collector {
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		gauge := func(name, help string, value float64, labels prometheus.Labels) {
			desc := prometheus.NewDesc("huecache_cache_"+name, help, nil, labels)
			out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value)
		}
		bit := map[bool]float64{true: 1}
		h := read()
		for _, p := range h.Paths {
			peer := prometheus.Labels{"peer": cmp.Or(name(p.Node), fmt.Sprint(p.Node))}
			gauge("peer_reachable", "Whether requests to a peer get through.", bit[p.Problem == ""], peer)
			if p.Problem == "" {
				gauge("peer_round_trip_seconds", "The smoothed round trip to a peer.", p.RoundTripMS/1000, peer)
			}
		}
		gauge("unreachable_upstreams", "Origins and parents that cannot be reached.", float64(len(h.Unreachable)), nil)
		gauge("purges_behind", "Whether the node may have missed purges, and so revalidates.", bit[h.Behind], nil)
		gauge("rules", "Rules in force.", float64(h.Rules.Count), nil)
		gauge("rules_refused", "Whether the latest rules were refused.", bit[h.Rules.Refused != ""], nil)
	})
}
