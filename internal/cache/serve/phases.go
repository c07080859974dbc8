package serve

import (
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"huecache/internal/cache/fetch"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
)

const (
	// maxRounds bounds the fetches of one request. It then passes to the origin.
	maxRounds = 6
	// maxWaits bounds how often it waits for a response that is of no use to it.
	maxWaits = 2
	// allowed are the methods that the node itself answers.
	allowed = "GET, HEAD, OPTIONS"
)

// A phase is one step in the life of a request.
type phase func(*request) result

type result int

const (
	next  result = iota // go on to the next phase
	done                // the request has been answered, or its client has left
	again               // start a new round at lookUp
)

// serveRequest is the life of every request.
func serveRequest(r *request) {
	run(r, checkClient, acceptLink, answerPurge, requireTLS, detectLoop, openTunnel, answerHeartbeat, resolveTarget,
		countHops, passUncacheable, readDirectives, serveUnlisted, serveObject)
}

// serveObject answers a GET or a HEAD. The node's own requests start here.
func serveObject(r *request) result {
	defer r.leaveFetch()
	for range maxRounds {
		if run(r,
			lookUp, admitReload, doubtStored, serveStored, findEarlierFetch, passUnfetchable,
			heedRetryAfter, joinFetch, serveStaleOnError, handleFetchError, serveFetched, serveCollapsed,
		) == done {
			return done
		}
	}
	r.handler.Meter.Reached(observe.Rounds)
	return r.pass("bypass")
}

// leaveFetch tells the request's fetch if the client has left.
func (r *request) leaveFetch() {
	if r.fetch != nil && r.Context().Err() != nil {
		r.fetch.Leave()
	}
}

func run(r *request, phases ...phase) result {
	for _, p := range phases {
		if outcome := p(r); outcome != next {
			return outcome
		}
	}
	return next
}

func detectLoop(r *request) result {
	if r.traits&hasPassedCaches == 0 ||
		!slices.Contains(slices.Collect(semantics.Members(r.in.Header[loopField])), r.handler.Instance) {
		return next
	}
	// On the peer listener this is routine: the switch has picked the asker.
	r.Header().Set("Connection", "close")
	return r.fail(http.StatusLoopDetected, "the request has passed this cache before")
}

func resolveTarget(r *request) result {
	h, fields, ok := r.handler, r.in.Header, false
	intercepted := func(server netip.AddrPort) (target.Target, bool) {
		server = netip.AddrPortFrom(server.Addr().Unmap(), server.Port())
		return h.Resolver.Intercepted(h.Running, r.in, server, r.network.Intercept)
	}
	switch {
	case r.role == Intercept:
		local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
		r.target, ok = intercepted(local.AddrPort())
	case r.role == Peer && fields[peers.ServerField] != nil:
		server, _ := netip.ParseAddrPort(fields.Get(peers.ServerField))
		r.target, ok = intercepted(server)
		ok = ok && server.Port() == target.InterceptedPort && !r.target.Unverified()
	case r.role == Peer && fields[peers.BaseField] != nil:
		r.target, ok = h.Resolver.ForBase(fields.Get(peers.BaseField), target.RequestURI(r.in))
	default:
		r.target, ok = resolveAsked(r)
	}
	switch {
	case r.in.Method == http.MethodConnect:
		return r.fail(http.StatusNotImplemented, "this cache opens no tunnels")
	case !ok:
		return r.fail(http.StatusForbidden, "this cache does not fetch from that server")
	case r.role == Peer && fields[peers.BaseField] != nil && fields.Get(peers.TermsField) != r.target.Terms():
		// The asker would store, under its own rule, what this node's has chosen.
		return r.fail(http.StatusForbidden, "this cache has another rule for that URL")
	}
	return next
}

// countHops applies Max-Forwards (RFC 9110 section 7.6.2).
func countHops(r *request) result {
	if r.in.Method != http.MethodOptions && r.in.Method != http.MethodTrace {
		return next
	}
	switch left, err := strconv.ParseUint(r.in.Header.Get("Max-Forwards"), 10, 31); {
	case errors.Is(err, strconv.ErrSyntax):
	case left > 0:
		r.forwarded().Set("Max-Forwards", strconv.FormatUint(left-1, 10))
	case r.in.Method == http.MethodTrace: // an echo would show a script its cookies
		r.Header().Set("Allow", allowed)
		return r.fail(http.StatusMethodNotAllowed, "this cache does not echo requests")
	default:
		r.Header().Set("Allow", allowed)
		r.sign(r.Header(), observe.Local, "detail=max-forwards")
		r.WriteHeader(http.StatusOK)
		return done
	}
	return next
}

