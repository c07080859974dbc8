package observe

import (
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// firstByteBounds are the upper bounds of the histogram's buckets. They reach from a hit in memory
// to an origin's timeout.
var firstByteBounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second, 10 * time.Second, 30 * time.Second,
}

// ClientLeft is nginx's status for a client that left before its answer.
const ClientLeft = 499

// statusLimit is above every status that HTTP defines.
const statusLimit = 600

// responseCounts has responses by their status, and by their source and time to first byte.
type responseCounts struct {
	changed   bool
	byStatus  [statusLimit]int64 // a status that is out of range counts at 0
	firstByte [len(sources)]histogram
}

type histogram struct {
	seconds float64
	buckets [len(firstByteBounds) + 1]uint64
}

func (r *responseCounts) count(source, status int, firstByte time.Duration) {
	r.changed = true
	if status < 0 || status >= statusLimit {
		status = 0
	}
	r.byStatus[status]++
	if firstByte >= 0 {
		bucket, _ := slices.BinarySearch(firstByteBounds[:], firstByte)
		r.firstByte[source].buckets[bucket]++
		r.firstByte[source].seconds += firstByte.Seconds()
	}
}

// moveTo adds the counts to total, and clears them.
func (r *responseCounts) moveTo(total *responseCounts) {
	if !r.changed {
		return
	}
	for status, count := range r.byStatus {
		total.byStatus[status] += count
	}
	for source, h := range r.firstByte {
		total.firstByte[source].seconds += h.seconds
		for bucket, count := range h.buckets {
			total.firstByte[source].buckets[bucket] += count
		}
	}
	*r = responseCounts{}
}

var (
	responsesDesc = prometheus.NewDesc("huecache_cache_responses_total",
		"Responses to clients, by status code. 499 is a client that left first.", []string{"code"}, nil)
	firstByteDesc = prometheus.NewDesc("huecache_cache_first_byte_seconds",
		"Time from a client's request to the start of its response, by where that came from.", []string{"source"}, nil)
)

// usualStatuses have a series from the start, so that a rate sees their first response.
var usualStatuses = []int{200, 206, 304, 403, 404, ClientLeft, 500, 502, 503, 504}

func (r *responseCounts) metrics() (metrics []prometheus.Metric) {
	byCode := map[string]int64{}
	for status, count := range r.byStatus {
		if count > 0 || slices.Contains(usualStatuses, status) {
			byCode[codeLabel(status)] += count
		}
	}
	for code, count := range byCode {
		metrics = append(metrics,
			prometheus.MustNewConstMetric(responsesDesc, prometheus.CounterValue, float64(count), code))
	}
	for source, h := range r.firstByte {
		cumulative, count := map[float64]uint64{}, uint64(0)
		for i, bound := range firstByteBounds {
			count += h.buckets[i]
			cumulative[bound.Seconds()] = count
		}
		count += h.buckets[len(firstByteBounds)]
		metrics = append(metrics,
			prometheus.MustNewConstHistogram(firstByteDesc, count, h.seconds, cumulative, string(sources[source])))
	}
	return metrics
}

// codeLabel gives all unregistered codes one label, since a client may choose an origin that invents them.
func codeLabel(status int) string {
	if status != ClientLeft && http.StatusText(status) == "" {
		return "other"
	}
	return strconv.Itoa(status)
}
