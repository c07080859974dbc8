package controlplane

import (
	"bytes"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/agent"
	"huecache/internal/dataplane/steer"
	"huecache/internal/directory"
)

// fakeTitles is a home that says what the test tells it to.
type fakeTitles struct {
	mu            sync.Mutex
	located, news map[address.Hash]directory.Location
	wake          chan struct{}
	servers       map[address.Hash]address.Node
	// deaf drops what the controller says, to save a benchmark's memory.
	deaf bool
}

func (f *fakeTitles) WatchTitles() (<-chan struct{}, func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.news, f.wake = maps.Clone(f.located), make(chan struct{}, 1)
	return f.wake, func() {}
}

func (f *fakeTitles) TakeTitles() map[address.Hash]directory.Location {
	f.mu.Lock()
	defer f.mu.Unlock()
	news := f.news
	f.news = nil
	return news
}

func (f *fakeTitles) SetServers(servers map[address.Hash]address.Node, anew bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if anew {
		f.servers = map[address.Hash]address.Node{}
	}
	if !f.deaf {
		maps.Copy(f.servers, servers)
	}
}

func (f *fakeTitles) server(h address.Hash) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return int(f.servers[h])
}

func (f *fakeTitles) locate(l directory.Location) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.located == nil {
		f.located = map[address.Hash]directory.Location{}
	}
	if f.news == nil {
		f.news = map[address.Hash]directory.Location{}
	}
	f.located[l.Title], f.news[l.Title] = l, l
	signal(f.wake)
}

func newTitleRig(t testing.TB, nodes int) *rig {
	r := newAutoRig(t, nodes, 20)
	r.locates, r.config.Nodes[0].Egress = true, true
	return r
}

func (r *rig) homeOf(i int) int {
	return int(r.caches[1].current().Directory.Homes[directory.Slice(hashOf(i))])
}

// locateAt has an object's home report it as a title of so many bytes.
func (r *rig) locateAt(i int, bytes float32, keepers []address.Node, local ...address.Node) {
	r.caches[r.homeOf(i)].titles.locate(
		directory.Location{Title: hashOf(i), Keepers: keepers, Local: local, Bytes: bytes})
}

// steersTo waits until each switch, from the first, sends a title's viewers to the given node.
func (r *rig) steersTo(i int, nodes ...int) {
	r.Helper()
	r.until("the switches follow the title", func() bool {
		for from, to := range nodes {
			if d := r.route(from+1, i); int(d.Node) != to || to != from+1 && d.Stage != steer.Content {
				return false
			}
		}
		return true
	})
}

func TestEntriesFollowTheCopiesOfATitle(t *testing.T) {
	t.Parallel()
	r := newTitleRig(t, 5).start()
	r.locateAt(0, 1e6, []address.Node{4})
	r.steersTo(0, 4, 4, 4, 4, 4)
	r.until("the caches know too", func() bool { return r.caches[2].titles.server(hashOf(0)) == 4 })

	r.locateAt(0, 1e6, []address.Node{1, 4}, 5)
	r.steersTo(0, 1, 1, 4, 4, 5)
	// For the egress, the origin costs no more than the far end.
	r.locateAt(0, 1e6, []address.Node{5})
	r.steersTo(0, 1, 5, 5, 5, 5)

	r.locateAt(0, 0, nil)
	r.steersTo(0, 1, 2, 3, 4, 5)
	r.until("the caches forget it", func() bool { return r.caches[2].titles.server(hashOf(0)) == 0 })
	// A switch applies a write before the controller has its reply.
	r.until("the status shows no title and no entry", func() bool {
		s := r.Status()
		return s.Titles.Located == 0 && s.Titles.Writes > 0 && s.Nodes[1].Entries == 0
	})
}

func TestAKeeperGoesBeforeThePlanAndThePlanReturnsAfterIt(t *testing.T) {
	t.Parallel()
	r := newTitleRig(t, 4).start()
	r.must(r.Seed(r.ctx, []Demand{{"n4", objectURL(0), objectSize, 100}}))
	r.replan()
	r.steersTo(0, 4, 4, 4, 4)
	r.locateAt(0, 1e6, []address.Node{2})
	r.steersTo(0, 2, 2, 2, 4)
	r.replan()
	r.steersTo(0, 2, 2, 2, 4)
	r.locateAt(0, 0, nil)
	r.steersTo(0, 4, 4, 4, 4)

	// A placement for the whole demand binds.
	r.locateAt(0, 1e6, []address.Node{2})
	r.steersTo(0, 2, 2, 2, 4)
	r.place(map[int][]int{0: {3}})
	r.steersTo(0, 3, 3, 3, 3)
	r.until("the caches forget the title", func() bool { return r.caches[1].titles.server(hashOf(0)) == 0 })
}

