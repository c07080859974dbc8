package usage

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"huecache/internal/protocol/nodeinfo"
)

const (
	// HoursInDay is how many hours are kept, the current one included.
	HoursInDay = 24
	// maxRows bounds an hour's hosts, and its rules. At that size, the smaller half is summed as nodeinfo.Other.
	maxRows = 500
)

// Hour is the network's traffic in one hour of the clock.
type Hour struct {
	Start time.Time
	// Total also covers the caches that do not count by host, which are stock caches and release 0.2.0.
	Total nodeinfo.Volume
	// FromPeers is the bytes that other caches sent in place of origins.
	FromPeers    int64
	Hosts, Rules map[string]nodeinfo.Volume
}

// dayStart returns the start of the oldest hour that is kept.
func dayStart(now time.Time) time.Time {
	return now.Truncate(time.Hour).Add(-(HoursInDay - 1) * time.Hour)
}

// spread divides traffic evenly over the time in which it was served. That time is long after the
// controller has been away, and what falls before the last day is then left out.
func (l *Ledger) spread(news *Hour, from, now time.Time) {
	oldest := dayStart(now)
	l.Hours = slices.DeleteFunc(l.Hours, func(h *Hour) bool { return h.Start.Before(oldest) })
	if !from.Before(now) { // the clocks differ, or one was set back
		l.hour(now.Truncate(time.Hour)).add(news, 0, 1)
		return
	}
	elapsed := func(t time.Time) float64 { return min(max(float64(t.Sub(from))/float64(now.Sub(from)), 0), 1) }
	for start := oldest; start.Before(now); start = start.Add(time.Hour) {
		if end := start.Add(time.Hour); end.After(from) {
			l.hour(start).add(news, elapsed(start), elapsed(end))
		}
	}
}

// hour returns the record of an hour, which it makes if there is none.
func (l *Ledger) hour(start time.Time) *Hour {
	i, found := slices.BinarySearchFunc(l.Hours, start, func(h *Hour, t time.Time) int { return h.Start.Compare(t) })
	if !found {
		l.Hours = slices.Insert(l.Hours, i, &Hour{Start: start})
	}
	return l.Hours[i]
}

// add adds the part of more that lies between two fractions of it. Adjacent parts add up exactly.
func (h *Hour) add(more *Hour, from, to float64) {
	part := func(n int64) int64 { return int64(float64(n)*to) - int64(float64(n)*from) }
	h.Total.Add(partOf(more.Total, part))
	h.FromPeers += part(more.FromPeers)
	h.Hosts = addRows(h.Hosts, more.Hosts, part)
	h.Rules = addRows(h.Rules, more.Rules, part)
}

func partOf(v nodeinfo.Volume, part func(int64) int64) nodeinfo.Volume {
	p := nodeinfo.Volume{
		Requests: part(v.Requests), Hits: part(v.Hits),
		ClientBytes: part(v.ClientBytes), OriginBytes: part(v.OriginBytes),
	}
	for reason, bytes := range v.Uncached {
		p.AddUncached(reason, part(bytes))
	}
	return p
}

func addRows(rows, more map[string]nodeinfo.Volume, part func(int64) int64) map[string]nodeinfo.Volume {
	if rows == nil {
		rows = map[string]nodeinfo.Volume{}
	}
	for name, v := range more {
		addRow(rows, name, partOf(v, part))
	}
	if len(rows) > maxRows {
		KeepLargest(rows, maxRows/2)
	}
	return rows
}

func addRow(rows map[string]nodeinfo.Volume, name string, more nodeinfo.Volume) {
	sum := rows[name]
	sum.Add(more)
	rows[name] = sum
}

// Largest returns the names of the rows, with the most bytes first and nodeinfo.Other last.
func Largest(rows map[string]nodeinfo.Volume) []string {
	size := func(name string) int64 {
		if name == nodeinfo.Other {
			return -1
		}
		return max(rows[name].ClientBytes, rows[name].OriginBytes)
	}
	return slices.SortedFunc(maps.Keys(rows), func(a, b string) int {
		return cmp.Or(cmp.Compare(size(b), size(a)), cmp.Compare(a, b))
	})
}

// KeepLargest moves all but the count largest rows into nodeinfo.Other.
func KeepLargest(rows map[string]nodeinfo.Volume, count int) {
	names := Largest(rows)
	for _, name := range names[min(count, len(names)):] {
		if name != nodeinfo.Other {
			addRow(rows, nodeinfo.Other, rows[name])
			delete(rows, name)
		}
	}
}

// Day is the traffic of the current hour and the 23 before it.
type Day struct {
	// Sum starts later than the first of Hours if the ledger is younger than a day.
	Sum Hour
	// Hours has every hour, the oldest first, without hosts and rules.
	Hours [HoursInDay]Hour
}

// Day returns a copy of the last day's traffic.
func (l *Ledger) Day(now time.Time) *Day {
	oldest := dayStart(now)
	d := &Day{Sum: Hour{Hosts: map[string]nodeinfo.Volume{}, Rules: map[string]nodeinfo.Volume{}}}
	for i := range d.Hours {
		d.Hours[i].Start = oldest.Add(time.Duration(i) * time.Hour)
	}
	for _, h := range l.Hours {
		i := int(h.Start.Sub(oldest) / time.Hour)
		if i < 0 {
			continue
		}
		shown := &d.Hours[min(i, HoursInDay-1)] // an hour lies ahead if the clock was set back
		shown.Total.Add(h.Total)
		d.Sum.Total.Add(h.Total)
		d.Sum.FromPeers += h.FromPeers
		for name, v := range h.Hosts {
			addRow(d.Sum.Hosts, name, v)
		}
		for name, v := range h.Rules {
			addRow(d.Sum.Rules, name, v)
		}
	}
	d.Sum.Start = cmp.Or(l.Since, now)
	if len(l.Hours) > 0 && l.Hours[0].Start.Before(d.Sum.Start.Truncate(time.Hour)) {
		d.Sum.Start = l.Hours[0].Start // a cache was running before the first report
	}
	if d.Sum.Start.Before(oldest) {
		d.Sum.Start = oldest
	}
	return d
}

// Clone returns a copy that later reports do not change.
func (l *Ledger) Clone() *Ledger {
	c := &Ledger{Since: l.Since, Totals: l.Totals, Processes: map[string][]*Process{}}
	for _, h := range l.Hours {
		c.hour(h.Start).add(h, 0, 1)
	}
	for node, processes := range l.Processes {
		for _, p := range processes {
			c.Processes[node] = append(c.Processes[node], new(*p)) // its maps are replaced, and never changed
		}
	}
	return c
}
