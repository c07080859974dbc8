//go:build linux

package testbed

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"huecache/controlplane"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/inputs/topology"
	"huecache/internal/lab/labtest"
	"huecache/internal/measure/bmv2"
	"huecache/internal/measure/rig"
	"huecache/internal/testenv"
	"huecache/internal/units"
	"huecache/solver"
)

func needMininet(t *testing.T) {
	testenv.Root(t)
	testenv.P4Program(t, bmv2.Program)
	testenv.Program(t, "mn")
}

func TestDemoOnBMv2(t *testing.T) {
	needMininet(t)
	for strategy, stage := range map[solver.Strategy]string{solver.HA: "content", solver.Color: "color"} {
		t.Run(string(strategy), func(t *testing.T) {
			var prompt strings.Builder
			r, err := Run(t.Context(), Config{
				Backend: "bmv2", Topology: line(), Strategy: strategy, Colors: 3,
				Capacity: units.Size{Value: 35, Percent: true},
				Workload: "zipf:alpha=0.5,contents=24,requests=150,size=30KB",
				Input:    strings.NewReader("net\nc1 curl -gsI http://[::1]:8080/5/new\nexit\nsh echo too late\n"),
				Output:   &prompt,
			})
			if err != nil {
				t.Fatal(err)
			}
			if r.Requests != 150 || r.Failed+r.Corrupt+r.Independent.Failed+r.Independent.Corrupt != 0 ||
				r.RemoteHits == 0 || r.OriginFetches >= r.Independent.OriginFetches {
				t.Errorf("cooperating: %+v\nindependent: %+v", r.Counts, r.Independent)
			}
			if r.Packets[stage] == 0 || r.Packets["arrival"] == 0 ||
				r.Packets["no_route"] != 0 {
				t.Errorf("counted %v", r.Packets)
			}
			if got := prompt.String(); !strings.Contains(got, "c1 eth0:p2") || !strings.Contains(got, "200 OK") ||
				strings.Contains(got, "too late") {
				t.Errorf("the prompt printed:\n%s", got)
			}
		})
	}
}

func TestMixedSwitchesAndARestart(t *testing.T) {
	needMininet(t)
	c := Config{Backend: "mixed", Topology: line()}
	if err := c.setDefaults(); err != nil {
		t.Fatal(err)
	}
	n := labtest.Must(startNetwork(t.Context(), &c, setup{capacity: 1 << 24}))
	defer n.close()
	onXDP, onBMv2 := n.nodes[2], n.nodes[1]
	there := rig.NewObject("there", 200_000)
	back := rig.NewObject("back", 200_000)
	later := rig.NewObject("later", 200_000)
	holders := map[rig.Object][]*node{there: {onBMv2}, back: {onXDP}, later: {onXDP}}
	const trials = 200
	trial := func(i int) rig.Object { return rig.NewObject("trial"+strconv.Itoa(i), 100) }
	for i := range trials {
		holders[trial(i)] = []*node{onXDP}
	}
	if err := n.place(t.Context(), holders); err != nil {
		t.Fatal(err)
	}
	counters := func(at *node) steer.Counters { return labtest.Must(n.switchCounters(t.Context(), at)) }
	crosses := func(o rig.Object, from, to *node) {
		t.Helper()
		sender, receiver, asked := counters(from), counters(to), to.cache.Stats().PeerRequests
		if err := from.get(t.Context(), o); err != nil {
			t.Fatal(err)
		}
		sender, receiver = counters(from).Since(sender), counters(to).Since(receiver)
		if sender[steer.Content].Packets == 0 || receiver[steer.Arrival].Packets == 0 ||
			to.cache.Stats().PeerRequests == asked {
			t.Errorf("%s did not go through a tunnel: %s counted %v, and %s %v", o.Path, from.name, sender.Packets(),
				to.name, receiver.Packets())
		}
	}
	crosses(there, onXDP, onBMv2)
	crosses(back, onBMv2, onXDP)

	entries := func() (count int) {
		client, err := p4rt.Dial(t.Context(), p4rt.Config{Address: onBMv2.p4.Address})
		if err != nil {
			t.Fatal(err)
		}
		defer client.Close()
		if tables, err := client.Tables(t.Context()); err == nil {
			count = len(tables.Rules()) + len(tables.Content)
		}
		return count
	}
	s, had := n.backend.(*mininetBackend).switches[onBMv2.index], entries()
	if err := errors.Join(s.Kill(), s.Start()); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the restarted switch has its entries again", func() bool { return entries() >= had })
	if err := n.settle(t.Context()); err != nil {
		t.Fatal(err)
	}
	// A cache does without a path that has failed, until its probes pass again.
	for i, asked := 0, onXDP.cache.Stats().PeerRequests; i < trials && onXDP.cache.Stats().PeerRequests == asked; i++ {
		time.Sleep(100 * time.Millisecond)
		if err := onBMv2.get(t.Context(), trial(i)); err != nil {
			t.Fatal(err)
		}
	}
	crosses(later, onBMv2, onXDP)
}

func TestAPlanLargerThanBMv2sTable(t *testing.T) {
	needMininet(t)
	log := labtest.Must(os.Create(filepath.Join(t.TempDir(), "log")))
	defer log.Close()
	pair := labtest.Must(topology.Parse("pair.csv", []byte("a,b,delay_ms\na,b,1\n"), topology.Options{}))
	c := Config{Backend: "bmv2", Topology: pair, Logger: slog.New(slog.NewTextHandler(log, nil))}
	if err := c.setDefaults(); err != nil {
		t.Fatal(err)
	}
	n := labtest.Must(startNetwork(t.Context(), &c, setup{capacity: 1 << 30}))
	defer n.close()
	const beyond = 500
	size, asker := p4rt.BMv2Size(steer.ContentTable), n.nodes[0]
	nth := func(i int) rig.Object { return rig.NewObject(strconv.Itoa(i), 100) }
	holders, demand := map[rig.Object][]*node{}, []controlplane.Demand{}
	for i := range size + beyond {
		holders[nth(i)] = n.nodes[1:]
		demand = append(demand, controlplane.Demand{
			Node: asker.name, URL: urlOf(nth(i)), Size: 100, Requests: 1 + 9*int64(min(1, i/beyond)),
		})
	}
	if err := errors.Join(n.controller.Seed(t.Context(), demand), n.place(t.Context(), holders)); err != nil {
		t.Fatal(err)
	}
	for i, stage := range map[int]steer.Counter{
		0: steer.Partition, beyond - 1: steer.Partition, beyond: steer.Content, size + beyond - 1: steer.Content,
	} {
		client := labtest.Must(p4rt.Dial(t.Context(), p4rt.Config{Address: asker.p4.Address}))
		defer client.Close()
		dst, _ := asker.cache.Locate(urlOf(nth(i)))
		content, _ := site.Split(dst)
		if d, _, err := client.Decide(t.Context(), content); err != nil || d.Stage != stage {
			t.Errorf("object %d meets the stage %s, not %s (%v)", i, d.Stage, stage, err)
		}
	}
	if err := asker.get(t.Context(), nth(0)); err != nil {
		t.Errorf("an object without an entry: %v", err)
	}
	if text := string(labtest.Must(os.ReadFile(log.Name()))); !strings.Contains(text,
		"the most valuable are installed") {
		t.Errorf("no warning in:\n%s", text)
	}
}
