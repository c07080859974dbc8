package cache

import (
	"crypto/tls"
	"errors"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"huecache/internal/cache/observe"
	"huecache/internal/daemon"
	"huecache/internal/protocol/nodeinfo"
)

// The reasons for which a node that works is not ready.
var (
	errStopping   = errors.New("stopping")
	errUnassigned = errors.New("no assignment from a controller yet")
)

// Ready says why clients are better sent to another node, or returns nil. It is what /readyz answers.
//
// Only this node's own state counts. An absent controller, an unreachable origin or peer, an expired
// certificate and a mistake in the network's settings strike every node together, and withdrawing
// them all would turn a fault that they can serve through into an outage.
func (n *Node) Ready() error {
	switch {
	case n.stopping.Load():
		return errStopping
	case len(n.config.Controllers) > 0 && !n.core.Assigned():
		return errUnassigned
	case n.core.Network().Service.Drained:
		return nodeinfo.ErrDrained
	}
	if working, failures := observe.DiskFailures(n.core.Disks()); !working {
		return failures
	}
	return n.member.Health()
}

// health is what /healthz answers. It passes with a failed disk while another works.
func (n *Node) health() error {
	working, failures := observe.DiskFailures(n.core.Disks())
	if !working {
		return failures
	}
	if err := n.member.Health(); err != nil {
		return err
	}
	if problems := n.member.problems(); len(problems) > 0 {
		return errors.New(strings.Join(problems, "\n"))
	}
	if failures != nil {
		return daemon.Degraded{Reason: failures}
	}
	return nil
}

// problems has a sentence for each part of the node's work that fails although the node is up.
func (m *member) problems() []string {
	problems := m.ServiceProblems()
	if err := m.host.Problem(); err != nil {
		problems = append(problems, err.Error())
	}
	return problems
}

// Paths adds the node's problems to what it reports to the controller.
func (m *member) Paths() nodeinfo.Health {
	health := m.Node.Paths()
	health.Problems = m.problems()
	return health
}

var (
	readyDesc   = prometheus.NewDesc("huecache_cache_ready", "Whether /readyz passes.", nil, nil)
	healthyDesc = prometheus.NewDesc("huecache_cache_healthy", "Whether /healthz passes.", nil, nil)
	drainedDesc = prometheus.NewDesc("huecache_cache_drained", "Whether the controller drains this node.", nil, nil)
)

// collectHealth is a prometheus.CollectorFunc for the probes and the certificates.
func (n *Node) collectHealth(out chan<- prometheus.Metric) {
	health := n.health()
	for desc, holds := range map[*prometheus.Desc]bool{
		readyDesc:   n.Ready() == nil,
		healthyDesc: health == nil || errors.As(health, new(daemon.Degraded)),
		drainedDesc: n.core.Network().Service.Drained,
	} {
		value := 0.0
		if holds {
			value = 1
		}
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value)
	}
	n.member.link.Security.Collector().Collect(out)
	for flag, config := range map[string]*tls.Config{"tls-cert": n.config.TLS, "direct-cert": n.config.DirectTLS} {
		if expires, ok := daemon.ServedExpiry(config); ok {
			out <- daemon.ExpiryMetric(daemon.ClientFacingCertificate, flag, expires)
		}
	}
}
