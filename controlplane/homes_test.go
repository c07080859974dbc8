package controlplane

import (
	"bytes"
	"cmp"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"huecache/internal/address"
	"huecache/internal/cache/agent"
	"huecache/internal/dataplane/steer"
	"huecache/internal/directory"
	"huecache/internal/planning"
	"huecache/internal/protocol/nodeinfo"
	"huecache/solver"
)

// newAutoRig has the default strategy, and caches that keep a directory.
func newAutoRig(t testing.TB, nodes, objects int) *rig {
	r := newRig(t, nodes, objects)
	r.config.Plan.Strategy, r.speaks = DefaultConfig().Plan.Strategy, true
	return r
}

// homes returns each slice's home, once it has checked that every running cache has been
// told the same, and that its switch sends it whatever has no entry.
func (r *rig) homes(classes ...address.Class) []address.Node {
	r.Helper()
	r.wait()
	homes := r.caches[1].current().Directory.Homes
	for id, c := range r.caches {
		if !r.alive(1, id) {
			continue
		}
		if n := c.current().Directory; n == nil || !slices.Equal(n.Homes, homes) {
			r.Fatalf("cache %d disagrees with the first", id)
		}
		tables := r.switches[id].tables()
		for slice := 0; slice < directory.Slices; slice += directory.Slices >> planning.HomeBits {
			for _, class := range append(classes, 0) {
				d := tables.Decide(address.Content{Class: class, Hash: address.Hash(slice)<<36 | 77})
				chosen := int(cmp.Or(d.Replaced, d.Node))
				if d.Stage != steer.Partition || chosen != id || !slices.Contains(homes, d.Node) {
					r.Fatalf("switch %d decides %+v for slice %d of class %d", id, d, slice, class)
				}
			}
		}
	}
	return homes
}

func share(homes []address.Node, id address.Node) float64 {
	others := slices.DeleteFunc(slices.Clone(homes), func(home address.Node) bool { return home == id })
	return 1 - float64(len(others))/float64(len(homes))
}

func TestHomesCoverEveryHashBeforeAnyDemandAndFewMove(t *testing.T) {
	t.Parallel()
	r := newAutoRig(t, 3, 10)
	r.config.Nodes[2].Capacity *= 2
	var classes []address.Class
	for class := range address.MaxClass {
		classes = append(classes, class+1)
		r.config.Classes = append(r.config.Classes, Class{Class: class + 1, Match: []string{"/c/"}})
	}
	all := r.config.Classes
	r.config.Classes = all[:1]
	first := r.start().homes(1)
	for id, want := range map[address.Node]float64{1: 0.25, 2: 0.25, 3: 0.5} {
		if got := share(first, id); math.Abs(got-want) > 0.06 || r.Status().Nodes[id-1].HomeShare != got {
			t.Errorf("node %d is the home of %v, want about %v", id, got, want)
		}
	}
	movesOnly := func(id address.Node, before, after []address.Node) {
		t.Helper()
		for slice := range before {
			if moved := before[slice] != after[slice]; moved != (before[slice] == id || after[slice] == id) {
				t.Fatalf("slice %d went from node %d to %d for node %d", slice, before[slice], after[slice], id)
			}
		}
	}
	r.kill(2)
	r.until("the switch knows", func() bool { return !r.alive(1, 2) })
	movesOnly(2, first, r.homes(1))
	r.startCache(2, agent.Config{})
	r.until("it is back", func() bool { return r.alive(1, 2) })
	if !slices.Equal(r.homes(1), first) {
		t.Error("the homes did not return")
	}
	r.addNode(10)
	r.must(r.Reload(r.config))
	r.startNodes()
	r.until("it is up", func() bool { return r.alive(1, 4) })
	second := r.homes(1)
	movesOnly(4, first, second)
	r.reload(func(c *Config) { c.Nodes[2].Drain = true })
	movesOnly(3, second, r.homes(1))

	// Every class at once fits the table.
	r.reload(func(c *Config) { c.Classes = all })
	if got := len(r.switches[1].tables().Partitions); got != (len(classes)+1)<<planning.HomeBits {
		t.Errorf("%d partitions", got)
	}
}