func passUncacheable(r *request) result {
	switch {
	case r.in.Method != http.MethodGet && r.in.Method != http.MethodHead:
		return r.pass("method")
	case r.in.ContentLength != 0 || isUpgrade(r.in) || semantics.LogsInConnection(r.in.Header):
		return r.pass("bypass")
	}
	return next
}

func readDirectives(r *request) result {
	if r.traits&hasDirectives != 0 {
		r.directives = semantics.RequestDirectives(r.in.Header)
	}
	if rule := r.target.Rule; rule.Rule != nil && rule.Immutable { // a validation would change nothing
		r.wantsReload = r.directives.Has("no-cache")
		r.directives = r.directives.Without("no-cache", "max-age")
	}
	personal := r.traits&hasCredentials != 0 && !r.target.SharesAuthorized() || r.directives.Has("no-store")
	r.skipPeers, r.solo = personal, personal || r.directives.Has("no-cache")
	return next
}

func lookUp(r *request) result {
	r.stored, r.variant = r.handler.findStored(&r.target, r.forwarded)
	r.fetch, r.leads = nil, false
	if r.stored != nil && fetch.MeantForCDN(r.target, r.stored.Header) { // it may be one subscriber's page
		r.handler.Index.Drop(r.stored)
		r.stored = nil
	}
	return next
}

// serveStored answers a hit.
func serveStored(r *request) result {
	if r.stored == nil || r.refreshing || r.reloads || r.doubt != peers.NoDoubt {
		return next
	}
	switch r.stored.Fresh.Judge(r.directives, r.handler.Now()) {
	case semantics.Validate:
		return next
	case semantics.ReuseAndRefresh:
		refresh(r, r.stored)
	}
	if respond(r, fetch.Answer{Object: r.stored, From: observe.Local}, "") {
		return done
	}
	return again
}

// findEarlierFetch lets a peer that a home has sent here share a fetch in progress. Without
// one, the node fetches for that peer only to renew a copy: the body takes no detour.
func findEarlierFetch(r *request) result {
	if !r.sent {
		return next
	}
	if !r.solo {
		r.fetch = r.handler.Fetcher.Earlier(r.target.Key, r.variant, r.turn)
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
	switch unshareable, content := r.handler.Fetcher.Unshareable(r.target.Key); {
	case r.fetch != nil:
	case r.OnlyIfCached():
		return r.fail(http.StatusGatewayTimeout, fetch.ErrNotStored.Error())
	case r.in.Method == http.MethodHead && !r.target.FetchesOnHead():
		return r.pass(missReason(r))
	case r.stored == nil && r.traits&wantsPart != 0 && (content || r.hasPersonalAnswer()):
		return r.pass("bypass")
	case unshareable:
		r.solo, r.skipPeers = true, r.skipPeers || r.stored == nil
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
		Variant: r.variant, Stale: stale, Solo: r.solo, Reload: r.reloads, Requested: r.isDemand() && !r.counted,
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
		r.hopeless = func() bool { return r.handler.Unreachable(r.target) }
	}
	if r.sent && !r.leads {
		r.detoured = r.fetch.Detoured()
	}
	began := time.Now()
	ready := r.Await(r.fetch.Ready, interims)
	if !r.leads {
		r.trace().Collapsed(began)
	}
	r.detoured = nil
	if ready {
		r.counted = r.counted || r.leads && r.fetch.Counted
		return next
	}
	if r.leads {
		go r.fetch.Abandon()
	}
	if r.hopeless != nil && r.hopeless() {
		return r.fail(http.StatusBadGateway, "the origin cannot be reached from this node")
	}
	if r.Context().Err() == nil && r.sent {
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
	if r.reloads && r.stored != nil && r.doubt == peers.NoDoubt { // the copy is no worse than before
		covered = r.fetch.Failed() || semantics.Refusal(r.fetch.Status)
	}
	if !covered || !respondStale(r) {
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
		r.solo = true
		return again
	case o.Variant == object.Variant(r.target.Spelling, o.Varies, r.forwarded()):
		if respond(r, r.fetch.Follow(), "fwd="+missReason(r)+"; collapsed") {
			return done
		}
	}
	r.waits++
	r.solo = r.waits >= maxWaits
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
