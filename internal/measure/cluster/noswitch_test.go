//go:build linux

package cluster

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"huecache/internal/control/status"
	"huecache/internal/testenv"
)

// The listeners are on an IPv4 address of their own, on the controller's, and on an IPv6 one.
var loopbackListeners = []string{"127.0.1.1:0", "127.0.0.1:0", "[::1]:0"}

// patientController keeps a busy machine from passing for dead caches.
const patientController = "health: {timeout: 1m, grace: 1m}\n"

func TestUnprivilegedCachesCooperateWithoutSwitches(t *testing.T) {
	t.Parallel()
	l := newLoopback(t, patientController, loopbackListeners...)

	s := l.status()
	for i, n := range s.Nodes {
		host := strings.TrimSuffix(loopbackListeners[i], "0")
		if n.Switch != status.NoSwitch || !strings.HasPrefix(n.PeerAddress, host) || n.HomeShare == 0 {
			t.Errorf("%s has switch %q, address %q and %v of the homes", n.Name, n.Switch, n.PeerAddress, n.HomeShare)
		}
	}
	if s.PeerTLS != "required" || slices.ContainsFunc(s.Paths, func(p status.Path) bool { return !p.Encrypted }) {
		t.Errorf("TLS is %s, on the paths %+v", s.PeerTLS, s.Paths)
	}

	for i := range 10 {
		for j := range l.caches {
			l.get(l.caches[(i+j)%len(l.caches)], Object(fmt.Sprint(i), 100_000))
		}
	}
	if fetches := l.origin.Fetches("/"); fetches != 10 {
		t.Errorf("ten objects at three nodes took %d origin fetches", fetches)
	}

	changed := Object("0", 100_000)
	if said := l.ask("explain", l.originURL+changed, "--from", "n1"); !strings.Contains(said, "n1 has no switch") {
		t.Errorf("explain says:\n%s", said)
	}
	l.origin.Publish(changed)
	l.run("purge", "--cache", "http://"+l.caches[0].addr, "--token-file", "token", changed)
	for _, cache := range l.caches {
		l.get(cache, changed)
	}

	l.caches[2].kill()
	testenv.Eventually(t, "the status shows the lost paths", func() bool {
		s := l.status()
		return slices.ContainsFunc(s.Problems(), func(p string) bool {
			return strings.HasPrefix(p, "n1 cannot reach n3")
		})
	})
	for i := range 10 {
		l.get(l.caches[0], Object(fmt.Sprint("meanwhile", i), 1000))
	}

	// It comes back on another port, which its peers must learn.
	l.caches[2] = l.startCache("n3", loopbackListeners[2])
	l.awaitAddress(l.caches[2], `flag=listen address=(\S+)`)
	l.awaitHealthy()
	l.get(l.caches[2], "/1000/back")
	l.get(l.caches[0], "/1000/back")
	if fetches := l.origin.Fetches("/1000/back"); fetches != 1 {
		t.Errorf("an object at the node that has moved took %d origin fetches", fetches)
	}
}

// Under the papers' strategies a switch picks the peer. Here each cache must do that itself.
func TestCachesWithoutSwitchesFollowAPlanOfPartitions(t *testing.T) {
	t.Parallel()
	settings := "plan: {strategy: hbr, colors: 3}\nflash_crowd: {requests: 5}\n"
	l := newLoopback(t, patientController+settings, loopbackListeners...)
	for range 5 {
		l.get(l.caches[0], "/1000/crowd")
	}
	testenv.Eventually(t, "there is a plan", func() bool { return l.status().Plan != nil })
	l.awaitHealthy()
	for i := range 10 {
		for _, cache := range l.caches {
			l.get(cache, fmt.Sprint("/1000/cold", i))
		}
	}
	if fetches := l.origin.Fetches("/1000/cold"); fetches != 10 {
		t.Errorf("ten objects at three nodes took %d origin fetches", fetches)
	}
}

// awaitOffSite waits until the network is healthy, with just some nodes reached at their ordinary addresses.
func awaitOffSite(c *Cluster, want ...*Node) {
	c.t.Helper()
	c.Eventually(fmt.Sprint(len(want), " nodes are off the site, and all is healthy"), func() bool {
		s := c.Status()
		return s.Healthy && len(s.Paths) == 6 && !slices.ContainsFunc(s.Nodes, func(n status.Node) bool {
			return n.Cache != status.Current || (n.PeerAddress != "") != slices.Contains(want, c.Node(n.Name))
		})
	})
}

// expectOneFetchEach asks for new objects at every node, and lets each node be the first for some.
func expectOneFetchEach(t *testing.T, c *Cluster, name string) (paths []string) {
	t.Helper()
	for i := range 9 {
		paths = append(paths, Object(fmt.Sprint(name, i), 5000))
		for j := range c.Nodes {
			c.Crowd(c.Nodes[(i+j)%len(c.Nodes)], paths[i], 1)
		}
	}
	if fetches := c.Origin.Fetches(Object(name, 5000)); fetches != len(paths) {
		t.Errorf("%s: %d objects took %d origin fetches", name, len(paths), fetches)
	}
	return paths
}

func TestANodeOfAMixedNetworkGainsASwitchUnderLoad(t *testing.T) {
	t.Parallel()
	c := New(t, Options{
		CacheFlags: []string{"--peer-timeout", "30s"},
		Settings:   map[string]string{"health": "{timeout: 1m, grace: 1m}", "period": "{min: 1h, max: 1h}"},
	})
	nagoya := c.Node("nagoya")
	nagoya.NoSwitch = true
	c.Start()
	awaitOffSite(c, nagoya)
	stored := expectOneFetchEach(t, c, "mixed")

	// New objects keep the peers busy all through the change.
	var stream []string
	for i := range 5000 {
		stream = append(stream, Object(fmt.Sprint("stream", i), 5000))
	}
	load := c.Load(stream, 30)
	load.Await(10)

	// The switch is listed before it runs. The node must go on at its ordinary address until then.
	nagoya.NoSwitch = false
	c.Reload()
	c.Eventually("the controller looks for the new switch", func() bool {
		nodes := c.Status().Nodes
		return len(nodes) == 3 && nodes[2].Switch != status.NoSwitch
	})
	expectOneFetchEach(t, c, "listed")

	nagoya.Switch.Start()
	awaitOffSite(c)
	load.Await(20)
	load.Stop().Check(t)

	expectOneFetchEach(t, c, "switched")
	c.Eventually("the peers are connected to nagoya's address in the site prefix", func() bool {
		return strings.Contains(c.Shell(nagoya.Host, "ss -Htn state established"), Site.Host(nagoya.ID).String())
	})
	for _, path := range stored {
		if r := c.Get(nagoya, path); r.Err != nil || !strings.Contains(r.CacheStatus, "nagoya; hit") {
			t.Errorf("the store has not outlasted the change: %v", r)
		}
	}
}
