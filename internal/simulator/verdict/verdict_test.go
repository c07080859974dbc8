package verdict

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"huecache/internal/inputs/input"
	"huecache/internal/inputs/topology"
	"huecache/internal/inputs/trace"
	"huecache/internal/inputs/workload"
	"huecache/internal/simulator/sim"
	"huecache/internal/units"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// pair has two caches side by side, one of them at the origin's link.
const pair = "a,b,delay_ms,bandwidth\nwest,east,1,1Gbps\n"

// newStudy judges the oracle, whose traffic can be worked out by hand.
func newStudy(network, capacity string) *sim.Study {
	return &sim.Study{
		Topology: must(topology.Parse("f", []byte(network), topology.Options{})), Origins: []string{"west"},
		Capacity: must(units.ParseSize(capacity)), Strategies: []sim.Strategy{sim.NRR},
		Settings: sim.Settings{Sampled: true},
	}
}

// withLog gives a study the rows of time, node, object and size that write makes.
func withLog(t *testing.T, s *sim.Study, write func(row func(second int, node string, object, size int))) *sim.Study {
	var text strings.Builder
	write(func(second int, node string, object, size int) {
		fmt.Fprintf(&text, "%d,%s,%d,%d\n", second, node, object, size)
	})
	stdin := strings.NewReader("time,node,id,size\n" + text.String())
	s.Log = must(trace.Read(t.Context(), []trace.Source{{Path: "-"}},
		trace.Options{Options: input.Options{Stdin: stdin}, Nodes: s.Topology.Names(), Replay: true}))
	t.Cleanup(s.Log.Close)
	return s
}

func verdictOf(t *testing.T, s *sim.Study, price string) *Verdict {
	var p Price
	if price != "" {
		must(0, p.Set(price))
	}
	return must(Judge(t.Context(), s, must(s.Run(t.Context())), p))
}

// live has both nodes ask for a new object every 10 s. Objects are 1 MB, but 3 MB in
// four intervals of the hundred, and 2 MB in two more.
func live(intervals int) func(func(int, string, int, int)) {
	return func(row func(int, string, int, int)) {
		for i := range 30*intervals + 1 {
			size := 1e6 * max(1, map[int]int{50: 3, 51: 3, 52: 3, 53: 3, 60: 2, 61: 2}[i/30])
			row(10*i, "west", i, size)
			row(10*i, "east", i, size)
		}
	}
}

