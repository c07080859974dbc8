package serve

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
	"huecache/internal/inputs/rules"
	"huecache/internal/protocol/uncached"
)

// deliveryStep is how many bytes of a cached response are sent before they are counted by host and rule.
const deliveryStep = 256 << 10

// usage counts one client request by host, rule, status and time to first byte. Its zero value
// counts nothing, as is right for the requests of peers and of the node itself.
type usage struct {
	meter     *observe.Meter
	start     time.Time
	firstByte time.Duration // negative until the response begins
	pending   observe.Delivery
	trace     *observe.Trace
}

func (h *Handler) newUsage() usage { return usage{meter: h.Meter, start: time.Now(), firstByte: -1} }

// answered notes for which host and rule the response is, and where it comes from.
func (u *usage) answered(account observe.Account, from observe.Source) {
	u.pending.Account, u.pending.Source = account, from
	if from != observe.Origin {
		u.pending.Uncached = ""
	}
}

// notCached notes why the response, if it comes from an origin, leaves nothing in the store.
func (u *usage) notCached(reason uncached.Reason) { u.pending.Uncached = string(reason) }

// begin notes that the response's header is being written.
func (u *usage) begin() {
	if u.firstByte < 0 {
		u.firstByte = time.Since(u.start)
	}
}

// isOwnError reports whether the body is the node's own error page. That is no content, and would count as a saving.
func (u *usage) isOwnError() bool { return u.pending.Source == observe.Failed }

// sent adds body bytes that have been written.
func (u *usage) sent(bytes int64) {
	if u.isOwnError() {
		return
	}
	u.pending.Bytes += bytes
	// Uncached bytes count at once, as the origin's do. An idle stream would otherwise show a loss.
	if u.meter != nil && (u.pending.Bytes >= deliveryStep || u.pending.Uncached != "") {
		u.meter.CountDelivery(u.pending)
		u.pending.Bytes = 0
	}
}

// end counts the request. status is 0 if no response began.
func (u *usage) end(t *target.Target, status int) {
	status = cmp.Or(status, observe.ClientLeft)
	switch {
	case u.meter == nil:
		return
	case status == observe.ClientLeft:
		u.pending.Account, u.firstByte = t.Account(), -1
	case u.pending.Source == "":
		return // a purge is no request for content
	}
	u.meter.CountResponse(u.pending, status, u.firstByte)
}

// beginTunnel is answered and begin for a tunnel to addr. rule may be nil.
func (u *usage) beginTunnel(rule *rules.Rule, addr string) {
	account := observe.Account{Host: strings.ToLower(strings.TrimSuffix(addr, ":"+tlsPort))}
	if rule != nil {
		account.Rule = rule.Name
	}
	u.answered(account, observe.Origin)
	u.notCached(uncached.Tunnelled)
	u.begin()
}

// tunnelled counts bytes that pass from a server to a client.
func (u *usage) tunnelled(bytes int64) {
	u.meter.CountOriginBytes(u.pending.Account, bytes)
	u.meter.ClientBytes.Add(bytes)
	u.sent(bytes)
}

// traceFor returns the request's trace, or nil if nobody would read one. A hit never calls it.
func (u *usage) traceFor(log *observe.AccessLog, w *peers.Network) *observe.Trace {
	if u.trace == nil && u.meter != nil && log.ShowsUpstream() {
		u.trace = newTrace(u.start, w)
	}
	return u.trace
}

func newTrace(start time.Time, w *peers.Network) *observe.Trace {
	return &observe.Trace{Start: start, Name: func(node address.Node) string {
		member, _ := w.Member(node)
		return member.Name
	}}
}

// whyPassed says why a response that was relayed as it came is not cached.
func (r *request) whyPassed(response *http.Response) uncached.Reason {
	if r.target.Unlisted {
		return uncached.Unlisted
	}
	if r.in.Method != http.MethodGet && r.in.Method != http.MethodHead {
		return uncached.OtherMethod
	}
	status := response.StatusCode
	if status == http.StatusPartialContent {
		status = http.StatusOK // a range is stored as a part of the whole
	}
	return cmp.Or(semantics.WhyNotStorable(r.forwarded(), status, response.Header), uncached.Bypassed)
}