func TestOnlyTheHotSetIsPlannedUnlessACacheKeepsNothingElse(t *testing.T) {
	t.Parallel()
	const room = 40
	r := newAutoRig(t, 3, room)
	r.config.Plan.Entries = "demanded"
	r.config.Nodes[2].Subscribers = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
	r.start().seedZipf(200)
	r.must(r.Seed(r.ctx, []Demand{{"n3", objectURL(999), objectSize, 1e6}}))
	r.replan()
	a := r.caches[1].current()
	if len(a.Placed) != int(room*planning.HotShare) || a.WholePlan ||
		a.Subscribers[r.config.Nodes[2].Subscribers[0]] != 3 {
		t.Errorf("%d placed, whole plan %t, subscribers %v", len(a.Placed), a.WholePlan, a.Subscribers)
	}
	r.expectRoute(1, 999, steer.Content, 3)
	r.expectRoute(1, 150, steer.Partition, 1)
	entries := r.switches[1].tables().Content
	if len(a.Hot) != len(entries) ||
		slices.ContainsFunc(entries, func(e steer.ContentEntry) bool { return a.Hot[e.Hash()] != e.Node() }) {
		t.Errorf("the cache has %v, and its switch %v", a.Hot, entries)
	}

	r.caches[2].with(func() { r.caches[2].placedOnly = true })
	r.until("the others hear of it", func() bool { return r.caches[1].current().WholePlan })
	r.replan()
	if a := r.caches[2].current(); len(a.Placed) != room || a.Partitions != nil {
		t.Errorf("%d placed, and partitions %v", len(a.Placed), a.Partitions)
	}
}

func TestACacheWithoutADirectoryKeepsItsPartitions(t *testing.T) {
	t.Parallel()
	r := newAutoRig(t, 3, 10)
	r.config.Nodes[0].Egress, r.config.Plan.MaxStretchMS = true, new(2.0)
	r.start()
	r.caches[3].with(func() { r.caches[3].speaks = false })
	r.until("the others hear of it", func() bool {
		n := r.caches[1].current().Directory
		return n != nil && len(n.Peers) == 3 && n.Peers[2].Plain
	})
	r.wait()
	homes, plain := r.caches[1].current().Directory.Homes, r.caches[3].current()
	for i := range 100 {
		h := hashOf(i)
		home := int(homes[directory.Slice(h)])
		kept := slices.ContainsFunc(plain.Partitions, func(p nodeinfo.Partition) bool {
			return p.Prefix>>(48-p.Bits) == h>>(48-p.Bits)
		})
		if kept != (home == 3) || plain.Directory != nil {
			t.Errorf("object %d has home %d, and node 3 keeps it: %t", i, home, kept)
		}
		r.expectRoute(3, i, steer.Partition, home)
		if home != 3 {
			r.expectRoute(2, i, steer.Partition, 2)
			continue
		}
		r.expectRoute(2, i, steer.Partition, 3)
		// Its body would pass through node 3, which is too long a detour for node 1.
		r.expectRoute(1, i, steer.Miss, 1)
	}
}

func TestUnderAutoARestartRewritesNothingAndALostStateKeepsTheHomes(t *testing.T) {
	t.Parallel()
	r := newAutoRig(t, 3, 20)
	r.config.State = t.TempDir() + "/state"
	r.start().seedZipf(50)
	r.replan()
	homes, work := r.homes(), r.work()
	r.stop()
	r.start()
	if r.work() != work {
		t.Errorf("a restart cost %d operations", r.work()-work)
	}
	r.stop()
	r.config.State = ""
	r.start()
	if !slices.Equal(r.homes(), homes) || r.route(1, 0).Stage != steer.Content {
		t.Errorf("the homes moved, or the hot set went: %+v", r.route(1, 0))
	}
	r.kill(2)
	r.until("the switch knows", func() bool { return !r.alive(1, 2) })
	if slices.Contains(r.homes(), 2) {
		t.Error("a dead node is a home")
	}
	r.reload(func(c *Config) { c.Plan.Strategy = solver.HA })
	r.replan()
	if r.route(1, 99).Stage != steer.Miss || r.caches[1].current().Directory != nil {
		t.Error("another strategy has homes")
	}
}

