package sim

import (
	"testing"
	"time"

	"huecache/solver"
)

// Three ISPs of one node each. Their timers end every 4 requests, and the exchange's every 8.
func TestRequestsAtAnExchange(t *testing.T) {
	network := must(solver.NewNetwork([]solver.Node{
		{Name: "x", Capacity: 40}, {Name: "y", Capacity: 40}, {Name: "z", Capacity: 40},
	}, nil))
	type counts struct{ local, exchange, origin, transit, delay float64 }
	for _, c := range []struct {
		about, requests string
		capacity        int64
		want            counts
	}{
		{"below every threshold", "0a 0a 1a 2a 1a 2a", 40, counts{0, 0, 6, 60, 6 * 101}},
		{"kept after its threshold", "0a 0a 0a 0a 0a 0a", 40, counts{1, 0, 5, 50, 5 * 101}},
		{"and then had by another", "0a 0a 0a 0a 0a 1a 2b 2c 1a 2a", 40, counts{1, 2, 7, 70, 7*101 + 2}},
		{"not without an exchange", "0a 0a 0a 0a 0a 1a 2b 2c 1a 2a", 0, counts{0, 0, 10, 100, 10 * 100}},
		{"pushed to one ISP alone", "0a 0a 1a 2b 0a 2c 1d 2d 0a 1a", 40, counts{1, 1, 8, 90, 8*101 + 1}},
	} {
		r := must(Run(t.Context(), network, script(c.requests), Settings{
			Strategy: "lgg", OriginDelay: 100, Period: time.Hour, Memory: 1,
			Exchange: &Exchange{c.capacity, 1, Level{4, 4 * time.Second}, Level{3, 8 * time.Second}},
		}))
		got := counts{r.LocalHits, r.ExchangeHits, r.OriginFetches, r.TransitTraffic, r.MeanDelayMS * r.Requests}
		if got != c.want {
			t.Errorf("%s: got %+v, want %+v", c.about, got, c.want)
		}
	}
}
