//go:build linux

package testbed

import (
	"fmt"
	"net/http"
	"net/netip"

	"huecache/internal/measure/rig"
)

// The origin's addresses. Each egress has a host that answers for them.
var (
	originAddr  = hostAddr(0, 1)
	originAddr4 = netip.MustParseAddr("198.51.100.1")
	originURL   = "http://[" + originAddr.String() + "]"
)

// urlOf returns the URL that caches store and the controller plans.
func urlOf(o rig.Object) string { return originURL + o.Path }

// startOrigin serves the origin behind every egress, and routes each node to its nearest.
func (n *network) startOrigin() error {
	var handler http.Handler = n.origin
	if n.setup.origin != nil {
		handler = n.setup.origin(handler)
	}
	addrs := []netip.Addr{originAddr, originAddr4}
	egressOf := n.paths.Egresses()
	for _, at := range n.egresses() {
		eth0, err := at.hub.Plug(fmt.Sprintf("o%d", at.id), at.hub.NextPort(), addrs...)
		if err != nil {
			return err
		}
		for _, from := range n.nodes {
			if egressOf[from.index] != at.index {
				continue
			}
			if err := n.route(from, at, rig.HostPrefixes(addrs...)); err != nil {
				return err
			}
		}
		if err := n.rig.Serve(eth0.Host, "[::]:80", handler); err != nil {
			return err
		}
	}
	return nil
}
