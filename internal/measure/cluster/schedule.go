//go:build linux

package cluster

import (
	"math/rand/v2"
	"os"
	"time"
)

// Fault is a kind of harm. Begin does it to node n, with the help of another where
// it takes two, and returns what ends it.
type Fault struct {
	Name string
	// OfController marks a fault that harms the controller in place of the node.
	OfController bool
	Begin        func(c *Cluster, n, other *Node) (end func())
}

// Faults are the kinds that a network must ride out without failing a request.
var Faults = []Fault{
	{Name: "kill the cache", Begin: func(_ *Cluster, n, _ *Node) func() { n.Cache.Kill(); return n.Cache.Start }},
	{Name: "stop the cache", Begin: func(_ *Cluster, n, _ *Node) func() { n.Cache.Stop(); return n.Cache.Start }},
	{Name: "pause the cache", Begin: func(_ *Cluster, n, _ *Node) func() { n.Cache.Pause(); return n.Cache.Resume }},
	{Name: "kill the switch", Begin: func(_ *Cluster, n, _ *Node) func() { n.Switch.Kill(); return n.Switch.Start }},
	{Name: "set the link down", Begin: func(_ *Cluster, n, _ *Node) func() { n.LinkDown(); return n.LinkUp }},
	{Name: "cut a path", Begin: func(c *Cluster, n, other *Node) func() {
		c.Cut(n.Name, other.Name)
		return func() { c.Mend(n.Name, other.Name) }
	}},
	{Name: "cut a path one way", Begin: func(c *Cluster, n, other *Node) func() {
		c.CutOneWay(n.Name, other.Name)
		return func() { c.Mend(n.Name, other.Name) }
	}},
	{Name: "reboot", Begin: func(_ *Cluster, n, _ *Node) func() {
		n.PowerOff()
		return func() {
			n.PowerOn()
			n.Switch.Start()
			n.Cache.Start()
		}
	}},
	{Name: "drop large packets", Begin: func(c *Cluster, n, other *Node) func() {
		return c.Narrow(n.Name, other.Name)
	}},
	{Name: "cut off the controller", Begin: func(c *Cluster, n, _ *Node) func() {
		c.Cut(n.Name, "controller")
		return func() { c.Mend(n.Name, "controller") }
	}},
	{Name: "reboot without the switch", Begin: func(_ *Cluster, n, _ *Node) func() {
		n.PowerOff()
		n.PowerOn()
		n.Cache.Start()
		return n.Switch.Start
	}},
	{Name: "purge", Begin: func(c *Cluster, n, _ *Node) func() { c.changeNext(n); return func() { c.changeNext(n) } }},
	{Name: "purge while a cache is down", Begin: func(c *Cluster, n, other *Node) func() {
		n.Cache.Kill()
		c.changeNext(other)
		return n.Cache.Start
	}},
	{Name: "kill the controller", OfController: true, Begin: func(c *Cluster, _, _ *Node) func() {
		c.Controller.Kill()
		return c.Controller.Start
	}},
	{Name: "lose the controller's state", OfController: true, Begin: func(c *Cluster, _, _ *Node) func() {
		c.Controller.Kill()
		c.check(os.RemoveAll(c.Path("state.db")))
		return c.Controller.Start
	}},
}

// changeNext takes a purge that is pending as no fault.
func (c *Cluster) changeNext(n *Node) {
	if len(c.Changing) > 0 && n.serving().Err() == nil {
		c.changes++
		c.t.Logf("a purge at %s: error %v", n.Name, c.Change(n, c.Changing[c.changes%len(c.Changing)]))
	}
}

// Schedule does every one of the faults once, two at a time, in an order and to nodes
// that depend only on the seed. Each pair lasts for up to `longest`, and never harms
// one node, or the controller, twice. It needs a controller on a host of its own.
func (c *Cluster) Schedule(seed uint64, faults []Fault, longest time.Duration) {
	c.t.Helper()
	random := rand.New(rand.NewPCG(seed, 0))
	nodes := c.listed()
	pause := func() { time.Sleep(time.Duration(random.Int64N(int64(longest / 2)))) }
	for order := random.Perm(len(faults)); len(order) > 0; {
		together := min(2, len(order))
		if together == 2 && faults[order[0]].OfController && faults[order[1]].OfController {
			together = 1
		}
		var ends []func()
		victims := random.Perm(len(nodes))
		for i, index := range order[:together] {
			fault := faults[index]
			n := nodes[victims[i]]
			other := nodes[victims[len(nodes)-1-i]]
			if other == n {
				other = nodes[victims[0]]
			}
			c.t.Logf("%s seed %d: %s (%s, %s)", time.Now().Format("15:04:05.000"), seed, fault.Name, n.Name, other.Name)
			ends = append(ends, fault.Begin(c, n, other))
			pause()
		}
		for _, i := range random.Perm(len(ends)) {
			ends[i]()
		}
		order = order[together:]
	}
}
