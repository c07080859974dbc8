package reproduce

import (
	"math"
	"slices"
	"strings"
	"testing"

	"huecache/internal/control/lp"
	"huecache/internal/inputs/topology"
	"huecache/internal/planning"
	"huecache/internal/simulator/sim"
	"huecache/internal/testenv"
)

// quick runs a paper, and returns a lookup of its figures by the start of their names.
func quick(t *testing.T, name, file string) func(string) Figure {
	t.Helper()
	in := Inputs{Seeds: 1, Quick: true, LP: lp.Solver{Program: testenv.Program(t, "cbc")}}
	var err error
	if file != "" {
		in.Topology, err = topology.Load(testenv.Shared(t, "data/topologies/"+file),
			topology.Options{})
		if err != nil {
			t.Fatal(err)
		}
	}
	r, err := Papers[slices.IndexFunc(Papers, func(p Paper) bool { return p.Name == name })].Run(t.Context(), in)
	if err != nil {
		t.Fatal(err)
	}
	r.Write(t.Output())
	for _, c := range r.Charts {
		for _, s := range c.Series {
			if len(s.Values) != len(c.Labels) || strings.Contains(c.SVG(), "NaN") {
				t.Errorf("chart %q, series %q is malformed", c.Title, s.Name)
			}
		}
	}
	return func(start string) Figure {
		t.Helper()
		i := slices.IndexFunc(r.Figures, func(f Figure) bool { return strings.HasPrefix(f.Name, start) })
		if i < 0 {
			t.Fatalf("no figure %q", start)
		}
		return r.Figures[i]
	}
}

func agrees(t *testing.T, figure func(string) Figure, names ...string) {
	t.Helper()
	for _, name := range names {
		if f := figure(name); f.Paper != f.Ours {
			t.Errorf("%+v", f)
		}
	}
}

func TestColorTags(t *testing.T) {
	figure := quick(t, "color-tags", "ntt55.csv")
	// These come from an independent calculation on the same network.
	for name, want := range map[string]float64{
		"saving: 4 colors to the nearest": 0.27, "saving: 8 colors to the nearest, against 4": 0.34,
		"saving: 8 colors to the nearest, against hash": 0.41,
	} {
		if got := *figure(name).Value; math.Abs(got-want) > 0.03 {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
	}
	if avoided := *figure("Figure 10: added traffic avoided, 5 new: 5% of").Value; math.Abs(avoided-0.86) > 0.06 {
		t.Errorf("modified LRU avoids %v of the added traffic", avoided)
	}
	const drop = "drop in hit ratio on 5 new contents: "
	if alone, hybrid := *figure(drop + "colored LFU").Value, *figure(drop + "hybrid").Value; hybrid > alone/3 {
		t.Errorf("the hybrid loses %v, and colored LFU %v", hybrid, alone)
	}
}

func TestSCCN(t *testing.T) {
	figure := quick(t, "sccn", "")
	of := func(s string) float64 { return *figure("backbone: acceleration of " + s).Value }
	if best := max(of("ra"), of("ha"), of("lg"), of("lgg"), of("auto")); best > of("RB")+1e-6 || of("auto") < best {
		t.Errorf("the bound is %v, the best %v and auto %v", of("RB"), best, of("auto"))
	}
	for s, paper := range map[string]float64{"ra": 0.69, "ha": 0.64} {
		if math.Abs(of(s)-paper) > 0.06 {
			t.Errorf("%s gives %v, and the paper %v", s, of(s), paper)
		}
	}
	agrees(t, figure, "backbone: ha beats", "Figure 6", "Figure 8: ra", "Figure 8: ha", "Figure 12: lg")
	// The manual lists these as what does not reproduce.
	for _, name := range []string{"videos: ha beats", "backbone, skew 1.8: ha beats", "hierarchy: ha places"} {
		if f := figure(name); f.Ours != "no" {
			t.Errorf("%+v", f)
		}
	}
}

func TestShapesAreThoseOfSCCNsTable2(t *testing.T) {
	for want, shape := range map[[3]int]*topology.Topology{{18, 2, 3}: hierarchy(), {18, 4, 7}: backbone()} {
		network, err := shape.Network(0, 0, nil)
		if err != nil {
			t.Fatal(err)
		}
		farthest := make([]int, 16)
		for pair := range 16 * 16 {
			farthest[pair/16] = max(farthest[pair/16], network.Hops(pair/16, pair%16))
		}
		if got := [3]int{len(shape.Links), slices.Min(farthest), slices.Max(farthest)}; got != want {
			t.Errorf("links, radius and diameter are %v, want %v", got, want)
		}
	}
}

func TestCPHR(t *testing.T) {
	figure := quick(t, "cphr", "zoo/AttMpls.gml")
	gain := func(of string) float64 { return *figure("gain in byte hit ratio at 160 GB: " + of).Value }
	lru, lfu, auto := gain("cphr over en-route, LRU"), gain("cphr over en-route, LFU"), gain("auto, transit at 100")
	if lru < 0.8 || lfu < 0.4 || auto < lru {
		t.Errorf("partitions gain %v under LRU and %v under LFU, and auto %v", lru, lfu, auto)
	}
	// Each of the 25 caches would be a partition, but for the limit on stretch.
	if partitions := *figure("partitions").Value; math.Abs(partitions-11) > 4 {
		t.Errorf("%v partitions", partitions)
	}
}

func TestInterISP(t *testing.T) {
	figure := quick(t, "inter-isp", "")
	if worst := *figure("largest difference from a cell of Table 6").Value; worst > 0.2 {
		t.Errorf("hits are up to %v ms from the paper's", worst)
	}
	agrees(t, figure, "Table 3: total delay of 1A", "Table 3: total delay of 3A", "Table 4", "Table 5", "Table 6",
		"the site", "where auto", "cooperation")
	alone, pushed := *figure("own caches' hits: thresholds").Value, *figure("own caches' hits: with").Value
	if alone < 0.2 || pushed < alone+0.05 || *figure("hits at the exchange").Value == 0 {
		t.Errorf("the ISPs' caches hit %v alone, and %v with pushes", alone, pushed)
	}
	if saved := *figure("transit saved against thresholds alone: auto alone").Value; saved < 0.2 {
		t.Errorf("the thresholds hold nothing back: without them, transit falls by only %v", saved)
	}
}

func TestLTE(t *testing.T) {
	figure := quick(t, "lte", "")
	agrees(t, figure, "the reduction grows", "hybrid takes the fewest", "proxies take fewer", "hybrid uses rules")
	if reduction := *figure("load reduction at 20 slots: single-copy").Value; reduction < 0.02 {
		t.Errorf("single copies reduce the load by %v", reduction)
	}
}

func TestAMoveCostsWhatEarlierOnesHaveLeft(t *testing.T) {
	network, err := lteTree().Network(0, 0, nil)
	if err != nil {
		t.Fatal(err)
	}
	// Six stations below switch 1 ask. The content goes from there to the root, and comes back.
	askers := indexes(15, 21)
	for method, want := range map[planning.Method][2]int{planning.ByProxy: {6, 12}, planning.ByRule: {2, 4}} {
		r := relocator{method: method, network: network, moved: map[int]*relocation{}}
		var got [2]int
		for plan := range got {
			r.move(sim.Move{Plan: plan, From: 1 - plan, To: plan, Askers: askers})
			got[plan] = r.operations
		}
		if got != want {
			t.Errorf("%s: %v operations, want %v", method, got, want)
		}
	}
}
