//go:build linux

package testbed

import (
	"testing"

	"huecache/internal/testenv"
)

// signs are the counters and figures that only a paper's own mechanisms make.
var signs = map[string][]string{
	"sccn":       {"content"},
	"color-tags": {"color"},
	"cphr":       {"partition"},
	"inter-isp":  {"content", "exchange_hits", "pushed", "passed_own_threshold"},
	"lte":        {"pool", "moves_by_rule"},
}

func runEachPaper(t *testing.T, c Config) {
	for paper, signs := range signs {
		t.Run(paper, func(t *testing.T) {
			t.Parallel()
			c := c
			c.Scenario = paper
			if paper == "lte" {
				testenv.Program(t, "cbc")
			}
			r := orFail(Run(t.Context(), c))(t)
			t.Logf("live: %d local, %d remote, %d from the origin; %v",
				r.LocalHits, r.RemoteHits, r.OriginFetches, r.Figures)
			if r.Failed+r.Corrupt > 0 || min(r.LocalHits, r.RemoteHits, r.OriginFetches) == 0 {
				t.Fatalf("%+v", r.Counts)
			}
			if r.Figures["largest_difference_from_simulated"] > 0.03 {
				t.Error("the simulator differs by over 3%")
			}
			for _, sign := range signs {
				if r.Packets[sign] == 0 && r.Figures[sign] == 0 {
					t.Errorf("no %s among %v", sign, r.Packets)
				}
			}
		})
	}
}

func TestEachPaperAgreesWithTheSimulatorOnXDP(t *testing.T) {
	testenv.Root(t)
	runEachPaper(t, Config{})
}

func TestEachPaperAgreesWithTheSimulatorOnBMv2(t *testing.T) {
	needMininet(t)
	runEachPaper(t, Config{
		Backend: "bmv2", Topology: line(), Workload: "zipf:alpha=0.9,contents=100,requests=400,size=2KB",
	})
}
