package serve

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"huecache/internal/cache/peers"
	"huecache/internal/cache/target"
)

// answerPurge is the phase that takes "PURGE /path", or "PURGE /prefix*".
func answerPurge(r *request) result {
	if r.in.Method != peers.PurgeMethod {
		return next
	}
	h, fields := r.handler, r.in.Header
	if r.role == Peer && fields[peers.LogField] != nil {
		return answerCall(r)
	}
	named := fields.Get(peers.PurgeField)
	// Only a node of an older release sends one purge at a time.
	fromPeer := r.role == Peer && !r.network.RefusesPlain() && r.network.Signed(named, fields.Get(peers.SignatureField))
	scheme, token, _ := strings.Cut(fields.Get("Authorization"), " ")
	offered, wanted := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(h.Token))
	switch {
	case fromPeer:
	case h.Token == "":
		return r.fail(http.StatusForbidden, "purging is off; start the node with --token-file")
	case !strings.EqualFold(scheme, "Bearer") || !hmac.Equal(offered[:], wanted[:]):
		r.Header().Set("WWW-Authenticate", "Bearer")
		return r.fail(http.StatusUnauthorized, "purging needs the node's token")
	}
	if named == "" {
		t, _ := h.Resolver.ForRequest(r.in)
		named = t.Asked()
	}
	url, prefix := strings.CutSuffix(named, "*")
	key, err := h.Resolver.PurgeKey(url, prefix, len(r.network.Intercept) > 0)
	if err != nil {
		return r.fail(http.StatusNotFound, "that is not a URL of one of this cache's origins")
	}
	var purged peers.PurgeResult
	if fromPeer {
		purged, err = h.Purger.Adopt(key, prefix)
	} else {
		purged, err = h.Purger.Purge(r.Context(), key, prefix)
	}
	if errors.Is(err, peers.ErrNotJoined) {
		return r.fail(http.StatusServiceUnavailable, err.Error())
	} else if err != nil {
		h.Meter.Error("a purge failed", "url", named, "error", err)
		return r.fail(http.StatusInternalServerError, "the purge failed; see the node's log")
	}
	r.Header().Set("Content-Type", "application/json")
	if purged.Pending != nil {
		r.WriteHeader(http.StatusAccepted)
	}
	_ = json.NewEncoder(r).Encode(purged) // the purge stands even if the client has left
	return done
}

// answerCall brings this node's purge log and a peer's up to date with each other.
func answerCall(r *request) result {
	from, call, err := r.network.ReadCall(r.in)
	if err != nil {
		return r.fail(http.StatusUnauthorized, err.Error())
	}
	reply, err := r.handler.Purger.Answer(from, call)
	if err != nil {
		return r.fail(http.StatusInternalServerError, "the purge failed; see the node's log")
	}
	_ = json.NewEncoder(r).Encode(reply) // the peer calls again
	return done
}

// checkPurgeGap is the phase that keeps a copy from being served if a purge of it may have been missed.
func checkPurgeGap(r *request) result {
	h := r.handler
	r.purgeGap = peers.NoGap
	if r.stored != nil {
		r.purgeGap = h.Purger.GapFor(r.stored.Sent)
	}
	switch {
	case r.purgeGap == peers.NoGap:
	case r.purgeGap == peers.Isolated && h.Unreachable(r.target): // it is cut off from everything but its clients
		r.purgeGap = peers.NoGap
	case !r.caughtUp && h.Purger.CatchUp(r.Context()):
		r.caughtUp = true
		return again
	default:
		r.skipPeers = true
	}
	return next
}

// invalidate drops what an unsafe request has changed: its own URL, and those of
// the same origin that the response names (RFC 9111 section 4.4).
func invalidate(r *request, response http.Header) {
	targets := []target.Target{r.target}
	for _, field := range []string{"Location", "Content-Location"} {
		asked, err := url.Parse(r.target.Asked())
		if err != nil || response[field] == nil || r.target.Server.IsValid() {
			continue
		}
		if u, err := asked.Parse(response.Get(field)); err == nil {
			if t, ok := r.handler.Resolver.ForURL(u.String()); ok && t.Base == r.target.Base {
				targets = append(targets, t)
			}
		}
	}
	var keys []string
	for _, t := range targets {
		r.handler.Index.Invalidate(t.Key)
		if !t.Unverified() {
			keys = append(keys, t.Key)
		}
	}
	r.handler.Purger.Invalidate(r.Context(), keys...)
}
