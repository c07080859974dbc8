package controlplane

import (
	"strings"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/planning"
	"huecache/solver"
)

func TestReportedDemandIsPlacedAndSteered(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3, 1)
	r.config.Plan.Manual = false
	r.config.Period.Min, r.config.Period.Max, r.config.FlashCrowd.Requests = 50*time.Millisecond, 50*time.Millisecond, 0
	r.start()
	for id := 1; id <= 3; id++ {
		r.caches[id].request(objectURL(id), objectSize, 50)
	}
	r.until("each object is at the node that wants it", func() bool {
		return r.route(1, 3).Node == 3 && r.route(3, 2).Node == 2 && r.route(2, 1).Node == 1 &&
			r.caches[3].current().Placed[hashOf(3)]
	})
	r.expectRoute(1, 4, steer.Miss, 1)
	if s := r.Status(); s.Control.Requests != 150 || s.Plan.Trigger != "period" || len(s.Hottest) != 3 {
		t.Errorf("status %+v, plan %+v", s.Control, s.Plan)
	}
}

func TestEveryWayOfSteeringReachesAHolderAndASecondPlanWritesNothing(t *testing.T) {
	t.Parallel()
	for strategy, stage := range map[solver.Strategy]steer.Counter{
		solver.Auto: steer.Content, solver.HA: steer.Content, solver.Color: steer.Color,
		solver.CPHR: steer.Partition, solver.HBR: steer.Partition,
	} {
		r := newRig(t, 4, 5)
		r.config.Plan.Strategy = strategy
		if strategy == solver.Auto {
			r = newAutoRig(t, 4, 5/planning.HotShare)
		}
		r.start().seedZipf(100)
		r.replan()
		for from := 1; from <= 4; from++ {
			for i := range 8 {
				d := r.route(from, i)
				a := r.caches[int(d.Node)].current()
				if d.Stage != stage || !a.Placed[hashOf(i)] && a.Tags[hashOf(i)]&a.Color == 0 && a.Partitions == nil {
					t.Errorf("%s: object %d from node %d goes by %s to node %d, which does not keep it",
						strategy, i, from, d.Stage, d.Node)
				}
			}
		}
		before := r.work()
		r.replan()
		if r.work() != before {
			t.Errorf("%s: the same demand cost %d operations", strategy, r.work()-before)
		}
	}
}

func TestAFlashCrowdIsPlacedAtOnceDespiteOldDemand(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 1)
	r.config.Plan.Manual = false
	r.config.Period.Min, r.config.FlashCrowd.Window = time.Hour, 10*time.Millisecond
	r.start()
	r.must(r.Seed(r.ctx, []Demand{{"n1", objectURL(1), objectSize, 500}, {"n2", objectURL(2), objectSize, 500}}))
	r.replan()
	time.Sleep(100 * time.Millisecond) // so that the old counts cover ten windows
	r.caches[1].request(objectURL(9), objectSize, 100)
	r.until("the crowd's object is placed", func() bool { return r.route(2, 9).Stage == steer.Content })
	if got := r.Status().Plan.Trigger; got != "flash crowd" {
		t.Errorf("the plan was made on %q", got)
	}
}

func TestThePeriodGrowsWhileDemandIsSteadyAndShrinksWhenItShifts(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 2)
	r.config.Period = Period{Min: time.Minute, Max: time.Hour, Increase: time.Minute, Decrease: 0.5, Tolerance: 0.05}
	r.start().seedZipf(10)
	period := func() float64 {
		r.must(r.leader.Load().planner.replan(r.ctx, planning.OnPeriod))
		return r.Status().PeriodSeconds
	}
	for _, want := range []float64{60, 120, 180, 240} {
		if got := period(); got != want {
			t.Fatalf("period %v s, want %v", got, want)
		}
	}
	r.must(r.Seed(r.ctx, []Demand{{"n1", objectURL(99), objectSize, 1e6}}))
	if got := period(); got != 120 {
		t.Errorf("period %v s after the demand shifted, want 120", got)
	}
}

