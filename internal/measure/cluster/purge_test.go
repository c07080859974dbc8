//go:build linux

package cluster

import (
	"os"
	"strings"
	"testing"

	"huecache/internal/testenv"
)

// stale returns the nodes' answers that are old. It fails the test for any that is wrong in another way.
func (c *Cluster) stale(path string, nodes ...*Node) (old []Result) {
	c.t.Helper()
	for _, n := range nodes {
		if r := c.Get(n, path); r.Stale {
			old = append(old, r)
		} else if r.Err != nil {
			c.t.Error(r)
		}
	}
	return old
}

func (c *Cluster) fresh(path string, nodes ...*Node) {
	c.t.Helper()
	for _, r := range c.stale(path, nodes...) {
		c.t.Errorf("an old copy: %v", r)
	}
}

// spread gives every node a copy of its own.
func (c *Cluster) spread(paths ...string) {
	c.t.Helper()
	for _, n := range c.Nodes {
		for _, path := range paths {
			c.Eventually(n.Name+" holds "+path, func() bool {
				return strings.HasPrefix(c.Get(n, path).CacheStatus, n.Name+"; hit")
			})
		}
	}
}

func (c *Cluster) healthy() {
	c.t.Helper()
	up := len(c.listed())
	c.Eventually("the network is healthy", func() bool {
		s := c.Status()
		return s.Healthy && len(s.Paths) == up*(up-1)
	})
}

func TestNoOldCopyAfterAnAbsence(t *testing.T) {
	t.Parallel()
	c := New(t, Options{})
	c.Start()
	tokyo, osaka, nagoya := c.Node("tokyo"), c.Node("osaka"), c.Node("nagoya")
	c.spread("/a", "/b", "/c", "/d/1", "/kept")
	c.healthy()

	t.Log("osaka is down, and the node that takes the purge has restarted since")
	osaka.Cache.Kill()
	nagoya.Cache.Restart()
	if err := c.Change(nagoya, "/a"); err == nil || !strings.Contains(err.Error(), "2]") {
		t.Errorf("the purge does not name node 2 as pending: %v", err)
	}
	c.Origin.Publish("/d/1")
	_, _ = c.Purge(nagoya, "--prefix", "/d/")
	c.check(c.Post(tokyo, "/b"))

	t.Log("osaka returns alone, to a controller that has lost its state")
	tokyo.Cache.Stop()
	nagoya.Cache.Kill()
	c.Controller.Kill()
	c.check(os.Remove(c.Path("state.db")))
	c.Controller.Start()
	osaka.Cache.Start()
	c.fresh("/a", osaka)
	c.Cut("osaka", "origin")
	if r := c.Get(osaka, "/b", "Cache-Control: only-if-cached, max-stale"); r.Err == nil {
		t.Errorf("served what it could not revalidate: %v", r)
	}
	c.Mend("osaka", "origin")

	t.Log("the others return, and it learns the rest from them")
	tokyo.Cache.Start()
	nagoya.Cache.Start()
	c.healthy()
	fetches := c.Origin.Fetches("/kept")
	for _, path := range []string{"/a", "/b", "/d/1", "/kept"} {
		c.fresh(path, c.Nodes...)
	}
	if got := c.Origin.Fetches("/kept"); got != fetches {
		t.Errorf("%d fetches of what was never purged", got-fetches)
	}

	t.Log("a paused node does not answer before it has caught up")
	osaka.Cache.Pause()
	_ = c.Change(tokyo, "/c")
	c.Eventually("osaka is down", func() bool { return c.Status().Nodes[1].State == "down" })
	_ = c.Change(tokyo, "/c")
	_ = c.Change(tokyo, "/c") // each waits, so osaka's lease is over
	osaka.Cache.Resume()
	c.fresh("/c", osaka)
}

func TestPurgeGoesRoundWhatItCannotReach(t *testing.T) {
	t.Parallel()
	c := New(t, Options{})
	c.Start()
	tokyo, osaka, nagoya := c.Node("tokyo"), c.Node("osaka"), c.Node("nagoya")
	c.spread("/posted", "/cut", "/drained", "/unlisted")
	c.healthy()
	confirmed := func(n *Node, path string) {
		t.Helper()
		c.Eventually("a purge of "+path+" is confirmed", func() bool { return c.Change(n, path) == nil })
	}

	c.check(c.Post(nagoya, "/posted"))
	c.Eventually("a POST has invalidated every copy", func() bool { return c.stale("/posted", c.Nodes...) == nil })

	c.Cut("osaka", "nagoya")
	confirmed(nagoya, "/cut")
	c.fresh("/cut", c.Nodes...)
	c.Mend("osaka", "nagoya")

	osaka.Drain = true
	c.Reload()
	c.Eventually("osaka drains", func() bool { return c.Status().Nodes[1].State == "draining" })
	tokyo.Cache.Restart() // it now has no connection to osaka
	confirmed(tokyo, "/drained")
	c.fresh("/drained", c.Nodes...)

	osaka.Unlisted = true
	c.Reload()
	c.healthy()
	confirmed(tokyo, "/unlisted")
	osaka.Drain, osaka.Unlisted = false, false
	c.Reload()
	c.healthy()
	c.fresh("/unlisted", c.Nodes...)
}

func TestPurgesCrossReleases(t *testing.T) {
	t.Parallel()
	c := New(t, Options{})
	tokyo, osaka, nagoya := c.Node("tokyo"), c.Node("osaka"), c.Node("nagoya")
	osaka.Use(testenv.ReleaseBinary(t, "c9b8a21"))
	c.Start()
	c.spread("/tokyo/1", "/osaka/1", "/posted/tokyo", "/posted/osaka", "/away")
	c.healthy()
	for _, n := range []*Node{tokyo, osaka} {
		folder, posted := "/"+n.Name+"/", "/posted/"+n.Name
		c.Origin.Publish(folder + "1")
		_, err := c.Purge(n, "--prefix", folder)
		c.check(err)
		c.fresh(folder+"1", c.Nodes...)
		c.check(c.Post(n, posted))
		c.Eventually("a POST has invalidated every copy", func() bool { return c.stale(posted, c.Nodes...) == nil })
	}

	t.Log("the older node is away, and the one that takes a POST has never heard from it")
	osaka.Cache.Stop()
	tokyo.Cache.Restart()
	c.Eventually("tokyo has caught up", func() bool {
		return strings.HasPrefix(c.Get(tokyo, "/away").CacheStatus, "tokyo; hit")
	})
	c.check(c.Post(tokyo, "/away"))
	c.Eventually("nagoya has heard of the POST", func() bool { return c.stale("/away", nagoya) == nil })
	osaka.Cache.Start()
	c.fresh("/away", osaka)
}
