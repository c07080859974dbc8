//go:build linux

package loader

import (
	"github.com/prometheus/client_golang/prometheus"

	"huecache/internal/dataplane/steer"
)

var (
	packetsMetric = prometheus.NewDesc("huecache_switch_packets_total",
		"Packets, by pipeline counter.", []string{"counter"}, nil)
	bytesMetric = prometheus.NewDesc("huecache_switch_bytes_total",
		"Bytes on arrival, by pipeline counter.", []string{"counter"}, nil)
	entriesMetric = prometheus.NewDesc("huecache_switch_table_entries", "Entries in each table.", []string{"table"},
		nil)
	sizeMetric = prometheus.NewDesc("huecache_switch_table_size",
		"Entries that each table can hold.", []string{"table"}, nil)
	modeMetric = prometheus.NewDesc("huecache_switch_mode", "1 for the XDP mode in use.", []string{"mode"}, nil)
	mtuMetric  = prometheus.NewDesc("huecache_switch_path_mtu_bytes",
		"The smallest of the configured MTU and those of the paths to other nodes.", nil, nil)
	changingMetric = prometheus.NewDesc("huecache_switch_changing_entries",
		"Entries whose change is under way, and whose connections are pinned.", nil, nil)
	poolsMetric = prometheus.NewDesc("huecache_switch_pools",
		"Nodes' pools, by what forwards their packets: xdp, kernel or none.", []string{"way"}, nil)
)

// Collector returns the switch's Prometheus metrics.
func (s *Switch) Collector() prometheus.Collector { return prometheus.CollectorFunc(s.collect) }

func (s *Switch) collect(out chan<- prometheus.Metric) {
	out <- prometheus.MustNewConstMetric(modeMetric, prometheus.GaugeValue, 1, s.Mode())
	last := s.follower.last.Load()
	out <- prometheus.MustNewConstMetric(mtuMetric, prometheus.GaugeValue, float64(last.mtu))
	out <- prometheus.MustNewConstMetric(changingMetric, prometheus.GaugeValue, float64(s.datapath.Changing()))
	for kind, pools := range last.pools {
		out <- prometheus.MustNewConstMetric(poolsMetric, prometheus.GaugeValue, float64(pools), forwarderNames[kind])
	}
	for table := range steer.RouteTable {
		out <- prometheus.MustNewConstMetric(entriesMetric, prometheus.GaugeValue, float64(s.datapath.Used(table)),
			table.String())
		out <- prometheus.MustNewConstMetric(sizeMetric, prometheus.GaugeValue, float64(s.datapath.Size(table)),
			table.String())
	}
	counters, err := s.datapath.Counters()
	if err != nil {
		out <- prometheus.NewInvalidMetric(packetsMetric, err)
		return
	}
	for c, count := range counters {
		out <- prometheus.MustNewConstMetric(packetsMetric, prometheus.CounterValue, float64(count.Packets),
			steer.Counter(c).String())
		out <- prometheus.MustNewConstMetric(bytesMetric, prometheus.CounterValue, float64(count.Bytes),
			steer.Counter(c).String())
	}
}
