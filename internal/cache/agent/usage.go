package agent

import (
	"context"
	"encoding/json"
	"time"

	"huecache/internal/protocol/nodeinfo"
)

// trafficEvery bounds how often the counts by host and rule are sent, for they are large beside a heartbeat.
const trafficEvery = 2 * time.Second

// trafficReporter decides which of a session's reports carry the counts by host and rule. Its zero value
// has sent none. It takes one caller at a time.
type trafficReporter struct {
	checked time.Time
	// sent is the sum over the rules in the last report that had the counts.
	sent [3]int64
}

// next returns the counts as JSON, or nil if they are not due or have not changed. They are always due from
// a node that is leaving, since any report may be its last.
func (t *trafficReporter) next(node Node, leaving bool) []byte {
	counter, ok := node.(interface{ Traffic() nodeinfo.Traffic })
	if !ok || !leaving && time.Since(t.checked) < trafficEvery {
		return nil
	}
	traffic := counter.Traffic()
	var sum nodeinfo.Volume
	for _, v := range traffic.Rules {
		sum.Add(v)
	}
	latest := [3]int64{sum.Requests, sum.ClientBytes, sum.OriginBytes}
	if latest == t.sent {
		return nil
	}
	t.sent, t.checked = latest, time.Now()
	text, _ := json.Marshal(traffic) // names and integers cannot fail
	return text
}

// fetch has the node request a URL as a client would. It returns nil if the node cannot, as a stock cache cannot.
func (a *Agent) fetch(ctx context.Context, url string) *nodeinfo.Fetched {
	node, ok := a.node.(interface {
		Fetch(context.Context, string) nodeinfo.Fetched
	})
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, nodeinfo.MaxFetchTime)
	defer cancel()
	return new(node.Fetch(ctx, url))
}
