package sim

import (
	"testing"
	"time"

	"huecache/internal/inputs/workload"
	"huecache/solver"
)

func TestDirectViewersCostLittleMoreAndMostRemoteHitsCrossOneCache(t *testing.T) {
	const capacity = 7.5e6
	network := chain(capacity, capacity, capacity, capacity, capacity)
	for seed := range uint64(3) {
		source := FromWorkload(must(workload.Parse("titles")), []int{0, 1, 2, 3, 4}, seed+1)
		settings := priced("auto", 4)
		proxied := costOf(t, network, source, settings)
		settings.Direct = true
		r := must(Run(t.Context(), network, source, settings))
		independent, direct := costOf(t, network, source, priced(LRU, 4)), r.InternalTraffic+4*r.TransitTraffic
		if proxied > 0.75*independent || direct > 1.05*proxied || r.SteeredHits < r.RemoteHits/2 {
			t.Errorf("seed %d: proxied costs %.3f of independent, direct %.3f of proxied; %v of %v remote hits steered",
				seed+1, proxied/independent, direct/proxied, r.SteeredHits, r.RemoteHits)
		}
	}
}

func TestADirectViewerUnderAPlanSkipsItsOwnNode(t *testing.T) {
	plan := &solver.Plan{Holders: [][]int{{2}, nil, nil, nil}}
	settings := Settings{Strategy: "ha", Plan: plan, Direct: true, OriginDelay: 30}
	r := must(Run(t.Context(), chain(10, 10, 10), script("1a 1a 1a"), settings))
	if r.LocalHits != 0 || r.SteeredHits != 2 || r.StoredTraffic != 10 {
		t.Errorf("got %+v", r.Figures)
	}
}

func TestAViewerKeepsItsNodeUntilAnotherComesOrItFallsSilent(t *testing.T) {
	var c connections
	opened := 0
	for i, q := range []struct {
		object int32
		at     time.Duration
		server int
	}{{0, 0, 1}, {1, time.Second, 1}, {0, 2 * time.Second, 2}, {1, 3 * time.Second, 2}, {2, time.Hour, 3}} {
		if got := c.server(solver.Request{}, q.object, q.at, func() int { opened++; return opened }); got != q.server {
			t.Errorf("request %d is on connection %d, want %d", i, got, q.server)
		}
	}
}

func TestFullCachesWriteLittleOfASteadyCatalogue(t *testing.T) {
	source := generated("zipf:contents=3000,requests=20000,size=100KB,spread=1", 10).Unstated()
	network := ring(10, 0.015*source.TotalSize())
	auto := must(Run(t.Context(), network, source, priced("auto", 4)))
	lru := must(Run(t.Context(), network, source, priced(LRU, 4)))
	if auto.StoredTraffic > 0.3*auto.Bytes || lru.StoredTraffic < 0.99*lru.TransitTraffic {
		t.Errorf("auto stores %.2f of the bytes, and lru %.2f",
			auto.StoredTraffic/auto.Bytes, lru.StoredTraffic/lru.Bytes)
	}
}
