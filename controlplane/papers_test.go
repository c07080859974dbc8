package controlplane

import (
	"context"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/testenv"
	"huecache/solver"
)

func (r *rig) replanWith(change func(*Planning)) *solver.Plan {
	r.Helper()
	change(&r.config.Plan)
	r.must(r.Reload(r.config))
	r.replan()
	return &r.leader.Load().rollout.current().placement.Plan
}

func TestEachPaperHasAnExampleThatLoads(t *testing.T) {
	t.Parallel()
	for _, paper := range []string{"sccn", "color-tags", "cphr", "inter-isp", "lte"} {
		config, err := LoadConfig(filepath.Join(testenv.Repo("examples", "papers"), paper+".yaml"))
		if err == nil {
			_, err = newNetwork(config)
		}
		if err != nil {
			t.Errorf("%s: %v", paper, err)
		}
	}
}

func TestAStrategyBringsItsEviction(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 3).start()
	r.seedZipf(10)
	for strategy, want := range map[solver.Strategy]nodeinfo.Assignment{
		solver.Color: {Policy: "hybrid", HybridSplit: 0.1}, solver.CPHR: {Policy: "hybrid"}, solver.HA: {},
	} {
		r.replanWith(func(p *Planning) { p.Strategy = strategy })
		if a := r.caches[1].current(); a.Policy != want.Policy || a.HybridSplit != want.HybridSplit || a.PlacedOnly {
			t.Errorf("%s: policy %q, split %v, placed only %t", strategy, a.Policy, a.HybridSplit, a.PlacedOnly)
		}
	}
}

func TestSeparatorsAreFittedOrGiven(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 10).start()
	r.replanWith(func(p *Planning) { p.Strategy, p.Colors, p.Separators = solver.Color, 2, "gamma" }) // no demand yet
	r.seedZipf(50)
	if plan := r.replanWith(func(*Planning) {}); r.Status().Plan.GammaK <= 0 || len(plan.Separators) != 2 {
		t.Errorf("a shape of %v gave %v", r.Status().Plan.GammaK, plan.Separators)
	}
	if got := r.replanWith(func(p *Planning) { p.Separators = "1,7" }).Separators; !slices.Equal(got, []int{1, 7}) {
		t.Errorf("given ranks became %v", got)
	}
	for _, r.config.Plan.Separators = range []string{"7,1", "1,2,3", "fit"} {
		if err := r.Reload(r.config); err == nil || !strings.Contains(err.Error(), "plan.separators") {
			t.Errorf("%s: %v", r.config.Plan.Separators, err)
		}
	}
}

func TestALowerLeastServedShareGivesMorePartitions(t *testing.T) {
	t.Parallel()
	r := newRig(t, 4, 3)
	r.config.Nodes[0].Egress, r.config.Plan.Strategy, r.config.Plan.MaxStretchMS = true, solver.CPHR, new(0.0)
	r.start().seedZipf(10)
	few := len(r.replanWith(func(p *Planning) { p.LeastServed = 1 }).Partitions)
	if many := len(r.replanWith(func(p *Planning) { p.LeastServed = 0.2 }).Partitions); many <= few {
		t.Errorf("%d partitions at 0.2, and %d at 1", many, few)
	}
}

func TestAFarOriginsContentIsPlacedFirst(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1)
	r.config.Plan.Objective = "delay"
	r.start()
	cache := r.caches[1]
	cache.with(func() {
		for i, delay := range []float32{5, 80} {
			cache.demand = append(cache.demand, nodeinfo.Demand{
				Key: objectURL(i), Hash: hashOf(i), Size: objectSize, Requests: int64(20 - 10*i), OriginDelay: delay,
			})
		}
	})
	r.until("the demand arrives", func() bool { return r.leader.Load().demand.requests.Load() == 30 })
	for want, configured := range []float64{30, 0} {
		r.replanWith(func(p *Planning) { p.OriginDelayMS = configured })
		if !cache.current().Placed[hashOf(want)] {
			t.Errorf("with a configured delay of %v, object %d is not placed", configured, want)
		}
	}
}

func TestALimitOnTransitThatCannotBeMetIsReported(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 1).start()
	r.seedZipf(2) // a third of the bytes cannot be cached
	r.replanWith(func(p *Planning) { p.Rho = new(0.1) })
	if p := r.Status().Plan; p.Contents != 1 || p.LeastRho < 0.33 || p.LeastRho > 0.34 {
		t.Errorf("got %+v", p)
	}
	r.replanWith(func(p *Planning) { p.Rho = new(0.34) })
	if r.Status().Plan.LeastRho != 0 {
		t.Errorf("got %+v", r.Status().Plan)
	}
	r.config.Plan.Rho, r.config.Plan.MaxTransit = nil, 1
	r.must(r.Reload(r.config))
	if err := r.Replan(r.ctx); err == nil || !strings.Contains(err.Error(), "raise plan.max_transit to") {
		t.Errorf("got %v", err)
	}
}

func TestASiteMovesToItsDemandOnceThatPaysForTheMove(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3, 5)
	server := netip.MustParsePrefix("2001:db8::9/128")
	r.options.Resolve = func(context.Context, string) ([]netip.Addr, error) { return []netip.Addr{server.Addr()}, nil }
	r.config.State = t.TempDir() + "/state"
	r.config.Intercept.Clients = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	r.config.Intercept.Sites = []Website{{Host: "origin.test"}}
	r.start().until("the site is known", func() bool { return len(r.switches[2].tables().Servers) == 1 })
	for _, step := range []struct {
		Demand
		want address.Node
	}{
		{Demand{"n1", objectURL(1), objectSize, 100}, 1}, {Demand{"n3", "http://other.test/", objectSize, 900}, 1},
		{Demand{"n3", objectURL(2), objectSize, 101}, 1}, {Demand{"n3", objectURL(2), objectSize, 100}, 3},
	} {
		r.must(r.Seed(r.ctx, []Demand{step.Demand}))
		r.replan()
		if r.switches[2].tables().Servers[server] != step.want {
			t.Errorf("after %v the site is at %v", step.Demand, r.switches[2].tables().Servers)
		}
	}
	r.stop()
	r.start()
	if r.switches[2].tables().Servers[server] != 3 {
		t.Error("a restart has moved the site")
	}
}

func TestAMovedCopyComesFromItsFormerHolder(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3, 5)
	r.config.State = t.TempDir() + "/state"
	r.config.Plan.Strategy, r.config.Plan.Prefetch, r.config.Plan.PlacedOnly = solver.LGG, true, true
	r.start().place(map[int][]int{1: {1}})
	r.must(r.Seed(r.ctx, []Demand{{"n3", objectURL(1), objectSize, 100}}))
	r.replan()
	r.stop()
	r.start()
	if a := r.caches[3].current(); !a.Placed[hashOf(1)] || !a.PlacedOnly ||
		!slices.Equal(a.Holders[hashOf(1)], []address.Node{1}) {
		t.Errorf("the new holder is told %+v", a)
	}
}
