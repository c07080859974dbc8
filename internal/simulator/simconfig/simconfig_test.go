package simconfig

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"huecache/controlplane"
	"huecache/internal/address"
	"huecache/internal/inputs/topology"
	"huecache/internal/inputs/workload"
	"huecache/internal/simulator/sim"
	"huecache/internal/units"
)

// The names are those that YAML would take for something else.
const network = `nodes:
  [{name: "0", capacity: 0}, {name: "null", capacity: 0}, "a: b, #c", {name: "no", capacity: 2GiB}]
links:
- {a: "0", b: "null", delay_ms: 0, bandwidth: 2.5Gbps}
- {a: "null", b: "a: b, #c", delay_ms: 1.5}
- {a: "null", b: "no", delay_ms: 2}
origins: [{node: "0", delay_ms: 30}]`

func TestAControllerLoadsWhatWasSimulated(t *testing.T) {
	top, err := topology.Parse("f", []byte(network), topology.Options{})
	spec, errSpec := workload.Parse("zipf:contents=100,requests=2000,rate=1,size=1234567")
	if err != nil || errSpec != nil {
		t.Fatal(err, errSpec)
	}
	study := &sim.Study{
		Topology: top, Workload: spec, Clients: []int{2, 3}, Strategies: []sim.Strategy{sim.LRU, "color"},
		Capacity: units.Size{Value: 1}, Sweep: sim.Sweep{Parameter: "capacity", Values: []string{"1%", "10%"}},
		Settings: sim.Settings{TransitCost: new(0.0), MaxCopies: 2, Period: 5 * time.Minute, Memory: 0.5, Crowd: 40},
	}
	study.Settings.Solver.Colors = 2
	outcome, err := study.Run(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	var text bytes.Buffer
	if err := Write(&text, study, outcome, "color", address.Rules{Groups: []string{`/v/\d+: `}}, ""); err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(t.TempDir(), "controller.yaml")
	if err := os.WriteFile(path, text.Bytes(), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := controlplane.LoadConfig(path)
	if err != nil {
		t.Fatalf("%v in\n%s", err, &text)
	}
	got := fmt.Sprintln(c.Links, c.Keys.Groups, c.Plan.Strategy, c.Plan.Colors, *c.Plan.TransitCost, c.Plan.MaxCopies,
		c.Plan.OriginDelayMS, c.Plan.LinkLimits, c.Period.Min, c.Period.Max, c.Demand.HalfLife, c.FlashCrowd)
	for _, n := range c.Nodes {
		got += fmt.Sprintln(n.Name, n.ID, n.Capacity, n.NoCache, n.Egress)
	}
	want := `[{0 null 0 2.5e+09} {null a: b, #c 1.5 0} {null no 2 0}] [/v/\d+: ] ` +
		`color 2 0 2 32 true 5m0s 5m0s 5m0s {40 30s}
0 1 0 true true
a: b, #c 3 12340kB false false
no 4 2GiB false false
`
	if got != want {
		t.Errorf("got\n%s\nof\n%s", got, &text)
	}
}

func TestAMapsBandwidthsDoNotTurnOffTheHotSet(t *testing.T) {
	top, err := topology.Parse("f", []byte(network), topology.Options{})
	spec, errSpec := workload.Parse("zipf:contents=100,requests=2000,rate=1,size=1234567")
	if err != nil || errSpec != nil {
		t.Fatal(err, errSpec)
	}
	study := &sim.Study{
		Topology: top, Workload: spec, Clients: []int{2, 3}, Strategies: []sim.Strategy{"auto"},
		Capacity: units.Size{Value: 1e7},
	}
	outcome, err := study.Run(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	var text bytes.Buffer
	if err := Write(&text, study, outcome, "auto", address.Rules{}, ""); err != nil {
		t.Fatal(err)
	}
	if bytes.Contains(text.Bytes(), []byte("link_limits")) {
		t.Errorf("the simulation planned the hot set, and this makes the controller plan everything:\n%s", &text)
	}
}
