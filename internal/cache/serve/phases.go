package serve

import (
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strconv"

	"huecache/internal/cache/fetch"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
)

const (
	// maxRounds bounds the fetches of one request. It then passes to the origin.
	maxRounds = 6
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
		outcome := run(r,
			lookUp, admitReload, checkPurgeGap, serveStored, findEarlierFetch, passUnfetchable,
			heedRetryAfter, joinFetch, serveStaleOnError, handleFetchError, serveFetched, serveCollapsed,
		)
		if outcome == done {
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
		outcome := p(r)
		if outcome != next {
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
	left, err := strconv.ParseUint(r.in.Header.Get("Max-Forwards"), 10, 31)
	switch {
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
	r.skipPeers, r.uncollapsed = personal, personal || r.directives.Has("no-cache")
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
	if r.stored == nil || r.refreshing || r.reloads || r.purgeGap != peers.NoGap {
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
