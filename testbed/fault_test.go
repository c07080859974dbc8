//go:build linux

package testbed

import (
	"errors"
	"testing"

	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

// faultScenarios say what each scenario must show, besides right answers.
var faultScenarios = map[string]func(r *Result, f map[string]float64) bool{
	"relocate": func(r *Result, f map[string]float64) bool {
		return r.Resets == 0 && f["downloads_through_all_flips"] == 1 && f["moves"] == 20*(loadObjects+1) &&
			r.Packets["pool"] > 0 && r.Packets["content"] > 0 && f["operations_by_hybrid"] >= 5*(loadObjects+1)
	},
	"flash-crowd": func(_ *Result, f map[string]float64) bool {
		return f["origin_share_before"] > 0.1 && f["origin_share_after"] < 0.05
	},
	"kill-cache": func(r *Result, f map[string]float64) bool {
		return f["downloads_interrupted"] == 1 && r.Resets >= 1 && f["requests_after_its_return"] > 0
	},
	"kill-switch-agent": func(r *Result, f map[string]float64) bool {
		return r.Resets == 0 && f["downloads_throughout"] == 1 && f["probes"] > 0 && f["probes_lost"] == 0 &&
			f["entries_rewritten"] == 0
	},
	"kill-controller": func(_ *Result, f map[string]float64) bool {
		return f["writes_after"] == 0 && f["placed_before"] > 0 && f["placed_after"] == f["placed_before"]
	},
	"exchange": func(r *Result, f map[string]float64) bool {
		return f["transit_saved"] > 0 && f["pushed"] > 0 && f["exchange_hits"] > 0 &&
			r.Independent.Failed+r.Independent.Corrupt == 0
	},
}

func runFaultScenario(t *testing.T, backend, name string) {
	r, err := Run(t.Context(), Config{Backend: backend, Topology: line(), Scenario: name})
	if err != nil {
		t.Fatal(err)
	}
	if r.Requests == 0 || r.Failed+r.Corrupt != 0 || !faultScenarios[name](r, r.Figures) {
		t.Errorf("%+v\n%v\n%v", r.Counts, r.Figures, r.Packets)
	}
}

func TestFaultScenarios(t *testing.T) {
	testenv.Root(t)
	for name := range faultScenarios {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			runFaultScenario(t, "xdp", name)
		})
	}
}

// The control network is apart from the cut link, so only the caches notice.
func TestACutLinkFailsNoRequest(t *testing.T) {
	testenv.Root(t)
	t.Parallel()
	c := Config{Topology: line(), Origins: []string{"a"}}
	if err := c.setDefaults(); err != nil {
		t.Fatal(err)
	}
	d := labtest.Must(startFaultRun(t.Context(), &c, setup{}))
	defer d.close()
	holder := d.holders[0]
	crossing := labtest.Must(d.begin(holder))
	if err := errors.Join(d.serve(20), holder.hub.LinkTo(d.holders[1].hub).Ports[0].SetUp(false)); err != nil ||
		crossing() != 1 {
		t.Fatal(err, crossing())
	}
	before := d.origin.Fetches("/")
	d.slow.Store(false)
	if err := d.serve(2 * loadClients); err != nil {
		t.Fatal(err)
	}
	r := labtest.Must(d.finish(nil))
	if r.Failed+r.Corrupt != 0 || r.Resets == 0 || d.origin.Fetches("/") == before {
		t.Errorf("%+v", r.Counts)
	}
}

func TestFaultScenariosOnBMv2(t *testing.T) {
	testenv.Root(t)
	testenv.P4Program(t, "simple_switch_grpc")
	for _, name := range []string{"relocate", "kill-cache"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			runFaultScenario(t, "bmv2", name)
		})
	}
}
