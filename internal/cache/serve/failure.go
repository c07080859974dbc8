package serve

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"

	"huecache/internal/cache/fetch"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/origin"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/upstream"
)

// This file holds the ways in which a request ends without its response.

// clientLeft is nginx's status for a client that left before its answer.
const clientLeft = observe.ClientLeft

// fail answers with the node's own error, which holds none of the client's text.
func (r *request) fail(status int, message string) result {
	r.sign(r.Header(), observe.Failed, "detail=error")
	r.Header().Set("Cache-Control", "no-store")
	http.Error(r, fmt.Sprintf("%d %s: %s", status, http.StatusText(status), message), status)
	return done
}

// giveUp ends a request whose client seems to have left. A handler that wrote nothing would send an empty 200.
func (r *request) giveUp() result {
	r.Header().Set("Cache-Control", "no-store")
	if r.in.ProtoMajor == 1 { // in HTTP/2 only this stream has ended
		r.Header().Set("Connection", "close")
	}
	r.WriteHeader(http.StatusServiceUnavailable)
	r.status = clientLeft
	return done
}

// failUpstream answers a request for which the origin has sent no response.
func (r *request) failUpstream(err error) result {
	if r.Context().Err() != nil {
		return r.giveUp()
	}
	if errors.Is(err, origin.ErrForbidden) {
		return r.fail(http.StatusForbidden, origin.ErrForbidden.Error())
	}
	if errors.Is(err, origin.ErrRedirects) {
		r.handler.Meter.Reached(observe.Redirects)
	}
	if errors.Is(err, origin.ErrWrongBody) {
		return r.fail(http.StatusBadGateway, origin.ErrWrongBody.Error())
	}
	if failure, ok := errors.AsType[*fetch.Failure](err); ok {
		return r.failShared(failure)
	}
	r.handler.Meter.Warn("no answer from the origin", "url", r.target.URL, "error", err)
	failure, message := fetch.Failure{Status: http.StatusBadGateway}, "the origin cannot be reached"
	var timeout net.Error
	if errors.Is(err, fetch.ErrStalled) || errors.As(err, &timeout) && timeout.Timeout() {
		failure.Status, message = http.StatusGatewayTimeout, "the origin did not answer in time"
		r.handler.Meter.Reached(observe.OriginTime)
	} else if errors.Is(err, upstream.ErrLongHeader) {
		r.handler.Meter.Reached(observe.ResponseHeader)
	}
	if r.role == Peer && r.originAtFault(err) {
		failure.Describe(r.Header(), r.handler.Now(), true)
	}
	return r.fail(failure.Status, message)
}

// originAtFault reports whether another node would fare no better. It may where this one could not even connect.
func (r *request) originAtFault(err error) bool {
	if failed, ok := errors.AsType[*net.OpError](err); ok && (failed.Op == "dial" || failed.Op == "proxyconnect") {
		return false
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return !untrusted && !errors.Is(err, fetch.ErrProxyLogin) && r.handler.Running.Err() == nil &&
		!r.handler.Unreachable(r.target)
}

// failShared answers with the failure that another request has met.
func (r *request) failShared(failure *fetch.Failure) result {
	failure.Describe(r.Header(), r.handler.Now(), r.role == Peer)
	return r.fail(failure.Status, "the origin has just failed another request for this URL")
}

// heedRetryAfter is the phase that leaves an origin alone for as long as it has asked.
func heedRetryAfter(r *request) result {
	if r.fetch != nil || r.traits&hasCredentials != 0 {
		return next
	}
	failure := r.handler.Fetcher.Refusing(r.target.Key)
	if failure == nil {
		return next
	}
	r.handler.Meter.Reached(observe.RetryAfter)
	covered := r.reloads && r.purgeGap == peers.NoGap ||
		semantics.ServerError(failure.Status) && r.coversError(failure.Status)
	if covered && r.stored != nil && respondStale(r) {
		return done
	}
	return r.failShared(failure)
}

// noteCut counts and logs a response that has ended early, and returns the cause. A client that leaves is no cut.
func (h *Handler) noteCut(ctx context.Context, err error, client netip.Addr, url string, sent int64) observe.Cause {
	var cause observe.Cause
	switch ended := context.Cause(ctx); {
	case errors.Is(ended, errStopped):
		cause = observe.Stopped
	case errors.Is(ended, errSlowClient):
		cause = observe.SlowClient
	case ended != nil:
		return ""
	case h.Running.Err() != nil:
		cause = observe.Stopped
	case errors.Is(err, fetch.ErrChanged):
		cause = observe.ObjectChanged
	default:
		cause = observe.UpstreamFailed
	}
	h.Meter.Cut(cause, "url", url, "client", client, "sent", sent, "error", cmp.Or(err, ctx.Err()))
	return cause
}

func (r *request) noteCut(err error) {
	r.cut = r.handler.noteCut(r.Context(), err, r.client, r.target.Asked(), r.written)
}
