// Package observe is what a node shows of its work: counters, metrics and logs.
// Start with meter.go. traffic.go counts by host and by rule, and trace.go times one request.
package observe

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"huecache/internal/protocol/nodeinfo"
)

// Source says where an answer came from.
type Source string

// The sources.
const (
	Local  Source = "local"
	Remote Source = "remote"
	Parent Source = "parent"
	Origin Source = "origin"
	Failed Source = "error"
)

// Meter holds the counters behind nodeinfo.Stats, and the node's log.
type Meter struct {
	*slog.Logger
	PeerRequests, ClientBytes, PeerBytes, OriginBytes atomic.Int64
	Resumed, Resets, PeerFailures, SavedBytes         atomic.Int64

	local, remote, parent, origin, errors atomic.Int64
	running                               context.Context
	warned                                atomic.Int64 // Unix time of the last warning

	traffic trafficCounter

	reached             tally[Limit]
	cuts                tally[Cause]
	cutSecond, cutLines atomic.Int64 // the Unix time of the last cut, and the cuts in that second
}

// NewMeter returns the meter of a node that runs until ctx ends. The logger may be nil.
func NewMeter(ctx context.Context, logger *slog.Logger) *Meter {
	m := &Meter{Logger: cmp.Or(logger, slog.New(slog.DiscardHandler)), running: ctx}
	for _, limit := range slices.Concat(limits, peerLimits) {
		m.reached.of(limit) // so that its metric starts at zero
	}
	return m
}

// Warn logs trouble that requests can cause, at most once a second.
func (m *Meter) Warn(message string, attributes ...any) {
	if m.running.Err() != nil {
		return
	}
	now := time.Now().Unix()
	last := m.warned.Swap(now)
	if last != now {
		m.Logger.Warn(message, attributes...)
	}
}

// Answered counts a client's request.
func (m *Meter) Answered(from Source) {
	switch from {
	case Local:
		m.local.Add(1)
	case Remote:
		m.remote.Add(1)
	case Parent:
		m.parent.Add(1)
	case Origin:
		m.origin.Add(1)
	default:
		m.errors.Add(1)
	}
}

// Stats returns the counters, without those of the store.
func (m *Meter) Stats() nodeinfo.Stats {
	s := nodeinfo.Stats{
		LocalHits: m.local.Load(), RemoteHits: m.remote.Load(), ParentHits: m.parent.Load(),
		OriginFetches: m.origin.Load(), Errors: m.errors.Load(), PeerRequests: m.PeerRequests.Load(),
		ClientBytes: m.ClientBytes.Load(), PeerBytes: m.PeerBytes.Load(), OriginBytes: m.OriginBytes.Load(),
		Resumed: m.Resumed.Load(), Resets: m.Resets.Load(), PeerFailures: m.PeerFailures.Load(),
		SavedBytes: m.SavedBytes.Load(),
	}
	s.Requests = s.LocalHits + s.RemoteHits + s.ParentHits + s.OriginFetches + s.Errors
	return s
}

// Collector returns a node's Stats as Prometheus metrics.
func Collector(stats func() nodeinfo.Stats) prometheus.Collector {
	// ClientBytes is corrected downward when a record is lost during a response. Prometheus would take
	// any fall for a restart, and count all bytes so far once more.
	var mu sync.Mutex
	var clientBytes int64
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		s := stats()
		mu.Lock()
		clientBytes = max(clientBytes, s.ClientBytes)
		s.ClientBytes = clientBytes
		mu.Unlock()
		emit := func(kind prometheus.ValueType, name, help string, value int64) {
			desc := prometheus.NewDesc("huecache_cache_"+name, help, nil, nil)
			out <- prometheus.MustNewConstMetric(desc, kind, float64(value))
		}
		requests := prometheus.NewDesc("huecache_cache_requests_total",
			"Client requests, by where the answer came from.", []string{"source"}, nil)
		for from, count := range map[Source]int64{
			Local: s.LocalHits, Remote: s.RemoteHits, Parent: s.ParentHits, Origin: s.OriginFetches, Failed: s.Errors,
		} {
			out <- prometheus.MustNewConstMetric(requests, prometheus.CounterValue, float64(count), string(from))
		}
		const counter, gauge = prometheus.CounterValue, prometheus.GaugeValue
		emit(counter, "peer_requests_total", "Requests received from nodes.", s.PeerRequests)
		emit(counter, "client_bytes_total", "Body bytes sent to clients.", s.ClientBytes)
		emit(counter, "peer_bytes_total", "Body bytes received from other nodes.", s.PeerBytes)
		emit(counter, "origin_bytes_total", "Body bytes received from origins.", s.OriginBytes)
		emit(counter, "resumed_total", "Transfers continued from another source.", s.Resumed)
		emit(counter, "resets_total", "Peer connections that broke or stalled in a response.", s.Resets)
		emit(counter, "peer_failures_total", "Peer requests that got no response.", s.PeerFailures)
		emit(counter, "damaged_total", "Stored records that failed their checksum or could not be read.", s.Damaged)
		emit(counter, "write_errors_total", "Records that could not be stored.", s.WriteErrors)
		emit(counter, "saved_bytes_total", "Body bytes that other nodes' copies have spared the origins.", s.SavedBytes)
		emit(counter, "lookups_total", "Questions to a content's home.", s.Lookups)
		emit(counter, "lookup_failures_total", "Lookups that the home did not answer in time.", s.LookupFailures)
		emit(counter, "lookup_detours_total", "Lookups whose sources all lacked the object.", s.LookupDetours)
		emit(counter, "lookups_unawaited_total", "Lookups for located titles, whose keeper was asked at once.",
			s.LookupsUnawaited)
		emit(counter, "directory_sent_bytes_total", "Bytes of messages to homes and holders.", s.DirectoryTraffic)
		emit(gauge, "directory_entries", "Objects known to this node as their home.", s.DirectoryEntries)
		emit(gauge, "directory_bytes", "Memory of the directory.", s.DirectoryBytes)
		emit(gauge, "objects", "Stored objects.", s.Objects)
		emit(gauge, "stored_bytes", "Capacity in use.", s.StoredBytes)
		emit(gauge, "capacity_bytes", "Capacity.", s.Capacity)
	})
}
