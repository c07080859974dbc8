package serve

import (
	"net/http"

	"huecache/internal/cache/fetch"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/origin"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
)

// This file holds what the operator's rules file adds to the phases.

// heartbeatPath is where game clients and prefill tools ask whether a server is a lancache.
const heartbeatPath = "/lancache-heartbeat"

// answerHeartbeat is the phase that says so, under any host's name.
func answerHeartbeat(r *request) result {
	if r.in.URL.Path != heartbeatPath || r.role != Client || !r.handler.Resolver.Rules().AnswersHeartbeat() ||
		r.in.Method != http.MethodGet && r.in.Method != http.MethodHead {
		return next
	}
	h := r.Header()
	h.Set("X-Lancache-Processed-By", r.network.ViaName)
	h.Set("Access-Control-Allow-Origin", "*") // for the pages that test a set-up
	h.Set("Access-Control-Expose-Headers", "*")
	h.Set("Cache-Control", "no-store")
	r.sign(h, observe.Local, "detail=heartbeat")
	r.WriteHeader(http.StatusNoContent)
	return done
}

// resolveAsked returns the target of the URL that a request names. Only a client gets to choose a host.
func resolveAsked(r *request) (target.Target, bool) {
	resolver := r.handler.Resolver
	t, ok := r.target, true
	if t.Key == "" { // or else the front has resolved it
		t, ok = resolver.ForRequest(r.in)
	}
	if r.role != Client {
		return t, ok
	}
	t, ok = resolver.OrUnlisted(r.in, t, ok)
	if t.Unlisted && !mayBeStored(r.in) {
		t = t.Passing()
	}
	return t, ok
}

// mayBeStored reports whether a stored response can answer a request without any help from upstream.
func mayBeStored(in *http.Request) bool {
	return (in.Method == http.MethodGet || in.Method == http.MethodHead) && in.ContentLength == 0 && !isUpgrade(in) &&
		semantics.Holds(in.Header, nil)
}

// serveUnlisted is the phase for a host that the client has chosen. Under a rule for any host, the
// client may have what a listed host has supplied. All else is relayed, and nothing is stored.
func serveUnlisted(r *request) result {
	if !r.target.Unlisted {
		return next
	}
	if r.target.Rule.Rule != nil {
		h := r.handler
		o, _ := h.findStored(&r.target, r.forwarded)
		usable := o != nil && o.Fresh.Judge(r.directives, h.Now()) == semantics.Reuse &&
			h.Purger.GapFor(o.Sent) == peers.NoGap && h.Index.FirstMissing(o, 0, o.Size) == o.Size
		if usable && respond(r, fetch.Answer{Object: o, From: observe.Local}, "") {
			return done
		}
	}
	r.target = r.target.Passing()
	return r.pass("bypass")
}

// findStored is Index.Lookup for a target. The object has the lifetime that its rule has now.
func (h *Handler) findStored(t *target.Target, request func() http.Header) (*object.Object, string) {
	o, variant := h.Index.Lookup(t.Key, t.Spelling, request)
	if o == nil || t.Rule.Rule == nil || o.Status != http.StatusOK {
		return o, variant
	}
	if header := origin.Retime(o.Header, o.Fresh.Lifetime, o.Sent, t.Rule.Rule); header != nil {
		o = h.Index.WithHeader(o, header)
	}
	return o, variant
}
