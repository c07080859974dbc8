package status

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"huecache/internal/control/usage"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/uncached"
)

const (
	// listedRows is how many hosts, and how many rules, a status names.
	listedRows = 10
	// A host is listed as not cached if at least this share of its bytes was not.
	leastUncachedShare = 0.05
	// A host whose responses are stored is listed all the same if it has saved less than
	// poorSaving in at least enoughRequests.
	poorSaving     = 0.1
	enoughRequests = 100
)

// NotRepeated is the reason of a host whose responses are stored, and yet save next to nothing.
const NotRepeated = "not-repeated"

// Day is the network's traffic in the current hour and the 23 before it.
type Day struct {
	// Since is later than that while the controller has counted for less than a day.
	Since time.Time `json:"since"`
	Traffic
	// FromPeersBytes came from other caches in place of origins.
	FromPeersBytes int64  `json:"from_peers_bytes"`
	Hours          []Hour `json:"hours"`
	// Hosts and Rules have the largest first. A last row named "(other)" sums the rest.
	Hosts []Row `json:"hosts"`
	Rules []Row `json:"rules"`
	// Uncached has the hosts with the most bytes that were not cached.
	Uncached []UncachedHost `json:"uncached"`
}

// Traffic is what clients were sent, and what that has cost in transit.
type Traffic struct {
	Requests    int64   `json:"requests"`
	HitRatio    float64 `json:"hit_ratio"`
	ClientBytes int64   `json:"client_bytes"`
	OriginBytes int64   `json:"origin_bytes"`
	// TransitSavedBytes is ClientBytes less OriginBytes, and TransitSaved is its share of ClientBytes.
	// Both are negative where the caches have fetched more than clients took.
	TransitSavedBytes int64   `json:"transit_saved_bytes"`
	TransitSaved      float64 `json:"transit_saved"`
}

// Hour is the traffic of one hour of the clock.
type Hour struct {
	Start time.Time `json:"start"`
	Traffic
}

// Row is the traffic of one host or rule.
type Row struct {
	Name string `json:"name"`
	Traffic
}

// UncachedHost says how much of a host's traffic was not cached.
type UncachedHost struct {
	Host  string `json:"host"`
	Bytes int64  `json:"bytes"`
	// Share is of the host's bytes to clients.
	Share float64 `json:"share"`
	// Reasons has the largest first.
	Reasons []UncachedReason `json:"reasons"`
}

// UncachedReason is one cause of uncached bytes, as a token and in words.
type UncachedReason struct {
	Reason string `json:"reason"`
	Bytes  int64  `json:"bytes"`
	Why    string `json:"why"`
}

// NewDay ranks the hosts and rules of a ledger's day, which it takes over.
func NewDay(counted *usage.Day) *Day {
	sum := counted.Sum
	d := &Day{Since: sum.Start, Traffic: trafficOf(sum.Total), FromPeersBytes: sum.FromPeers}
	for _, h := range counted.Hours {
		d.Hours = append(d.Hours, Hour{h.Start, trafficOf(h.Total)})
	}
	d.Uncached = uncachedHosts(sum.Hosts) // before the small hosts are summed
	d.Hosts = largestRows(sum.Hosts)
	d.Rules = largestRows(sum.Rules)
	return d
}

func trafficOf(v nodeinfo.Volume) Traffic {
	return Traffic{
		Requests: v.Requests, HitRatio: Ratio(v.Hits, v.Requests),
		ClientBytes: v.ClientBytes, OriginBytes: v.OriginBytes,
		TransitSavedBytes: v.Saved(), TransitSaved: Ratio(v.Saved(), v.ClientBytes),
	}
}

func largestRows(volumes map[string]nodeinfo.Volume) []Row {
	usage.KeepLargest(volumes, listedRows)
	rows := []Row{}
	for _, name := range usage.Largest(volumes) {
		rows = append(rows, Row{name, trafficOf(volumes[name])})
	}
	return rows
}

func uncachedHosts(volumes map[string]nodeinfo.Volume) []UncachedHost {
	hosts := []UncachedHost{}
	for _, name := range slices.Sorted(maps.Keys(volumes)) {
		host := uncachedPart(name, volumes[name])
		if host.Share >= leastUncachedShare {
			hosts = append(hosts, host)
		}
	}
	slices.SortStableFunc(hosts, func(a, b UncachedHost) int { return cmp.Compare(b.Bytes, a.Bytes) })
	return hosts[:min(len(hosts), listedRows)]
}

func uncachedPart(name string, v nodeinfo.Volume) UncachedHost {
	host := UncachedHost{Host: name}
	add := func(reason string, bytes int64, why string) {
		host.Reasons = append(host.Reasons, UncachedReason{reason, bytes, why})
		host.Bytes += bytes
	}
	for _, reason := range slices.Sorted(maps.Keys(v.Uncached)) {
		add(reason, v.Uncached[reason], uncached.Reason(reason).Summary())
	}
	// The rest of the host's bytes could be cached. All that was saved, was saved on them.
	cacheable := v.ClientBytes - host.Bytes
	seldomRepeated := v.Requests >= enoughRequests && Ratio(v.Saved(), cacheable) < poorSaving
	if seldomRepeated && name != nodeinfo.Other && Ratio(cacheable, v.ClientBytes) >= leastUncachedShare {
		add(NotRepeated, cacheable-max(v.Saved(), 0),
			"the responses are stored, but few URLs are asked for again, as when each has a token in its query")
	}
	slices.SortStableFunc(host.Reasons, func(a, b UncachedReason) int { return cmp.Compare(b.Bytes, a.Bytes) })
	host.Share = min(1, Ratio(host.Bytes, v.ClientBytes))
	return host
}