func TestAMissForPlacedContentInstallsItsEntry(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 5)
	r.config.Plan.Entries, r.config.State = "demanded", t.TempDir()+"/state"
	r.start()
	r.must(r.Seed(r.ctx, []Demand{{"n2", objectURL(1), objectSize, 5}}))
	r.place(map[int][]int{1: {2}})
	r.expectRoute(1, 1, steer.Miss, 1)
	r.until("the entry is installed", func() bool {
		r.switches[1].ReportMiss(address.Content{Hash: hashOf(7)})
		r.switches[1].ReportMiss(address.Content{Hash: hashOf(1)})
		return r.route(1, 1).Stage == steer.Content
	})
	r.expectRoute(1, 1, steer.Content, 2)
	r.expectRoute(1, 7, steer.Miss, 1)
	if c := r.Status().Control; c.MissInstalls != 1 || c.MissReports < 2 {
		t.Errorf("%+v", c)
	}
	before := r.work()
	r.stop()
	r.start()
	if r.work() != before {
		t.Errorf("a restart cost %d operations", r.work()-before)
	}
}

func TestASmallTableGetsTheMostValuableEntries(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 20)
	r.startSwitch(1, steer.NewMemory(4))
	r.start().seedZipf(10)
	all := map[int][]int{}
	for i := range 10 {
		all[i] = []int{2}
	}
	r.place(all)
	r.expectRoute(1, 3, steer.Content, 2)
	r.expectRoute(1, 4, steer.Miss, 1)
	if n := r.Status().Nodes[0]; n.Entries != 4 || n.Omitted != 6 {
		t.Errorf("%+v", n)
	}
	r.until("a miss displaces the least valuable entry", func() bool {
		r.switches[1].ReportMiss(address.Content{Hash: hashOf(9)})
		return r.route(1, 9).Stage == steer.Content
	})
	r.expectRoute(1, 0, steer.Content, 2)
	r.expectRoute(1, 3, steer.Miss, 1)
}

func TestRelocationMethods(t *testing.T) {
	t.Parallel()
	// Object 1 is known to three proxies and object 2 to one. Both move from 1 to 3.
	for method, byRule := range map[string][3]bool{"proxy": {}, "rule": {1: true, 2: true}, "hybrid": {1: true}} {
		r := newRig(t, 4, 5)
		r.config.Relocation.Method = method
		r.start()
		r.must(r.Seed(r.ctx, []Demand{{"n2", objectURL(1), 1, 1}, {"n3", objectURL(1), 1, 1},
			{"n4", objectURL(1), 1, 1}, {"n4", objectURL(2), 1, 1}}))
		r.place(map[int][]int{1: {1}, 2: {1}})
		r.expectRoute(4, 1, steer.Pool, 1)
		r.place(map[int][]int{1: {3}, 2: {3}})
		r.place(map[int][]int{1: {3}, 2: {3}}) // neither counts again nor ends a rule
		rules := 0
		for i := 1; i <= 2; i++ {
			if !byRule[i] {
				r.expectRoute(4, i, steer.Pool, 3)
				continue
			}
			rules++
			r.expectRoute(4, i, steer.Pool, 1)
			if d := r.switches[1].tables().Decide(address.Content{Node: 1,
				Hash: hashOf(i)}); d.Stage != steer.Content || d.Node != 3 {
				t.Errorf("%s: the former holder's switch decides %+v", method, d)
			}
		}
		got := r.Status().Relocations
		if got.Moves != 2 || got.Proxy != 4 || got.Rule != 2 || got.Hybrid != 2 ||
			got.ByRule != int64(rules) || got.Rules != rules {
			t.Errorf("%s: %+v", method, got)
		}
		r.config.Relocation.RuleLifetime = shortest
		r.must(r.Reload(r.config))
		r.place(map[int][]int{1: {2}, 2: {2}})
		r.until("the rules lapse", func() bool {
			return r.route(4, 1).Node == 2 && r.route(4, 2).Node == 2 && len(r.switches[1].tables().Content) == 0
		})
	}
}

func TestAFailedPlanLeavesTheLastOne(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 1).start()
	r.seedZipf(10)
	r.place(map[int][]int{5: {2}})
	if err := r.Adopt(r.ctx, map[string][]string{objectURL(1): {"n9"}}); err == nil ||
		!strings.Contains(err.Error(), "n9") {
		t.Errorf("got %v", err)
	}
	r.wait()
	r.expectRoute(1, 5, steer.Content, 2)
}
