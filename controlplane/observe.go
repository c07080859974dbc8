package controlplane

import (
	"context"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"huecache/internal/control/status"
	"huecache/internal/daemon"
	"huecache/internal/protocol/pki"
)

func (c *Controller) servePage(ctx context.Context, config *Config) error {
	if config.Page.Listen == "" {
		return nil
	}
	security, err := config.pageSecurity().ServerTLS(config.Page.Listen, pki.Admin)
	if err != nil {
		return err
	}
	listener, err := listen(c.options.PageListener, config.Page.Listen)
	if err != nil {
		return err
	}
	c.log.Info("serving the status page", "address", listener.Addr().String())
	page := status.Handler(c.Status)
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// Any web site can point its own name at loopback, and read what is there.
		if security == nil && !config.Page.Insecure && !pki.IsLocal(r.Host) {
			http.Error(w, "ask for this page as localhost, or declare it insecure", http.StatusMisdirectedRequest)
			return
		}
		page.ServeHTTP(w, r)
	})
	server := &http.Server{TLSConfig: security, Handler: handler, ConnState: config.pageSecurity().ConnState}
	return daemon.ServeHTTP(ctx, server, listener)
}

// Health returns an error while the store is out of reach. Standing by is healthy.
func (c *Controller) Health() error {
	if trouble := c.trouble.Load(); trouble != nil && c.leader.Load() == nil {
		return *trouble
	}
	return nil
}

// Collector returns the controller's metrics.
func (c *Controller) Collector() prometheus.Collector {
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		// A label is given as all names and then all values, as in "from", "to", "tokyo", "osaka".
		emit := func(kind prometheus.ValueType) func(name, help string, value float64, label ...string) {
			return func(name, help string, value float64, label ...string) {
				half := len(label) / 2
				desc := prometheus.NewDesc("huecache_controller_"+name, help, label[:half], nil)
				out <- prometheus.MustNewConstMetric(desc, kind, value, label[half:]...)
			}
		}
		gauge, counter := emit(prometheus.GaugeValue), emit(prometheus.CounterValue)
		c.collectCertificates(out)
		l := c.leader.Load()
		gauge("leader", "Whether this controller leads.", bit(l != nil))
		if l == nil {
			return
		}
		s, _ := l.summary()
		counter("requests_total", "Requests that the caches have reported.", float64(s.Control.Requests))
		counter("miss_reports_total", "Misses that the switches have reported.", float64(s.Control.MissReports))
		counter("miss_installs_total", "Entries installed for a miss.", float64(s.Control.MissInstalls))
		counter("writes_total", "Table updates.", float64(s.Control.Writes))
		counter("assignment_bytes_total", "Bytes of assignments and patches sent.", float64(s.Control.AssignmentBytes))
		gauge("cooperation_saved_ratio", "The share of the caches' fetched bytes that peers sent in place of origins.",
			s.CooperationSaved)
		counter("client_bytes_total", "Body bytes that caches have sent to clients, across restarts.",
			float64(s.Totals.ClientBytes))
		counter("origin_bytes_total", "Body bytes that caches have received from origins, across restarts.",
			float64(s.Totals.OriginBytes))
		gauge("transit_saved_ratio", "The share of the bytes to clients that no origin sent, across restarts.",
			s.TransitSaved)
		counter("moves_total", "Contents that plans have moved.", float64(s.Relocations.Moves))
		r := s.Relocations
		for method, n := range map[string]int64{"proxy": r.Proxy, "rule": r.Rule, "hybrid": r.Hybrid} {
			counter("relocation_operations_total", "What the moves cost under each method.",
				float64(n), "method", method)
		}
		gauge("placed_contents", "Contents that the plan places.", float64(s.Control.Placed))
		gauge("unplaced_contents", "Other contents with counts.", float64(s.Control.Unplaced))
		gauge("period_seconds", "The time between plans.", s.PeriodSeconds)
		gauge("plan_failing", "Whether the last try gave no plan.", bit(s.PlanError != ""))
		if p := s.Plan; p != nil {
			counter("plans_total", "Plans made.", float64(p.Number))
			gauge("plan_seconds", "How long the last plan took.", p.Seconds)
			gauge("plan_gap_ratio", "How far the plan falls short of its bound.", p.Gap)
		}
		if t := s.Titles; t != nil {
			gauge("located_titles", "Titles that switches steer to their keepers.", float64(t.Located))
			counter("title_writes_total", "Table updates for titles.", float64(t.Writes))
			gauge("title_writes_waiting", "Such updates that wait for the budget.", float64(t.Waiting))
		}
		gauge("healthy", "Whether the status lists no problem.", bit(s.Healthy))
		gauge("rules_refused", "Whether the rules file has a mistake.", bit(s.Rules.Refused != ""))
		for _, p := range s.Paths {
			gauge("path_up", "Whether one cache's requests get through to another.",
				bit(p.Problem == ""), "from", "to", p.From, p.To)
		}
		for _, n := range s.Nodes {
			gauge("node_up", "Whether the node takes new connections.", bit(n.State == "up"), "node", n.Name)
			gauge("rules_differ", "Whether the cache's rules differ from the network's.",
				bit(n.RulesDiffer), "node", n.Name)
			gauge("home_ratio", "The share of the hashes whose home the node is.", n.HomeShare, "node", n.Name)
			if n.Switch == status.NoSwitch {
				continue
			}
			gauge("switch_current", "Whether the switch has the latest tables.",
				bit(n.Switch == status.Current), "node", n.Name)
			gauge("content_entries", "Entries in the switch's content table.", float64(n.Entries), "node", n.Name)
			gauge("omitted_entries", "Entries that found no room there.", float64(n.Omitted), "node", n.Name)
		}
	})
}

func bit(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
