package controlplane

import (
	"huecache/internal/control/pki"
	"huecache/internal/control/status"
)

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