func TestTitlesOutliveTheControllerAndNotTheirHome(t *testing.T) {
	t.Parallel()
	r := newTitleRig(t, 3)
	r.config.State = t.TempDir() + "/state"
	r.start()
	for i := range 30 {
		r.locateAt(i, 1e6, []address.Node{2})
	}
	for i := range 30 {
		r.steersTo(i, 2, 2, 2)
	}
	work := r.work()
	r.stop()
	r.start()
	if r.work() != work || r.Status().Titles.Located != 30 {
		t.Errorf("a restart cost %d operations, and left %+v", r.work()-work, r.Status().Titles)
	}

	var lost, kept []int
	for i := range 30 {
		if r.homeOf(i) == 3 {
			lost = append(lost, i)
		} else {
			kept = append(kept, i)
		}
	}
	r.kill(3)
	r.steersTo(lost[0], 1)
	r.steersTo(kept[0], 2)
	r.kill(2)
	r.until("no entry names a dead keeper", func() bool { return len(r.switches[1].tables().Content) == 0 })
}

func TestOnlyAHomeLocatesATitleAndOnlyWhereViewersAreServed(t *testing.T) {
	t.Parallel()
	r := newTitleRig(t, 4)
	r.config.Nodes[3].NoCache = true
	r.startController()
	r.startSwitch(4, steer.NewMemory(100))
	r.caches[4] = new(fakeCache)
	r.locates = false
	without := new(fakeTitles)
	r.startCache(2, agent.Config{Titles: without}) // it has no listener for direct clients
	r.locates = true
	r.startNodes()
	r.wait()
	var titles []int
	for i := 0; len(titles) < 3; i++ {
		if r.homeOf(i) == 1 {
			titles = append(titles, i)
		}
	}
	r.caches[3].titles.locate(directory.Location{Title: hashOf(titles[0]), Keepers: []address.Node{3}, Bytes: 1e6})
	r.locateAt(titles[1], 1e6, []address.Node{2})
	r.locateAt(titles[2], 1e6, []address.Node{1})
	r.steersTo(titles[2], 1, 2, 1, 1)
	r.until("its cache is told all the same", func() bool { return without.server(hashOf(titles[2])) == 1 })
	for _, i := range titles[:2] {
		r.expectRoute(1, i, steer.Partition, 1)
		r.expectRoute(4, i, steer.Partition, 3) // the nearest cache
	}
}

func TestWritesStayWithinTheBudgetAndGoToTheLargestTitles(t *testing.T) {
	t.Parallel()
	const titles, budget = 300, 20
	r := newTitleRig(t, 2)
	r.config.Titles.WritesPerSecond = budget
	began := time.Now()
	r.start()
	before := r.switches[1].writes.Load()
	for i := range titles {
		r.locateAt(i, float32(1e6*(i+1)), []address.Node{2})
	}
	r.steersTo(titles-1, 2)
	r.until("changes wait", func() bool { return r.Status().Titles.Waiting > 0 })
	writes := r.switches[1].writes.Load() - before
	if bound := budget * (1 + time.Since(began).Seconds()); float64(writes) > bound {
		t.Errorf("%d writes, and the bound is %.0f", writes, bound)
	}
	// The titles have two homes. One that came after the limit fell would displace only a much smaller one.
	r.until("both homes have reported", func() bool { return r.Status().Titles.Located == titles })
	r.reload(func(c *Config) { c.Titles = Titles{Max: 10, WritesPerSecond: 1000} })
	r.until("the largest ten stay", func() bool {
		entries := r.switches[1].tables()
		return len(entries.Content) == 10 && entries.ContentNode(hashOf(titles-10)) == 2
	})
	r.reload(func(c *Config) { c.Titles.Max = 0 })
	r.replan()
	r.expectRoute(1, titles-1, steer.Partition, 1)
}

func TestExplainSaysWhyATitleIsLocatedAndWhoHasNoCopyYet(t *testing.T) {
	t.Parallel()
	r := newTitleRig(t, 4).start()
	r.must(r.Seed(r.ctx, []Demand{{"n4", objectURL(0), objectSize, 100}}))
	r.replan()
	home := r.caches[r.homeOf(0)]
	home.with(func() {
		home.known = map[string]*directory.Explanation{objectURL(0): {
			Holders: []directory.Holder{{Node: 2, Value: 1}},
			Title: &directory.TitleExplanation{Bytes: 3e6, Nodes: []directory.TitleNode{
				{Node: 2, Role: directory.Keeper, Share: 0.8}, {Node: 3, Role: directory.WouldKeep},
			}},
		}}
	})
	r.locateAt(0, 3e6, []address.Node{2}, 3)
	r.steersTo(0, 2, 2, 3, 4)
	var text bytes.Buffer
	r.until("the home answers in time", func() bool {
		text.Reset()
		near, _ := r.explain(0, 1)
		planned, _ := r.explain(0, 4)
		s := r.Status()
		near.WriteText(&text)
		planned.WriteText(&text)
		s.WriteText(&text)
		return !near.HomeSilent && !planned.HomeSilent && !s.Hottest[0].HomeSilent
	})
	for _, want := range []string{
		"Holders\tn2\n", "Keepers\tn2 (3", "the nearest node that keeps the title", "n2 is a keeper: it holds 80%",
		"n3 serves its own viewers, since a copy there is worth keeping", "No copy yet at n4",
		"Located titles\t1\t", "n4 (planned, no copy yet)",
	} {
		if !strings.Contains(text.String(), want) {
			t.Errorf("%q is not in\n%s", want, &text)
		}
	}
	if strings.Contains(text.String(), "n4 holds") {
		t.Errorf("a node without a copy is said to hold one:\n%s", &text)
	}
}