func TestCachesGetOnlyWhatChanged(t *testing.T) {
	t.Parallel()
	r := newAutoRig(t, 4, 10).start()
	holders := map[int][]int{}
	for i := range 4000 {
		holders[i] = []int{1 + i%4}
	}
	sent := func() int64 { return r.Status().Control.AssignmentBytes }
	r.place(holders)
	whole := sent()
	for i := range 40 {
		holders[i] = []int{1 + (i+1)%4}
	}
	r.place(holders)
	if a := r.caches[2].current(); sent()-whole > whole/20 || !a.Placed[hashOf(0)] ||
		a.Placed[hashOf(1)] || len(a.Placed) != 1000 {
		t.Errorf("%d bytes for the change after %d, and node 2 holds %d", sent()-whole, whole, len(a.Placed))
	}
}

func TestADirectRequestCountsAtTheViewersNode(t *testing.T) {
	t.Parallel()
	r := newAutoRig(t, 3, 10).start()
	for i, viewer := range []address.Node{3, 77} {
		row := nodeinfo.Demand{Key: objectURL(i), Hash: hashOf(i), Size: objectSize, Requests: 9, Viewer: viewer}
		r.caches[1].with(func() { r.caches[1].demand = append(r.caches[1].demand, row) })
	}
	r.until("both are counted", func() bool { return r.Status().Control.Requests == 18 })
	r.replan()
	r.expectRoute(2, 0, steer.Content, 3)
	r.expectRoute(2, 1, steer.Content, 1)
}

func TestStatusAndExplainShowTheHomeAndWhyCopiesAreKept(t *testing.T) {
	t.Parallel()
	r := newAutoRig(t, 3, 10).start()
	r.seedZipf(2)
	r.place(map[int][]int{0: {3}})
	known := &directory.Explanation{Holders: []directory.Holder{
		{Node: 1, Value: 2.5, Serves: []address.Node{1, 2}}, {Node: 2, Fetching: true},
	}}
	home := int(r.homes()[directory.Slice(hashOf(1))])
	r.caches[home].with(func() {
		r.caches[home].known = map[string]*directory.Explanation{objectURL(1): known}
		r.caches[home].stats = nodeinfo.Stats{SavedBytes: 3000, OriginBytes: 1000, Lookups: 7}
	})
	r.until("the saving is reported", func() bool { return r.Status().CooperationSaved == 0.75 })
	var text bytes.Buffer
	r.until("the home answers in time", func() bool {
		text.Reset()
		e, _ := r.explain(1, 1)
		s := r.Status()
		e.WriteText(&text)
		s.WriteText(&text)
		return !e.HomeSilent && !s.Hottest[1].HomeSilent
	})
	for _, want := range []string{
		"Home\t" + nodeName(home), "Holders\tn1\n", "On a miss it asks the home, " + nodeName(home),
		"The copy at n1: its value keeps it; it is the best source for n1, n2; each byte saves 2.5 bytes on a link",
		"The copy at n2: it is being fetched", "Cooperation saved\t75.0%", "Lookups\t7",
		nodeName(home) + "\tn1 (value 2.5), n2 (fetching)", "n3 (plan)",
	} {
		if !strings.Contains(text.String(), want) {
			t.Errorf("%q is not in\n%s", want, &text)
		}
	}
	if e, _ := r.explain(0, 1); !e.HomeSilent || len(e.Copies) != 1 ||
		!strings.HasPrefix(e.Copies[0].Why, "the plan places it") {
		t.Errorf("a planned content that its home cannot explain: %+v", e.Location)
	}
}
