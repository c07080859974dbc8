//go:build linux

package loader

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/steer"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
)

// cabled is client - switch 1 - switch 2 - cache, with real drivers between the switches.
type cabled struct {
	*network
	switches [2]*Switch
	subnets  int
}

func newCabled(t *testing.T, cables map[string]labtest.Cable) *cabled {
	l := labtest.New(t)
	n := &network{TB: t, lab: l, bpffs: labtest.Must(l.BPFFS()), client: labtest.Must(l.Host("client")),
		first: labtest.Must(l.Router("first")), second: labtest.Must(l.Router("second")),
		cache: labtest.Must(l.Host("cache"))}
	for name, cable := range cables {
		cable.Lay(t, name, n.first, n.second)
	}
	n.access = n.connect(n.first, "access", n.client, "eth0", 0)
	n.server = n.connect(n.second, "access", n.cache, "eth0", 0)
	n.check(n.client.AddAddress(clientAddr.Addr()), n.access.Peer.Route(lab.Default6),
		n.server.Peer.Route(lab.Default6),
		n.access.Route(clientAddr), n.server.Route(site.Pool(2)),
		n.cache.Do(func() error { return hostnet.ServeSite(site, "eth0") }))
	n.echo(n.cache)
	return &cabled{network: n}
}

func (c *cabled) onBoth(script string) {
	labtest.Shell(c, c.first, "%s", script)
	labtest.Shell(c, c.second, "%s", script)
}

func (c *cabled) start(mode string) {
	for i, host := range []*lab.Host{c.first, c.second} {
		c.switches[i] = c.open(host, Config{Mode: mode})
	}
	c.Cleanup(func() {
		for i, host := range []*lab.Host{c.first, c.second} {
			if c.Failed() {
				counters := labtest.Must(c.switches[i].datapath.Counters())
				c.Log(host.Name, counters.Packets(), labtest.Shell(c, host, "ip -s link"))
			}
		}
	})
	c.program(c.switches[0], 1, 1500)
	c.program(c.switches[1], 2, 1500)
}

// crosses routes the switches' traffic over a device, and sends a connection through it.
// Its kernel at the far end would drop a frame with the wrong tags, and so would the switch.
func (c *cabled) crosses(device string) {
	c.Helper()
	c.subnets++
	near, far := fmt.Sprintf("2001:db8:a:%d::1", c.subnets), fmt.Sprintf("2001:db8:a:%d::2", c.subnets)
	const script = "ip link set %s up; ip addr add %s/64 dev %[1]s nodad; ip route replace %[3]s via %s"
	labtest.Shell(c, c.first, script, device, near, site.Pool(2), far)
	labtest.Shell(c, c.second, script, device, far, lab.Default6, near)
	first, second := c.switches[0], c.switches[1]
	c.eventually("XDP sends by "+device, func() bool {
		hops := first.datapath.NextHops()
		return len(hops) == 1 && hops[0].Neighbour == netip.MustParseAddr(far)
	})
	sent, arrived := labtest.Must(first.datapath.Counters()), labtest.Must(second.datapath.Counters())
	const size = 100_000
	connection := c.dial(c.client)
	defer connection.Close()
	c.exchange(connection, size)
	sent = labtest.Must(first.datapath.Counters()).Since(sent)
	arrived = labtest.Must(second.datapath.Counters()).Since(arrived)
	if arrived[steer.Arrival].Bytes < size || sent[steer.NoRoute].Packets+arrived[steer.VLAN].Packets > 0 {
		c.Errorf("over %s, the first switch counts %v and the second %v", device, sent.Packets(), arrived.Packets())
	}
}

const addVLANs = `ip link add link core name core.7 type vlan id 7
	ip link add link core name core.100 up type vlan id 100 protocol 802.1ad
	ip link add link core.100 name core.100.8 type vlan id 8`

func TestRealDrivers(t *testing.T) {
	t.Run("virtio", func(t *testing.T) {
		c := newCabled(t, map[string]labtest.Cable{"core": labtest.Virtio})
		c.onBoth("ip link set core up")
		c.start("native")
		if queues := labtest.Shell(t, c.first, "ethtool -l core"); strings.HasSuffix(queues, "Combined:\t1\n") {
			t.Errorf("the NIC uses only one queue:\n%s", queues)
		}
		c.crosses("core")
		c.onBoth(addVLANs)
		c.crosses("core.7")
		c.crosses("core.100.8")
	})
	t.Run("bond", func(t *testing.T) {
		c := newCabled(t, map[string]labtest.Cable{"left": labtest.Virtio, "right": labtest.SecondVirtio})
		c.onBoth(`ip link add core type bond mode balance-xor xmit_hash_policy layer3+4 miimon 100
			ip link set left master core; ip link set right master core; ip link set core up`)
		c.start("native")
		c.crosses("core")
		c.onBoth(addVLANs)
		for _, step := range []struct{ script, device string }{
			{"ip link set left down", "core.7"}, {"ip link set left up; ip link set right down", "core.100.8"},
		} {
			c.onBoth(step.script)
			c.crosses(step.device)
		}
	})
	t.Run("Intel", func(t *testing.T) {
		c := newCabled(t, map[string]labtest.Cable{"core": labtest.Intel})
		c.onBoth("ip link set core up")
		c.start("generic")
		c.crosses("core")
	})
}
