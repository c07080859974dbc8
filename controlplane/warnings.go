package controlplane

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"huecache/internal/control/compile"
	"huecache/internal/control/status"
	"huecache/internal/protocol/pki"
)

// This file gathers what an operator must hear of although every node is up.

// certificates returns the controller's own, and those that the listed nodes have shown in their handshakes.
// A program connects again when its certificate is renewed, so these are the ones in use.
func (n *network) certificates() status.Certificates {
	var nodes []pki.Identity
	for _, node := range n.Nodes {
		if node.hasSwitch() {
			nodes = append(nodes, pki.Identity{Role: pki.Switch, Name: node.Name})
		}
		if !node.NoCache {
			nodes = append(nodes, pki.Identity{Role: pki.Cache, Name: node.Name})
		}
	}
	return n.security().Expiries(nodes...)
}

// collectCertificates gives only its own on standby, where what the nodes have shown may be out of date.
func (c *Controller) collectCertificates(out chan<- prometheus.Metric) {
	n := c.network.Load()
	expiries := n.security().Expiries()
	if c.leader.Load() != nil {
		expiries = n.certificates()
	}
	for _, expiry := range expiries {
		out <- expiry.Metric()
	}
}

// problems returns what the cache says is failing although it is up, a line each.
// The caller holds the membership's mu.
func (m *member) problems() string {
	const most = 10
	if m.state() == compile.Down {
		return ""
	}
	var problems []string
	reported := m.measured().Problems
	for _, problem := range reported[:min(len(reported), most)] {
		problems = append(problems, quote(problem))
	}
	return strings.Join(problems, "\n")
}
