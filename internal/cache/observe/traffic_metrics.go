package observe

import "github.com/prometheus/client_golang/prometheus"

// TrafficCollector returns the counts by host, rule, status and time to first byte as Prometheus metrics.
func (m *Meter) TrafficCollector() prometheus.Collector {
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		var metrics []prometheus.Metric
		m.readTraffic(func(t *trafficCounter) {
			metrics = t.responses.metrics()
			metrics = append(metrics, t.hosts.metrics("host")...)
			metrics = append(metrics, t.rules.metrics("rule")...)
		})
		for _, metric := range metrics {
			out <- metric
		}
	})
}

// metrics returns the rows, with their names as the values of a label.
func (r *ranking) metrics(label string) (metrics []prometheus.Metric) {
	describe := func(name, help string, more ...string) *prometheus.Desc {
		return prometheus.NewDesc("huecache_cache_"+label+"_"+name, help, append([]string{label}, more...), nil)
	}
	requests := describe("requests_total", "Client requests that have ended, by where the answer came from.", "source")
	clientBytes := describe("client_bytes_total", "Body bytes sent to clients.")
	originBytes := describe("origin_bytes_total", "Body bytes received from origins.")
	saved := describe("saved_bytes", "Body bytes sent to clients, less those received from origins.")
	uncached := describe("uncached_bytes_total", "Body bytes sent to clients that were not cached, and why.", "reason")

	emit := func(desc *prometheus.Desc, kind prometheus.ValueType, value int64, labels ...string) {
		metrics = append(metrics, prometheus.MustNewConstMetric(desc, kind, float64(value), labels...))
	}
	for name, c := range r.all {
		for i, source := range sources {
			emit(requests, prometheus.CounterValue, c.bySource[i], name, string(source))
		}
		emit(clientBytes, prometheus.CounterValue, c.ClientBytes, name)
		emit(originBytes, prometheus.CounterValue, c.OriginBytes, name)
		emit(saved, prometheus.GaugeValue, c.Saved(), name)
		for reason, bytes := range c.Uncached {
			emit(uncached, prometheus.CounterValue, bytes, name, reason)
		}
	}
	return metrics
}
