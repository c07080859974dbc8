package usage

import (
	"bytes"
	"encoding/gob"
	"fmt"
	"testing"
	"time"

	"huecache/internal/protocol/nodeinfo"
)

var noon = time.Date(2027, 1, 4, 12, 0, 0, 0, time.UTC)

// report is that of a cache which has sent so many bytes of one host, a byte for each request.
func report(started time.Time, bytes int64) Report {
	r := Report{
		Stats:   nodeinfo.Stats{Requests: bytes, ClientBytes: bytes, StoredBytes: 7},
		Traffic: &nodeinfo.Traffic{Hosts: map[string]nodeinfo.Volume{"a.test": {Requests: bytes, ClientBytes: bytes}}},
	}
	if !started.IsZero() {
		r.Started = started.UnixNano()
	}
	return r
}

func expect(t *testing.T, l *Ledger, now time.Time, total, day int64) {
	t.Helper()
	sum := l.Day(now).Sum
	if l.Totals.ClientBytes != total || sum.Total.ClientBytes != day || sum.Hosts["a.test"].ClientBytes != day {
		t.Errorf("want %d in all and %d in the day; got %d and %+v", total, day, l.Totals.ClientBytes, sum)
	}
}

func TestRestartsAreAddedUp(t *testing.T) {
	first, second, unknown := noon, noon.Add(time.Second), time.Time{}
	for name, c := range map[string]struct {
		reports []Report
		want    int64
	}{
		"a repeated report":       {[]Report{report(first, 10), report(first, 10), report(first, 12)}, 12},
		"a restart":               {[]Report{report(first, 10), report(second, 3)}, 13},
		"a restart that overtook": {[]Report{report(first, 10), report(second, 30)}, 40},
		"two caches of one name":  {[]Report{report(first, 10), report(second, 3), report(first, 11)}, 14},
		"an old release":          {[]Report{report(unknown, 0), report(unknown, 10), report(unknown, 3)}, 13},
		"an upgrade and back": {
			[]Report{report(unknown, 0), report(unknown, 10), report(first, 20), report(unknown, 30)}, 60,
		},
	} {
		t.Run(name, func(t *testing.T) {
			var l Ledger
			now := noon
			for _, r := range c.reports {
				now = now.Add(time.Minute)
				l.Add("east", r, now)
			}
			expect(t, &l, now, c.want, c.want)
		})
	}
}

func TestGaugesAreNotAddedUp(t *testing.T) {
	var l Ledger
	l.Add("east", report(noon, 10), noon)
	if got := l.WithTotals(nodeinfo.Stats{StoredBytes: 5}); got.StoredBytes != 5 || got.Requests != 10 {
		t.Errorf("got %+v", got)
	}
}

func TestAStoredLedgerSpreadsWhatItHasMissed(t *testing.T) {
	var l, restored Ledger
	l.Add("east", report(noon, 100), noon.Add(time.Hour))
	var stored bytes.Buffer
	if err := gob.NewEncoder(&stored).Encode(l.Clone()); err != nil {
		t.Fatal(err)
	}
	if err := gob.NewDecoder(&stored).Decode(&restored); err != nil {
		t.Fatal(err)
	}
	now := noon.Add(4 * time.Hour)
	restored.Add("east", report(noon, 400), now)
	expect(t, &restored, now, 400, 400)
	for _, h := range restored.Day(now).Hours[HoursInDay-5 : HoursInDay-1] {
		if got := h.Total.ClientBytes; got < 99 || got > 101 {
			t.Errorf("%d bytes at %s", got, h.Start)
		}
	}
	expect(t, &restored, noon.Add(24*time.Hour), 400, 300)
	expect(t, &restored, noon.Add(48*time.Hour), 400, 0)
}

func TestOldCountsAreNotTheDays(t *testing.T) {
	var unknown, known Ledger
	unknown.Add("east", report(time.Time{}, 1000), noon)
	expect(t, &unknown, noon, 1000, 0)
	known.Add("east", report(noon.Add(-46*time.Hour), 1000), noon)
	expect(t, &known, noon, 1000, 500)
}

func TestClocksThatDifferLoseNothing(t *testing.T) {
	var l Ledger
	ahead := noon.Add(5 * time.Hour)
	l.Add("east", report(ahead, 10), noon)
	setBack := noon.Add(-3 * time.Hour)
	l.Add("east", report(ahead, 15), setBack)
	expect(t, &l, setBack, 15, 15)
}

func TestAnHoursHostsAreBounded(t *testing.T) {
	var l Ledger
	const count = 3 * maxRows
	for i := range count {
		r := report(noon, 1000+int64(i))
		r.Traffic.Hosts[fmt.Sprint(i)] = nodeinfo.Volume{Requests: 1, ClientBytes: 1}
		l.Add("east", r, noon.Add(time.Minute))
	}
	hosts := l.Day(noon.Add(time.Minute)).Sum.Hosts
	var sum nodeinfo.Volume
	for _, v := range hosts {
		sum.Add(v)
	}
	if len(hosts) > maxRows || hosts["a.test"].ClientBytes != 999+count || sum.ClientBytes != 999+2*count {
		t.Errorf("%d hosts have %d bytes, and the largest has %+v", len(hosts), sum.ClientBytes, hosts["a.test"])
	}
}
