package planning

import (
	"testing"
	"time"

	"huecache/solver"
)

func TestPeriodGrowsSlowlyAndShrinksFast(t *testing.T) {
	p := Period{Min: 10, Max: 100, Increase: 5, Decrease: 0.5, Tolerance: 0.1}
	if err := p.Validate(); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		current     time.Duration
		kept, fresh float64
		want        time.Duration
	}{{40, 95, 100, 45}, {40, 105, 100, 45}, {40, 80, 100, 20}, {98, 100, 100, 100}, {12,
		0, 100, 10}, {40, 0, 0, 45}, {40, 1, 0, 20}} {
		if got := p.Next(c.current, c.kept, c.fresh); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
	for _, bad := range []Period{{}, {Min: 2, Max: 1}, {Min: 1, Max: 1, Decrease: 1},
		{Min: 1, Max: 1, Increase: -1}, {Min: 1, Max: 1, Tolerance: -1}} {
		if bad.Validate() == nil {
			t.Errorf("%+v was accepted", bad)
		}
	}
}

func TestCrowdIsReportedOnceAndAgainAfterALull(t *testing.T) {
	c := Crowd[string]{Threshold: 100, Window: 10 * time.Second}
	var reports []int64
	for second := range int64(200) {
		now := time.Unix(second, 0)
		if c.Observe("steady", 5, now) {
			t.Fatalf("half of the threshold was a crowd at %d s", second)
		}
		// The first burst straddles two windows.
		if (second >= 8 && second < 60 || second >= 150) && c.Observe("hot", 30, now) {
			reports = append(reports, second)
		}
	}
	if len(reports) != 2 || reports[0] != 11 || reports[1] != 153 {
		t.Errorf("crowds at %v s, want 11 and 153", reports)
	}
}

func TestHybridRelocationBeatsBothMethods(t *testing.T) {
	var got Operations
	for _, move := range []Move{{Proxies: 1, Switches: 5}, {Proxies: 16, Switches: 3}, {Proxies: 2, Switches: 2}} {
		got.Add(move)
		if ByRule.Choose(move) != ByRule || ByProxy.Choose(move) != ByProxy {
			t.Error("a fixed method was overridden")
		}
	}
	if want := (Operations{Moves: 3, Proxy: 19, Rule: 10, Hybrid: 6, HybridByRule: 1}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if Hybrid.Choose(Move{Proxies: 16, Switches: 3, RuleCost: 6}) != ByProxy {
		t.Error("a dear rule was chosen")
	}
	if _, err := ParseMethod("sdn"); err == nil {
		t.Error("an unknown method was accepted")
	}
}

func TestThePeriodComparesCostsAndNotSavings(t *testing.T) {
	network, err := solver.NewNetwork([]solver.Node{{Name: "a", Capacity: 2, Egress: true}}, nil)
	if err != nil {
		t.Fatal(err)
	}
	p := Period{Min: 10, Max: 100, Increase: 5, Decrease: 0.5, Tolerance: 0.05}
	kept, fresh := &solver.Plan{Holders: [][]int{{0}, nil, nil}}, &solver.Plan{Holders: [][]int{{0}, {0}, nil}}
	// The fresh plan saves 1% more, which halves the cost; or twice as much, which is 1% of it;
	// or it halves the cost, and its one move takes that back.
	for i, requests := range [][]float64{{1000, 10, 10}, {10, 10, 1000}, {100, 1, 1}} {
		want := []time.Duration{20, 45, 45}[i]
		for _, objective := range []solver.Objective{solver.SaveDelay, solver.SaveTraffic} {
			problem := &solver.Problem{Network: network, Objective: objective, Current: kept.Holders}
			for k, count := range requests {
				problem.Contents = append(problem.Contents,
					solver.Content{Hash: uint64(k + 1), Size: 1, OriginDelay: 9})
				problem.Demand = append(problem.Demand, solver.Demand{Content: int32(k), Requests: count})
			}
			if got := p.After(Last{Made: time.Unix(1, 0), Period: 40}, OnPeriod, problem, kept, fresh); got != want {
				t.Errorf("%v, requests %v: the period is %v, want %v", objective, requests, got, want)
			}
		}
	}
}