func TestTheFiguresOfALiveStream(t *testing.T) {
	v := verdictOf(t, withLog(t, newStudy(pair, "10MB"), live(100)), "$0.50")
	got := fmt.Sprint(v.Answer, v.Notes, v.Independent.Peak, v.Independent.P95, v.Saved.Peak, v.Saved.P95,
		v.Saved.Bytes, float32(*v.Saved.Monthly), v.Least.Bytes, *v.BusiestLink, v.Storage)
	want := "worth_it[The log covers 8.33 h, so it may lack the day's peak.] 4.8e+06 3.2e+06 " +
		"2.4e+06 1.6e+06 3.301e+09 0.8 3.301e+09 {west east 1e+09 2.4e+06 2.4e+06} {2e+07 <nil>}"
	if got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestItSaysWhenCooperationIsNotWorthItOrTheLogIsTooShort(t *testing.T) {
	each := func(object func(i, node int) int) func(func(int, string, int, int)) {
		return func(row func(int, string, int, int)) {
			for i := range 3000 {
				row(10*i, "east", object(i, 1), 1e6)
				row(10*i, "west", object(i, 0), 1e6)
			}
		}
	}
	few, unshared := each(func(i, _ int) int { return i % 9 }), each(func(i, node int) int { return 2*i + node })
	cheap := newStudy(pair, "10MB")
	cheap.Settings.TransitCost = new(0.5)
	for want, s := range map[string]*sim.Study{
		"too_short it has only 302 requests": withLog(t, newStudy(pair, "10MB"), live(5)),
		"too_short it covers 95 min":         withLog(t, newStudy(pair, "10MB"), live(19)),
		"too_short the caches are still":     withLog(t, newStudy(pair, "1TB"), live(100)),
		"worth_it nrr takes 50% less":        withLog(t, newStudy(pair, "1TB"), live(288)),
		"not_worth_it it takes two caches":   withLog(t, newStudy(pair, "0"), live(100)),
		"not_worth_it once they are warm":    withLog(t, newStudy(pair, "10MB"), few),
		"not_worth_it nrr takes no less":     withLog(t, newStudy(pair, "10MB"), unshared),
		"not_worth_it each byte of transit ": withLog(t, cheap, each(func(i, _ int) int { return i })),
		"not_worth_it nrr saves 50% of the transit, but overloads the link from east to west": withLog(t,
			newStudy("a,b,delay_ms,bandwidth\nwest,east,1,1kbps\n", "10MB"), each(func(i, _ int) int { return i })),
	} {
		if v := verdictOf(t, s, ""); !strings.HasPrefix(string(v.Answer)+" "+v.Reason, want) {
			t.Errorf("got %s %s, want %s", v.Answer, v.Reason, want)
		}
	}
}

func TestIndependentCachesOfTheEqualSizeSaveAsMuch(t *testing.T) {
	const ring = "a,b\nwest,p\np,q\nq,r\nr,s\ns,west\n"
	for _, c := range [][2]string{{"0.6", "1%"}, {"0.9", "0.2%"}, {"0.9", "5%"}, {"1.1", "1%"}} {
		s := newStudy(ring, c[1])
		s.Settings.Warmup = 0.25
		s.Workload = must(workload.Parse("zipf:contents=5000,requests=60000,size=1MB,spread=1,alpha=" + c[0]))
		v := verdictOf(t, s, "")
		s.Strategies, s.Capacity = []sim.Strategy{sim.LRU}, units.Size{Value: *v.Storage.Equal / 5}
		transit := must(s.Run(t.Context())).Rows[0].TransitTraffic
		if math.Abs(transit-v.Cooperative.Bytes) > 0.02*v.Saved.Bytes || v.Least.Bytes > v.Cooperative.Bytes {
			t.Errorf("%v: %.3g bytes of caches leave %.4g bytes of transit, not %.4g",
				c, *v.Storage.Equal, transit, v.Cooperative.Bytes)
		}
	}
}

func TestALogWithoutTimesHasNoRates(t *testing.T) {
	v := verdictOf(t, withLog(t, newStudy(pair, "10MB"), func(row func(int, string, int, int)) {
		live(100)(func(_ int, node string, object, size int) { row(0, node, object, size) })
	}), "1")
	if v.Answer != WorthIt || v.Saved.Bytes != 3.301e9 || v.Saved.P95 != 0 || v.Saved.Monthly != nil ||
		!strings.Contains(fmt.Sprint(v.Notes), "no rates") {
		t.Errorf("got %+v", v)
	}
}

func TestPrices(t *testing.T) {
	for text, want := range map[string]string{
		"0.25": "250 ", "$0.25/Mbps": "250 $", "0,25 € per Mbit/s": "250 €", "EUR180/Gbit/s/month": "180 EUR",
		"2USD/TB": "324 USD", "0": "0 ",
	} {
		var p Price
		if err := p.Set(text); err != nil || fmt.Sprintf("%.6g %s", *p.monthly(1e9, 5e8), p.Currency) != want {
			t.Errorf("%s gives %+v, %v; want %s", text, p, err, want)
		}
	}
	for _, text := range []string{"", "-1", "cheap", "$1€", "1/Gb", "1/week", "1.2.3", "<b>1"} {
		if err := new(Price).Set(text); err == nil {
			t.Errorf("%q was taken for a price", text)
		}
	}
}
