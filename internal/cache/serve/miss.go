package serve

import (
	"errors"
	"net/http"
	"strconv"
	"time"

	"huecache/internal/cache/fetch"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
)

// This file holds the phases of a request that the store cannot answer.

// maxWaits bounds how often a request waits for a response that is of no use to it.
const maxWaits = 2

// findEarlierFetch lets a peer that a home has sent here share a fetch in progress. Without
// one, the node fetches for that peer only to renew a copy: the body takes no detour.
func findEarlierFetch(r *request) result {
	if !r.referred {
		return next
	}
	if !r.uncollapsed {
		r.fetch = r.handler.Fetcher.Earlier(r.target.Key, r.variant, r.sequence)
	}
	switch {
	case r.fetch != nil || r.stored != nil && !r.OnlyIfCached():
		return next
	case r.waits == 0: // the fetch may have ended just now
		r.waits++
		return again
	}
	return r.fail(http.StatusGatewayTimeout, fetch.ErrNotStored.Error())
}

// passUnfetchable deals with the misses that a shared fetch would not help.
func passUnfetchable(r *request) result {
	unshareable, content := r.handler.Fetcher.Unshareable(r.target.Key)
	switch {
	case r.fetch != nil:
	case r.OnlyIfCached():
		return r.fail(http.StatusGatewayTimeout, fetch.ErrNotStored.Error())
	case r.in.Method == http.MethodHead && !r.target.FetchesOnHead():
		return r.pass(missReason(r))
	case r.stored == nil && r.traits&wantsPart != 0 && (content || r.hasPersonalAnswer()):
		return r.pass("bypass")
	case unshareable:
		r.uncollapsed, r.skipPeers = true, r.skipPeers || r.stored == nil
	}
	return next
}

// hasPersonalAnswer reports whether the response is likely to be kept from the store for this request's own sake.
func (r *request) hasPersonalAnswer() bool {
	return r.directives.Has("no-store") || r.traits&hasCredentials != 0 && r.handler.Fetcher.Personal(r.target.Key)
}

// joinFetch starts a fetch or joins one, and waits for its header.
func joinFetch(r *request) result {
	stale, fields := r.stored, r.in.Header
	if r.fetch == nil && r.Context().Err() != nil {
		return r.giveUp()
	}
	options := fetch.Options{
		Variant: r.variant, Stale: stale, Uncollapsed: r.uncollapsed, Reload: r.reloads,
		Requested: r.isDemand() && !r.counted,
	}
	if r.refreshing && stale != nil && stale.Inline == nil && stale.Validator != "" {
		options.Spans = []semantics.Span{{From: 0, To: 1}}
	} else if fields["If-Range"] == nil || stale == nil || semantics.RangeApplies(fields, stale.Header) {
		options.Spans = semantics.ParseRange(fields.Get("Range"))
	}
	if r.target.Checked() { // only a whole body can be checked
		options.Spans = nil
	}
	options.Streams = r.streams(options.Spans)
	var interims chan fetch.Interim
	if r.fetch == nil {
		r.fetch, r.leads = r.handler.Fetcher.Join(r.Upstream(r.skipPeers), options)
	}
	if r.leads {
		interims = r.fetch.Interims
	}
	if r.role == Peer && stale == nil {
		r.originUnreachable = func() bool { return r.handler.Unreachable(r.target) }
	}
	if r.referred && !r.leads {
		r.failedOver = r.fetch.FailedOver()
	}
	began := time.Now()
	ready := r.Await(r.fetch.Ready, interims)
	if !r.leads {
		r.trace().Collapsed(began)
	}
	r.failedOver = nil
	if ready {
		r.counted = r.counted || r.leads && r.fetch.Counted
		return next
	}
	if r.leads {
		go r.fetch.Abandon()
	}
	if r.originUnreachable != nil && r.originUnreachable() {
		return r.fail(http.StatusBadGateway, "the origin cannot be reached from this node")
	}
	if r.Context().Err() == nil && r.referred {
		return r.fail(http.StatusGatewayTimeout, fetch.ErrNotStored.Error())
	}
	return r.giveUp()
}

// streams reports whether the client is sure to take the whole body, or else the one span that its fetch asks for.
func (r *request) streams(spans []semantics.Span) bool {
	if r.role == background || r.in.Method != http.MethodGet || r.traits&hasConditions != 0 {
		return false
	}
	return r.traits&hasRange == 0 || len(spans) == 1
}

func serveStaleOnError(r *request) result {
	covered := r.fetch.Failed() && r.coversError(r.fetch.Status)
	if r.reloads && r.stored != nil && r.purgeGap == peers.NoGap { // the copy is no worse than before
		covered = r.fetch.Failed() || semantics.Refusal(r.fetch.Status)
	}
	answered := covered && respondStale(r)
	if !answered {
		return next
	}
	if r.leads {
		r.fetch.Abandon()
	}
	return done
}

func handleFetchError(r *request) result {
	switch err := r.fetch.Err; {
	case err == nil:
		return next
	case errors.Is(err, fetch.ErrNoPeer):
		r.skipPeers = true
		return again
	case errors.Is(err, fetch.ErrStoreChanged), errors.Is(err, fetch.ErrAbandoned):
		return again
	case errors.Is(err, fetch.ErrUnusableRange):
		return r.pass("bypass")
	default:
		return r.failUpstream(err)
	}
}

// serveFetched answers the request that has led the fetch.
func serveFetched(r *request) result {
	if !r.leads {
		return next
	}
	detail := "fwd=" + missReason(r) + "; fwd-status=" + strconv.Itoa(r.fetch.Status)
	if r.fetch.Stored {
		detail += "; stored"
		if r.reloads && r.stored != nil {
			defer spreadReload(r, r.stored, r.fetch.Answer.Object)
		}
	}
	if respond(r, r.fetch.Answer, detail+noteFetch(r)) {
		return done
	}
	return r.pass("bypass")
}

// serveCollapsed answers a request that has waited for another's fetch, if that response suits it.
func serveCollapsed(r *request) result {
	o := r.fetch.Answer.Object
	switch {
	case r.fetch.Failure != nil:
		return r.failShared(r.fetch.Failure)
	case !r.fetch.Shared && o.Status >= http.StatusBadRequest:
		// The error may be the leader's own, so one of the waiters tries again for the rest.
	case !r.fetch.Shared, o.Fresh.Judge(r.directives, r.handler.Now()) == semantics.Validate,
		fetch.MeantForCDN(r.target, o.Header):
		r.uncollapsed = true
		return again
	case o.Variant == object.Variant(r.target.Spelling, o.Varies, r.forwarded()):
		if respond(r, r.fetch.Follow(), "fwd="+missReason(r)+"; collapsed") {
			return done
		}
	}
	r.waits++
	r.uncollapsed = r.waits >= maxWaits
	if r.uncollapsed {
		r.handler.Meter.Reached(observe.CollapsedWaits)
	}
	return again
}

// missReason is the value of fwd in Cache-Status.
func missReason(r *request) string {
	switch {
	case r.stored != nil && r.stored.Fresh.Left(r.handler.Now()) > 0:
		return "request"
	case r.stored != nil:
		return "stale"
	case r.variant != object.Variant(r.target.Spelling, nil, nil):
		return "vary-miss"
	}
	return "uri-miss"
}
