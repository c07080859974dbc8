package sim

import (
	"math"
	"reflect"
	"strings"
	"testing"

	"huecache/internal/inputs/topology"
	"huecache/internal/inputs/workload"
	"huecache/internal/units"
)

func smallStudy() Study {
	return Study{
		Topology: &topology.Topology{
			Nodes: []topology.Node{{Name: "a"}, {Name: "b"}, {Name: "c"}, {Name: "alone"}},
			Links: []topology.Link{{A: 0, B: 1, DelayMS: 1}, {A: 1, B: 2, DelayMS: 2}},
		},
		Capacity:   units.Size{Value: 10, Percent: true},
		Workload:   must(workload.Parse("zipf:contents=100,requests=3000")),
		Strategies: []Strategy{"color", NRR}, Seed: 1,
	}
}

func TestSeedsAreAveraged(t *testing.T) {
	s := smallStudy()
	first := must(s.Run(t.Context())).Rows[1]
	s.Seed = 2
	second := must(s.Run(t.Context())).Rows[1]
	s.Seed, s.Seeds = 1, 2
	both := must(s.Run(t.Context()))
	near(t, "mean", both.Rows[1].HitRatio, (first.HitRatio+second.HitRatio)/2, 1e-12)
	near(t, "deviation", both.Rows[1].Deviation.HitRatio, math.Abs(first.HitRatio-second.HitRatio)/math.Sqrt2, 1e-12)
	near(t, "link", both.Rows[1].Links[0].AToB, (first.Links[0].AToB+second.Links[0].AToB)/2, 1e-9)
	if first.HitRatio == second.HitRatio || !reflect.DeepEqual(both, must(s.Run(t.Context()))) {
		t.Error("the result must depend on the seed, and on nothing else")
	}
}

func TestEverySweepChangesTheResult(t *testing.T) {
	for _, sweep := range []string{"capacity=2,20%", "colors=1,3", "skew=0.2,1.5",
		"origin-delay=5,50", "period=1s,10s"} {
		s := smallStudy()
		s.Sweep = must(ParseSweep(sweep))
		rows := must(s.Run(t.Context())).Rows
		if len(rows) != 4 || rows[2].Value != s.Sweep.Values[1] || rows[2].Strategy != "color" ||
			rows[0].Figures == rows[2].Figures {
			t.Errorf("%s: got %+v", sweep, rows)
		}
	}
}

func TestBadSweepsFailBeforeAnyRun(t *testing.T) {
	for _, sweep := range []string{"capacity=1,x", "colors=1,17", "colors=0", "rho=0.5,2",
		"skew=-1", "origin-delay=NaN", "period=5"} {
		s := smallStudy()
		s.Sweep, s.Progress = must(ParseSweep(sweep)), func(float64) { t.Errorf("%s ran", sweep) }
		if _, err := s.Run(t.Context()); err == nil || !strings.Contains(err.Error(), "sweep of") {
			t.Errorf("%s: got %v", sweep, err)
		}
	}
}
