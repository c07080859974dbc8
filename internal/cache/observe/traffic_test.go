package observe

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"huecache/internal/protocol/nodeinfo"
)

func deliver(m *Meter, host string, bytes int64) {
	m.CountResponse(Delivery{Account: Account{Host: host}, Source: Local, Bytes: bytes}, 200, time.Millisecond)
}

func scrape(t *testing.T, collector prometheus.Collector) string {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector)
	w := httptest.NewRecorder()
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
	if w.Code != http.StatusOK {
		t.Fatal(w.Body)
	}
	return w.Body.String()
}

func TestInventedHostsNeitherGrowTheSeriesNorLoseCounts(t *testing.T) {
	m := NewMeter(t.Context(), nil)
	const clients, each = 4, 10000
	var running sync.WaitGroup
	for client := range clients {
		running.Go(func() {
			for i := range each {
				deliver(m, fmt.Sprintf("%d.%d.\xff.test", client, i), 100)
			}
		})
	}
	running.Wait()
	traffic := m.Traffic()
	if got := traffic.Rules[nodeinfo.NoRule]; got.Requests != clients*each || got.ClientBytes != 100*clients*each {
		t.Errorf("by rule: %+v", got)
	}
	var sum nodeinfo.Volume
	for _, v := range traffic.Hosts {
		sum.Add(v)
	}
	if sum.Requests != clients*each {
		t.Errorf("%d requests by host", sum.Requests)
	}
	text := scrape(t, m.TrafficCollector())
	if n := strings.Count(text, "huecache_cache_host_client_bytes_total{"); n != maxHosts+1 {
		t.Errorf("%d series", n)
	}
	m.readTraffic(func(counter *trafficCounter) {
		if n := len(counter.hosts.candidates); n > maxCandidates {
			t.Errorf("%d candidates", n)
		}
	})
	if m.TimesReached(CountedHosts) == 0 {
		t.Error("the limit is not counted")
	}
}

// mergeBytes merges the bytes of some hosts into a ranking of maxHosts.
func mergeBytes(r *ranking, now time.Time, bytes map[string]int64) {
	latest := map[string]*counts{}
	for host, n := range bytes {
		latest[host] = &counts{Volume: nodeinfo.Volume{Requests: 1, ClientBytes: n}, served: true}
	}
	r.merge(latest, maxHosts, now)
}

func invented(round, count int, each int64) map[string]int64 {
	bytes := map[string]int64{}
	for i := range count {
		bytes[fmt.Sprint(round, ".", i)] = each
	}
	return bytes
}

func TestASteadyHostGetsARowDuringAFloodOfLargerOnes(t *testing.T) {
	var r ranking
	now, named := time.Unix(0, 0), map[string]bool{}
	for round := range 20 {
		bytes := invented(round, 1500, 1000)
		bytes["real.test"] = 900
		mergeBytes(&r, now, bytes)
		for name := range r.rows {
			named[name] = true
		}
	}
	if r.rows["real.test"] == nil || len(named) != maxHosts+1 {
		t.Errorf("%d names have had a row, and real.test has %v", len(named), r.rows["real.test"])
	}
}

func TestAHostThatWasPushedOutComesBack(t *testing.T) {
	var r ranking
	now := time.Unix(0, 0)
	mergeBytes(&r, now, map[string]int64{"real.test": 1e6})
	mergeBytes(&r, now, invented(0, maxHosts, 1e9))
	if r.rows["real.test"] != nil {
		t.Fatal("much larger hosts have not taken the rows")
	}
	for hours := 0; r.rows["real.test"] == nil; hours++ {
		if hours > 12 {
			t.Fatal("it has no row half a day later")
		}
		now = now.Add(time.Hour)
		other := r.other.ClientBytes
		mergeBytes(&r, now, map[string]int64{"real.test": 1e6})
		if r.other.ClientBytes < other {
			t.Fatal("the counter of the other hosts has fallen")
		}
	}
}

func TestErrorsAndOverlongNamesEarnNoRow(t *testing.T) {
	m := NewMeter(t.Context(), nil)
	m.CountResponse(Delivery{Account: Account{Host: "nowhere.test"}, Source: Failed, Bytes: 50}, 502, 0)
	deliver(m, strings.Repeat("a", 1000), 50)
	if hosts := m.Traffic().Hosts; len(hosts) != 1 || hosts[nodeinfo.Other].Requests != 2 {
		t.Errorf("hosts: %v", hosts)
	}
}

func TestStatusesAndFirstBytesAreCounted(t *testing.T) {
	m := NewMeter(t.Context(), nil)
	for status, firstByte := range map[int]time.Duration{
		200: time.Millisecond, 418: time.Millisecond + 1, 299: time.Minute, 999: time.Minute, ClientLeft: -1,
	} {
		m.CountResponse(Delivery{Source: Origin}, status, firstByte)
	}
	text := scrape(t, m.TrafficCollector())
	for _, want := range []string{
		`{code="200"} 1`, `{code="418"} 1`, `{code="499"} 1`, `{code="other"} 2`, `{code="502"} 0`,
		`{source="origin",le="0.0005"} 0`, `{source="origin",le="0.001"} 1`, `{source="origin",le="30"} 2`,
		`_count{source="origin"} 4`, `_count{source="local"} 0`,
	} {
		if !strings.Contains(text, want+"\n") {
			t.Errorf("%s is missing from\n%s", want, text)
		}
	}
}

func TestAHitDoesNotWaitForAReaderOfTheCounts(t *testing.T) {
	m := NewMeter(t.Context(), nil)
	m.readTraffic(func(*trafficCounter) {
		for i := range 10000 { // enough names to ask for a merge
			deliver(m, fmt.Sprint(i), 1)
		}
	})
	if got := m.Traffic().Rules[nodeinfo.NoRule].Requests; got != 10000 {
		t.Errorf("%d requests", got)
	}
}

func BenchmarkCountResponse(b *testing.B) {
	m := NewMeter(b.Context(), nil)
	b.ReportAllocs()
	for b.Loop() {
		deliver(m, "video.example.net", 1024)
	}
}
