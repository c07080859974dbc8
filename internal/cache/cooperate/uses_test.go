package cooperate

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"huecache/internal/address"
	"huecache/internal/cache/policy"
	"huecache/internal/directory"
	"huecache/internal/policy/worth"
)

// newUnlinked is node 1 of two, with node 2 as the home of everything. It has no links.
func newUnlinked() *lookups {
	network := &directory.Network{
		Peers: []directory.Peer{{ID: 1, Capacity: 1e9, OriginCost: 4}, {ID: 2, Capacity: 1e9, OriginCost: 5}},
		Costs: []float32{0, 1, 1, 0}, Homes: slices.Repeat([]address.Node{2}, directory.Slices),
	}
	s := &lookups{node: new(Cooperator)}
	s.member = directory.NewMember(directory.Config{Self: 1, Capacity: 1e9, Memory: 1 << 20}, network)
	s.member.Open(2, true)
	s.node.session.Store(&session{lookups: s})
	return s
}

func useOf(key string, bytes int64) policy.Use {
	name := address.Name{Key: key, Hash: address.HashKey(key)}
	return policy.Use{Content: policy.Content{Name: name, Key: key, Size: 1000}, Bytes: bytes}
}

func TestHitsDoNotWaitForTheLookupsAndAllReachTheHome(t *testing.T) {
	s := newUnlinked()
	whole, part, counted, viewed := useOf("a", 1000), useOf("a", 100), useOf("a", 1000), useOf("a", 1000)
	counted.Counted, viewed.Viewer = true, 2
	k := keyOf("a", whole.Name)
	s.member.Restore(worth.Copy{Object: k.Object, Label: uint64(k.Title), Size: 1000})

	s.mu.Lock()
	defer s.mu.Unlock()
	var hits sync.WaitGroup
	for range 10 {
		for _, u := range []policy.Use{whole, part, counted, viewed} {
			hits.Go(func() { s.node.Used(u) })
		}
	}
	hits.Wait()
	s.uses.deliver(s.member)
	var own, views float32
	s.member.Due(0, func(_ address.Node, m directory.Message) {
		for _, r := range m.Reports {
			own += r.Requests
		}
		for _, v := range m.Views {
			views += v.Requests
		}
	})
	if own != 11 || views != 10 {
		t.Errorf("the home hears of %v requests here and %v at the viewer's node, want 11 and 10", own, views)
	}
}

func TestTitleNewsWaitsOnlyWhileAControllerListens(t *testing.T) {
	c := newUnlinked().node
	located := func(title address.Hash, keepers ...address.Node) {
		c.titles.located(directory.Location{Title: title, Keepers: keepers})
	}
	located(300, 1)
	wake, stop := c.WatchTitles()
	located(400, 1)
	located(400, 2)
	<-wake
	if news := c.TakeTitles(); len(news) != 1 || news[400].Keepers[0] != 2 {
		t.Errorf("the news is %v", news)
	}
	stop()
	located(500, 1)
	if c.titles.news != nil {
		t.Errorf("%v is kept for nobody", c.titles.news)
	}
}

func TestServersAreReplacedOrForgotten(t *testing.T) {
	var c Cooperator
	servers := func() string { return fmt.Sprint(c.titles.server(300), c.titles.server(400), len(c.titles.servers)) }
	c.SetServers(map[address.Hash]address.Node{300: 1, 400: 2}, false)
	c.SetServers(map[address.Hash]address.Node{300: address.AnyNode, 400: 3}, false)
	if got := servers(); got != "0 3 1" {
		t.Errorf("after a change: %s", got)
	}
	c.SetServers(map[address.Hash]address.Node{300: 2}, true)
	if got := servers(); got != "2 0 1" {
		t.Errorf("after a new session: %s", got)
	}
}

func TestABusyNodeMergesItsHitsAndLosesNone(t *testing.T) {
	const objects = 10_000
	s := newUnlinked()
	var reports int
	var requests float32
	tick := func() {
		s.uses.deliver(s.member)
		s.member.Due(0, func(_ address.Node, m directory.Message) {
			reports += len(m.Reports)
			for _, r := range m.Reports {
				requests += r.Requests
			}
		})
	}
	const rounds = 8
	for range rounds {
		for i := range objects {
			s.node.Used(useOf(fmt.Sprint(i), 1000))
		}
		tick()
	}
	for range useShards {
		tick()
	}
	if requests != rounds*objects || reports > 2*objects {
		t.Errorf("the home hears of %v requests in %d reports", requests, reports)
	}
}
