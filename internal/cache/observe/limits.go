package observe

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"huecache/internal/cache/buffers"
)

// Limit names a bound at which the node behaves differently.
type Limit string

// The limits. docs/operate/cache.md says what happens at each.
const (
	Connections     Limit = "connections"
	Streams         Limit = "streams"
	TLSBuffers      Limit = "tls_buffers"
	Ranges          Limit = "ranges"
	HeaderTime      Limit = "header_time"
	ResponseHeader  Limit = "response_header"
	OriginTime      Limit = "origin_time"
	Rounds          Limit = "rounds"
	FillMemory      Limit = "fill_memory"
	SlowReaders     Limit = "slow_readers"
	ObjectSize      Limit = "object_size"
	OrphanFetches   Limit = "orphan_fetches"
	Reloads         Limit = "reloads"
	RetryAfter      Limit = "retry_after"
	AccessLogLines  Limit = "access_log"
	PurgeLog        Limit = "purge_log"
	DirectoryMemory Limit = "directory_memory"
	DemandTable     Limit = "demand_table"
	CountedHosts    Limit = "counted_hosts"
	CountedRules    Limit = "counted_rules"
	Relays          Limit = "relays"
	Pipes           Limit = "pipes"
	CollapsedWaits  Limit = "collapsed_waits"
	ControlFrames   Limit = "control_frames"
	IdleConnections Limit = "idle_connections"
	Redirects       Limit = "redirects"
	RequestHeader   Limit = "request_header"
	UnreadStreams   Limit = "unread_streams"
)

var limits = []Limit{
	Connections, Streams, TLSBuffers, Ranges, Rounds, FillMemory, SlowReaders, ObjectSize, OrphanFetches, Reloads,
	HeaderTime, ResponseHeader, OriginTime, RetryAfter, AccessLogLines, PurgeLog, DirectoryMemory, DemandTable,
	CountedHosts, CountedRules, Relays, Pipes, CollapsedWaits, ControlFrames, IdleConnections, Redirects,
	RequestHeader, UnreadStreams,
}

// Cause says why the node has ended a response before its last byte.
type Cause string

// The causes.
const (
	UpstreamFailed Cause = "upstream"    // no source could supply the rest
	ObjectChanged  Cause = "changed"     // the rest is of another version
	SlowClient     Cause = "slow_client" // the client took too little within the idle timeout
	Stopped        Cause = "stop"        // the node could wait no longer to stop
)

var causes = []Cause{UpstreamFailed, ObjectChanged, SlowClient, Stopped}

// maxCutLines bounds the cuts that are logged in a second.
const maxCutLines = 1000

// tally counts events by their name. Its zero value is empty.
type tally[K comparable] struct{ counts sync.Map }

func (t *tally[K]) of(name K) *atomic.Int64 {
	count, ok := t.counts.Load(name)
	if !ok {
		count, _ = t.counts.LoadOrStore(name, new(atomic.Int64))
	}
	return count.(*atomic.Int64)
}

// Reached counts one occasion on which a limit has changed what the node does.
func (m *Meter) Reached(limit Limit) { m.reached.of(limit).Add(1) }

// TimesReached returns that count.
func (m *Meter) TimesReached(limit Limit) int64 { return m.reached.of(limit).Load() }

// Cut counts and logs a response that the node has ended early.
func (m *Meter) Cut(cause Cause, attributes ...any) {
	m.cuts.of(cause).Add(1)
	now := time.Now().Unix()
	last := m.cutSecond.Swap(now)
	if last != now {
		m.cutLines.Store(0)
	}
	lines := m.cutLines.Add(1)
	if lines <= maxCutLines {
		m.Logger.Warn("a response was cut short", append([]any{"cause", cause}, attributes...)...)
	}
}

// Cuts returns how many responses a cause has ended.
func (m *Meter) Cuts(cause Cause) int64 { return m.cuts.of(cause).Load() }

// LimitCollector returns the counts of limits and of cut responses as Prometheus metrics.
func (m *Meter) LimitCollector() prometheus.Collector {
	reached := prometheus.NewDesc("huecache_cache_limit_reached_total",
		"Times that a limit has changed what the node does.", []string{"limit"}, nil)
	cut := prometheus.NewDesc("huecache_cache_cut_responses_total",
		"Responses that the node has ended before their last byte.", []string{"cause"}, nil)
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		emit := func(desc *prometheus.Desc, label string, count int64) {
			out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(count), label)
		}
		m.reached.counts.Range(func(limit, count any) bool {
			emit(reached, string(limit.(Limit)), count.(*atomic.Int64).Load())
			return true
		})
		emit(reached, "buffers", buffers.Shortages()) // the process has one pool, which counts for itself
		for _, cause := range causes {
			emit(cut, string(cause), m.Cuts(cause))
		}
	})
}
