//go:build linux

package cluster

import (
	"strings"
	"testing"

	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

// The switches of release 0.1.0 set the hosts up, so their rules are taken over too.
func TestAnUpgradedNetworkWorksOnHardenedHosts(t *testing.T) {
	c := New(t, Options{Routed: true, CacheFlags: []string{"--placed-only"}})
	for _, n := range c.Nodes {
		n.Switch.Binary = testenv.Release(t)
	}
	c.Start()
	paths := c.Place(1)
	load := c.Load(paths, 30)
	for _, n := range c.Nodes {
		n.Switch.Binary = Current(t)
		n.Switch.Restart()
		c.Cooperating(paths...)
	}
	load.Stop().Check(t)

	labtest.Nft(t, c.Network, `table ip6 edge { chain forward { type filter hook forward priority 0
		fib saddr . iif oif missing drop
		meta length > 1400 ip6 daddr `+Site.String()+` drop
	}; }`)
	for _, n := range c.Nodes {
		// The rule must not drop what the router itself has merged.
		c.Shell(c.Network, "ip link set %s gro_max_size 1500", n.Name)
		labtest.Nft(t, n.Host, labtest.Firewall("80, 8081, 9559"))
		c.Shell(n.Host, "ip addr add fd00:%d::1/64 dev lo", n.ID)
		c.Shell(n.Host, "ip -6 rule flush; ip -6 rule add priority 32766 table main")
		c.Eventually(n.Name+" finds the path's MTU", func() bool {
			return n.Switch.Metric("huecache_switch_path_mtu_bytes") == 1400
		})
	}
	c.Cooperating(paths...)

	n := c.Nodes[0]
	doctor := []string{"doctor", "--interface", "eth0", "--pin-dir", c.PinDir(n), "--node", "2"}
	if output, err := c.Run(n.Host, doctor...); err != nil || !strings.Contains(output, "only 1400 bytes") {
		t.Errorf("doctor: %v\n%s", err, output)
	}
	c.Shell(n.Host, "nft insert rule inet filter input tcp dport 8081 drop")
	if output, err := c.Run(n.Host, doctor...); err == nil || !strings.Contains(output, "other caches cannot connect") {
		t.Errorf("doctor passes a closed peer port: %v\n%s", err, output)
	}
}
