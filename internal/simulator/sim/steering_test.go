package sim

import (
	"slices"
	"testing"

	"huecache/internal/address"
	"huecache/internal/control/compile"
	"huecache/internal/protocol/nodeinfo"
	"huecache/solver"
)

// The simulator routes by the plan, and the live system by what is compiled from it.
func TestRoutesAreThoseOfTheCompiledTables(t *testing.T) {
	network, source := chain(8, 8, 0, 8, 8, 8), generated("zipf:contents=120", 6)
	problem := source.Problem(network, 30)
	for _, strategy := range []solver.Strategy{solver.Auto, solver.HA, solver.LGG,
		solver.Color, solver.CPHR, solver.HBR} {
		plan := must(solver.Solve(t.Context(), problem, strategy, solver.Options{Colors: 3, SkipBound: true}))
		p := planner{contents: problem.Contents, plan: plan, router: solver.NewRouter(problem, plan)}
		compiler := compile.New(problem, plan, compile.Settings{})
		for node := range network.Nodes {
			tables, _ := compiler.Tables(node)
			for k := range problem.Contents {
				content := compiler.Address(k)
				server, placed := p.route(node, k)
				if got := tables.Decide(content).Node; got != address.Node(server+1) {
					t.Fatalf("%s: node %d sends content %d to %d, and its switch to %d",
						strategy, node, k, server, got-1)
				}
				if told := toldToKeep(compiler.Assignment(server), content); told != placed {
					t.Fatalf("%s: node %d keeps content %d: %t in the simulator, %t live",
						strategy, server, k, placed, told)
				}
			}
		}
	}
}

func toldToKeep(a nodeinfo.Assignment, c address.Content) bool {
	return a.Placed[c.Hash] || a.Color&c.Mask != 0 ||
		slices.ContainsFunc(a.Partitions, func(p nodeinfo.Partition) bool {
			return p.Class == c.Class && (p.Prefix^c.Hash)>>(48-p.Bits) == 0
		})
}

func TestATightTransitLimitIsRaisedAndCounted(t *testing.T) {
	simulate := func(rho float64) *Result {
		settings := Settings{Strategy: "auto", OriginDelay: 2, MaxTransit: &rho, Solver: solver.Options{Effort: 0.05}}
		return must(Run(t.Context(), chain(10, 10, 10),
			generated("zipf:alpha=1,contents=100,requests=20000", 3), settings))
	}
	free, tight := simulate(1), simulate(0)
	if free.PlansOverLimit != 0 || tight.PlansOverLimit != 1 || tight.TransitTraffic > 0.9*free.TransitTraffic {
		t.Errorf("without a limit: %+v\nwith one of 0: %+v", free.Figures, tight.Figures)
	}
}

func TestAPlanOverAnotherLimitIsNotUsed(t *testing.T) {
	source := generated("zipf:alpha=1,contents=100,requests=20000", 3)
	for _, source := range []*Source{source, source.Unstated()} {
		// Colors give the most popular contents a copy at every node.
		settings := Settings{Strategy: "color", OriginDelay: 2, PlacedOnly: true, Solver: solver.Options{Colors: 1}}
		free := must(Run(t.Context(), chain(10, 10, 10), source, settings))
		settings.MaxCopies = 1
		limited := must(Run(t.Context(), chain(10, 10, 10), source, settings))
		if free.Copies == 0 || free.PlansOverLimit != 0 {
			t.Errorf("without a limit: %+v", free.Figures)
		}
		if limited.Copies != 0 || limited.Plans != free.Plans || limited.PlansOverLimit != limited.Plans {
			t.Errorf("with one copy of each content: %+v", limited.Figures)
		}
	}
}

func TestPlacedOnlyHoldsNothingElse(t *testing.T) {
	settings := Settings{Strategy: "auto", PlacedOnly: true, Period: 2e9, OriginDelay: 30}
	r := must(Run(t.Context(), chain(40), script("0a 0a 0a 0a 0b 0b 0b 0b"), settings))
	if r.LocalHits != 2 || r.Copies != 1 {
		t.Errorf("%v hits and %v copies, want 2 and 1", r.LocalHits, r.Copies)
	}
}
