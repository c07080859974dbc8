package reproduce

import (
	"context"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"huecache/internal/inputs/topology"
	"huecache/internal/inputs/workload"
	"huecache/internal/planning"
	"huecache/internal/simulator/report"
	"huecache/internal/simulator/sim"
	"huecache/solver"
)

const (
	lteSwitches = 31
	lteStations = 16 // the leaves
	lteUsers    = 80 // the mean of up to ten at each station; each asks once in a slot
	// A run has at least ltePeriods and lteSlots, and its first half is warm-up.
	ltePeriods, lteSlots = 12, 240
	// lteMiss is the cost from a station to the origin: four links, and the one beyond the root.
	lteMiss = 4 + 3 + 2 + 1 + 1
)

// lteTree is a binary tree whose links cost more towards the edge.
func lteTree() *topology.Topology {
	var links []topology.Link
	for child := 1; child < lteSwitches; child++ {
		links = append(links,
			topology.Link{A: (child - 1) / 2, B: child, DelayMS: float64(bits.Len(uint(child+1)) - 1)})
	}
	return graph(lteSwitches, links)
}

type lteRun struct {
	reduction           float64
	plans               float64
	proxy, rule, hybrid relocator
}

func lte(ctx context.Context, in Inputs, r *Result) error {
	slots := []int{1, 2, 5, 10, 20, 50, 100, 200}
	if in.Quick {
		slots = []int{1, 20}
	}
	// Without an LP solver, lgg also gives each content its one best place.
	single := sim.Strategy(solver.SingleCopy)
	if in.LP == nil {
		single = sim.Strategy(solver.LGG)
		r.note("No LP solver is installed, so lgg, which ignores the cost of moving, stands in for single-copy. " +
			"Install coinor-cbc.")
	}
	strategies := []sim.Strategy{single, sim.Strategy(solver.Auto)}
	runs := make([]lteRun, len(slots)*len(strategies))
	err := parallel(ctx, len(runs), func(ctx context.Context, i int) (err error) {
		runs[i], err = relocate(ctx, in, strategies[i%2], slots[i/2])
		in.Progress(float64(i) / float64(len(runs)))
		return err
	})
	if err != nil {
		return err
	}
	load := report.Chart{Title: "Load reduction by relocation period", Axis: "period, slots"}
	total := report.Chart{Title: "Operations in each period", Axis: load.Axis}
	each := report.Chart{Title: "Operations for each relocation", Axis: load.Axis}
	var curve, byRule []float64
	hybridLeast := true
	for i, period := range slots {
		load.Labels = append(load.Labels, fmt.Sprint(period))
		load.Add(string(single), &runs[2*i].reduction, 0)
		load.Add("auto", &runs[2*i+1].reduction, 0)
		run := runs[2*i]
		for _, by := range []relocator{run.proxy, run.rule, run.hybrid} {
			total.Add(string(by.method), new(float64(by.operations)/run.plans), 0)
			each.Add(string(by.method), new(float64(by.operations)/float64(max(1, by.moves))), 0)
		}
		curve = append(curve, run.reduction)
		byRule = append(byRule, float64(run.hybrid.byRule)/float64(max(1, run.hybrid.moves)))
		hybridLeast = hybridLeast && run.hybrid.operations < min(run.proxy.operations, run.rule.operations)
	}
	total.Labels, each.Labels = load.Labels, load.Labels
	r.Charts = append(r.Charts, load, total, each)

	last := len(slots) - 1
	first, longest := runs[0], runs[2*last]
	r.share(fmt.Sprintf("load reduction at %d slots: %s", slots[last], single), curve[last])
	r.share(fmt.Sprintf("load reduction at %d slots: auto", slots[last]), runs[2*last+1].reduction)
	r.claim("the reduction grows with the period at first", curve[1] > curve[0])
	r.claim("it dips at middle periods", !slices.IsSorted(curve))
	r.claim("hybrid takes the fewest operations at every period", hybridLeast)
	r.claim("proxies take fewer than rules at the shortest period", first.proxy.operations < first.rule.operations)
	r.claim("rules take fewer than proxies at the longest", longest.rule.operations < longest.proxy.operations)
	r.claim("hybrid uses rules more as the period grows", byRule[last] > byRule[0])
	r.note("The paper's results are charts without numbers in its text, so their shapes are compared. " +
		"Plans weigh each link by its cost; load is size times links crossed, with fills and relocations.")
	r.note("Each plan sees the last period's requests only. The paper's caches are unlimited, and keep one " +
		"copy. auto may keep many, and has the room of one copy of everything, spread evenly.")
	r.note("The paper puts its dip down to a slow reaction, but states nothing that changes. " +
		"Here users and popularity stay put, so a longer period is only a better sample.")
	r.note("Each method makes every move, from the state that its own earlier moves have left. One by proxy " +
		"updates each station that asks for the content; one by rule, each switch whose next hop changes.")
	return nil
}

func relocate(ctx context.Context, in Inputs, strategy sim.Strategy, slots int) (run lteRun, _ error) {
	length := max(slots*ltePeriods, lteSlots)
	if in.Quick {
		length = max(slots*ltePeriods/2, lteSlots/8)
	}
	spec := workload.Spec{Shape: workload.Zipf, Alpha: 0.9, Contents: 1500, Size: 1e6,
		Users: lteUsers, Rate: lteUsers, Requests: lteUsers * length}
	capacity := float64(spec.Contents) * float64(spec.Size)
	settings := sim.Settings{Objective: solver.SaveDelay, Fill: sim.Eager, PlacedOnly: true}
	if strategy == sim.Strategy(solver.Auto) { // as it comes, in the room of one copy of everything
		capacity /= lteSwitches
		settings = sim.Settings{Objective: solver.SaveTraffic, Memory: sim.DefaultMemory}
	}
	network, err := lteTree().Network(capacity, 0, []string{"0"})
	if err != nil {
		return run, err
	}
	source := sim.FromWorkload(spec, indexes(lteSwitches-lteStations, lteSwitches), 1).Unstated()
	by := func(m planning.Method) relocator {
		return relocator{method: m, network: network, moved: map[int]*relocation{}}
	}
	run.proxy = by(planning.ByProxy)
	run.rule = by(planning.ByRule)
	run.hybrid = by(planning.Hybrid)
	settings.Strategy, settings.OriginDelay, settings.Warmup = strategy, lteMiss, 0.5
	settings.Period = time.Duration(slots) * time.Second
	settings.Solver = solver.Options{LP: in.LP, Seed: 1, Effort: in.effort()}
	settings.Moved = func(m sim.Move) { run.proxy.move(m); run.rule.move(m); run.hybrid.move(m) }
	result, err := sim.Run(ctx, network, source, settings)
	if err != nil {
		return run, err
	}
	run.reduction = 1 - result.NormalizedTraffic
	run.plans = result.Plans
	return run, nil
}
