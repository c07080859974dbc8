package sim

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/inputs/trace"
	"huecache/solver"
)

func priced(strategy Strategy, price float64) Settings {
	return Settings{Strategy: strategy, Objective: solver.SaveTraffic, TransitCost: &price, Memory: DefaultMemory}
}

func costOf(t testing.TB, network *solver.Network, source *Source, s Settings) float64 {
	r := must(Run(t.Context(), network, source, s))
	return r.InternalTraffic + *s.TransitCost*r.TransitTraffic
}

func TestAutoCooperatesFromTheFirstRequest(t *testing.T) {
	r := must(Run(t.Context(), chain(40, 40, 40), script("2a 1a 0a 0b 2b 1b"), priced("auto", 4)))
	// a crosses two links to node 2 and comes back one by one; b crosses two, and one more.
	if r.OriginFetches != 2 || r.RemoteHits != 4 || r.InternalTraffic != 70 || r.DirectoryMessages == 0 {
		t.Errorf("got %+v", r.Figures)
	}
}

func TestCheapTransitMakesCachesIndependent(t *testing.T) {
	r := must(Run(t.Context(), chain(40, 40, 40), script("2a 0a"), priced("auto", 1)))
	if r.OriginFetches != 2 {
		t.Errorf("%v origin fetches; the copy is two links away, and the origin one", r.OriginFetches)
	}
}

func TestPlacedOnlyLeavesEverythingToThePlan(t *testing.T) {
	settings := priced("auto", 4)
	settings.PlacedOnly, settings.Period = true, time.Hour
	if r := must(Run(t.Context(), chain(40, 40), script("0a 1a 0a"), settings)); r.OriginFetches != 3 {
		t.Errorf("%v origin fetches before the first plan, want 3", r.OriginFetches)
	}
}

// ring has the origin behind node 0, and a chord at every fifth node.
func ring(size int, capacity float64) *solver.Network {
	var nodes []solver.Node
	var links []solver.Link
	for i := range size {
		nodes = append(nodes, solver.Node{Name: fmt.Sprint("n", i), Capacity: capacity, Egress: i == 0})
		links = append(links, solver.Link{A: i, B: (i + 1) % size, Delay: 1})
		if i%5 == 0 {
			links = append(links, solver.Link{A: i, B: (i + size/3) % size, Delay: 1})
		}
	}
	return must(solver.NewNetwork(nodes, links))
}

// shots makes a catalogue that turns over. Each object appears at some time, draws a
// heavy-tailed number of requests over about life of the run, and has a share of them at one node.
func shots(nodes, requests int, life, regional float64) *Source {
	random, span := rand.New(rand.NewPCG(1, 2)), time.Duration(requests)*10*time.Millisecond
	s := &Source{Span: span}
	var all []trace.Request
	for k := int32(0); len(all) < requests; k++ {
		s.objects = append(s.objects, object{int64(math.Exp(11 + random.NormFloat64())), k})
		born, lasts, region := random.Float64(), life*math.Exp(random.NormFloat64()), random.Int32N(int32(nodes))
		for range int(min(math.Exp(random.ExpFloat64()/1.1), 2000)) {
			_, at := math.Modf(born + lasts*random.ExpFloat64())
			q := trace.Request{Time: time.Duration(at * float64(span)), Node: region, Object: k}
			if random.Float64() >= regional {
				q.Node = random.Int32N(int32(nodes))
			}
			all = append(all, q)
		}
	}
	slices.SortStableFunc(all, func(a, b trace.Request) int { return cmp.Compare(a.Time, b.Time) })
	s.Requests = int64(len(all))
	s.contents = sync.OnceValue(func() (contents []solver.Content) {
		for k, o := range s.objects {
			name := fmt.Sprint("/", k)
			contents = append(contents,
				solver.Content{Name: name, Size: float64(o.size), Hash: uint64(address.HashKey(name))})
		}
		return contents
	})
	s.replay = func(visit func(trace.Request) error) error {
		for _, q := range all {
			if err := visit(q); err != nil {
				return err
			}
		}
		return nil
	}
	return s
}

func TestAutoCostsLessThanSimplerSchemes(t *testing.T) {
	for name, source := range map[string]*Source{
		"steady":             generated("zipf:contents=3000,requests=20000,size=100KB,spread=1", 10).Unstated(),
		"turnover":           shots(10, 20000, 0.1, 0),
		"turnover, regional": shots(10, 20000, 0.1, 0.7),
	} {
		network := ring(10, 0.015*source.TotalSize())
		for _, price := range []float64{1, 20} {
			auto := costOf(t, network, source, priced("auto", price))
			for _, other := range []Strategy{LRU, Strategy(solver.HBR), NRR} {
				if ratio := auto / costOf(t, network, source, priced(other, price)); ratio >= 1 {
					t.Errorf("%s, transit at %v: auto costs %.3f of %s", name, price, ratio, other)
				}
			}
		}
	}
}

func TestDirectoryMessagesStayInProportion(t *testing.T) {
	// An exchange's frames, tunnel, TLS record and acknowledgement come to less than this.
	const overhead, size = 250, 100_000
	source := shots(10, 20000, 0.1, 0)
	r := must(Run(t.Context(), ring(10, 0.015*source.TotalSize()), source, priced("auto", 4)))
	if share := (r.DirectoryBytes + overhead*r.DirectoryMessages) / (size * r.Requests); share > 0.01 {
		t.Errorf("%v messages of %v bytes are %.4f of the content", r.DirectoryMessages, r.DirectoryBytes, share)
	}
}

// BenchmarkAuto replays a million requests on 40 nodes, and gives the cost over that of LRU.
func BenchmarkAuto(b *testing.B) {
	for name, source := range map[string]*Source{
		"steady":   generated("zipf:contents=100000,requests=1000000,size=100KB,spread=1", 40).Unstated(),
		"turnover": shots(40, 1_000_000, 0.03, 0.3),
	} {
		network := ring(40, 0.003*source.TotalSize())
		b.Run(name, func(b *testing.B) {
			var auto float64
			for b.Loop() {
				auto = costOf(b, network, source, priced("auto", solver.DefaultTransitCost))
			}
			b.ReportMetric(auto/costOf(b, network, source, priced(LRU, solver.DefaultTransitCost)), "cost/lru")
		})
	}
}
