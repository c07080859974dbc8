// Package usage adds up what the caches of a network have served: in all, and in each hour of the last
// day. A cache counts from its own start, so the Ledger keeps each cache's last report and adds only
// the difference. The sums therefore do not fall when a cache restarts. Start with ledger.go.
package usage

import (
	"slices"
	"time"

	"huecache/internal/protocol/nodeinfo"
)

// maxProcesses is how many processes are remembered under one node's name. With more than one, two caches that
// take a name from each other by mistake are not counted from zero each time.
const maxProcesses = 3

// Report is what a cache has counted since it started.
type Report struct {
	// Started tells the cache's process from its successors, in Unix nanoseconds. Release 0.2.0 sends none.
	Started int64
	Stats   nodeinfo.Stats
	// Traffic is nil if the report does not have it.
	Traffic *nodeinfo.Traffic
}

// Ledger has the sums. Its zero value is empty. It has no lock and no clock, and its fields are
// exported so that a controller can store it.
type Ledger struct {
	// Since is the time of the first report.
	Since time.Time
	// Totals has the sums of the counters. Its gauges are zero.
	Totals nodeinfo.Stats
	// Hours has those of the last day in which anything was counted, the oldest first.
	Hours []*Hour
	// Processes has the last reports under each node's name, the latest first.
	Processes map[string][]*Process
}

// Process is what the ledger has already counted of one run of a cache.
type Process struct {
	Started int64
	Heard   time.Time
	Stats   nodeinfo.Stats
	Traffic nodeinfo.Traffic
}

// counters lists the fields that only rise. The others are gauges.
func counters(s *nodeinfo.Stats) []*int64 {
	return []*int64{
		&s.Requests, &s.LocalHits, &s.RemoteHits, &s.ParentHits, &s.OriginFetches, &s.Errors, &s.PeerRequests,
		&s.ClientBytes, &s.PeerBytes, &s.OriginBytes, &s.Resumed, &s.Resets, &s.PeerFailures, &s.SavedBytes,
		&s.Lookups, &s.LookupFailures, &s.LookupDetours, &s.LookupsUnawaited, &s.DirectoryTraffic,
		&s.Damaged, &s.WriteErrors,
	}
}

// WithTotals returns s with the ledger's sums in place of its counters.
func (l *Ledger) WithTotals(s nodeinfo.Stats) nodeinfo.Stats {
	totals := counters(&l.Totals)
	for i, counter := range counters(&s) {
		*counter = *totals[i]
	}
	return s
}

// Add counts what is new in a node's report. It says whether there was anything, and whether the report is
// the first of its process.
func (l *Ledger) Add(node string, r Report, now time.Time) (changed, first bool) {
	if l.Since.IsZero() {
		l.Since = now
	}
	p, first := l.process(node, r)
	from := p.Heard
	p.Heard = now

	var rise nodeinfo.Stats
	rises, totals, counted := counters(&rise), counters(&l.Totals), counters(&p.Stats)
	for i, latest := range counters(&r.Stats) {
		*rises[i] = max(0, *latest-*counted[i])
		*counted[i] += *rises[i]
		*totals[i] += *rises[i]
	}
	news := Hour{Total: volumeOf(rise), FromPeers: rise.SavedBytes}
	if r.Traffic != nil {
		news.Hosts = risesOf(r.Traffic.Hosts, p.Traffic.Hosts)
		news.Rules = risesOf(r.Traffic.Rules, p.Traffic.Rules)
		p.Traffic = *r.Traffic
	}
	changed = rise != nodeinfo.Stats{} || len(news.Hosts) > 0
	// Without a start, nothing says whether the counts are of the last minute or of the last year.
	if changed && !from.IsZero() {
		l.spread(&news, from, now)
	}
	return changed, first
}

// process returns the record of the process that has sent a report, which it makes if there is none.
func (l *Ledger) process(node string, r Report) (p *Process, isNew bool) {
	known := l.Processes[node]
	i := slices.IndexFunc(known, func(p *Process) bool { return p.Started == r.Started })
	if i == 0 && !known[0].hasRestarted(r) {
		return known[0], false
	}
	switch {
	case r.Started == 0 && len(known) > 0:
		p, isNew = &Process{Heard: known[0].Heard}, true
	case r.Started == 0:
		p, isNew = new(Process), true
	case i < 0:
		p, isNew = &Process{Started: r.Started, Heard: time.Unix(0, r.Started)}, true
	default:
		p = known[i]
	}
	if i >= 0 {
		known = slices.Delete(known, i, i+1)
	}
	if l.Processes == nil {
		l.Processes = map[string][]*Process{}
	}
	l.Processes[node] = append([]*Process{p}, known[:min(len(known), maxProcesses-1)]...)
	return p, isNew
}

// hasRestarted is for a cache that does not say when it started. ClientBytes would be no sign, since
// a cache corrects it downward when a stored record is lost during a response.
func (p *Process) hasRestarted(r Report) bool {
	last, next := p.Stats, r.Stats
	return r.Started == 0 &&
		(next.Requests < last.Requests || next.PeerRequests < last.PeerRequests || next.OriginBytes < last.OriginBytes)
}

func volumeOf(s nodeinfo.Stats) nodeinfo.Volume {
	return nodeinfo.Volume{
		Requests: s.Requests, Hits: s.LocalHits + s.RemoteHits + s.ParentHits,
		ClientBytes: s.ClientBytes, OriginBytes: s.OriginBytes,
	}
}

// risesOf returns what each row has gained since the last report.
func risesOf(latest, last map[string]nodeinfo.Volume) map[string]nodeinfo.Volume {
	rises := map[string]nodeinfo.Volume{}
	for name, v := range latest {
		before := last[name]
		if v.Requests < before.Requests || v.ClientBytes < before.ClientBytes || v.OriginBytes < before.OriginBytes {
			before = nodeinfo.Volume{} // the host has lost its row at the cache, and has a new one
		}
		rise := nodeinfo.Volume{
			Requests: v.Requests - before.Requests, Hits: max(0, v.Hits-before.Hits),
			ClientBytes: v.ClientBytes - before.ClientBytes, OriginBytes: v.OriginBytes - before.OriginBytes,
		}
		for reason, bytes := range v.Uncached {
			if bytes > before.Uncached[reason] {
				rise.AddUncached(reason, bytes-before.Uncached[reason])
			}
		}
		if rise.Requests > 0 || rise.ClientBytes > 0 || rise.OriginBytes > 0 {
			rises[name] = rise
		}
	}
	return rises
}
