package serve

import (
	"net/http"
	"slices"
	"strings"

	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
	"huecache/internal/protocol/nodeinfo"
)

// untrusted start the names of the fields that an origin believes because a proxy sets them. With
// these a client could pass for another, or make the origin answer for another URL than the one that is stored.
var untrusted = []string{
	peers.FieldPrefix, "Forwarded", "X-Forwarded", "X-Original-", "X-Rewrite-Url", "X-Host", "X-Http-Method",
	"X-Method-Override", "X-Real-Ip", "X-Client-Ip", "X-Cluster-Client-Ip", "X-Originating-Ip", "Client-Ip",
	"True-Client-Ip", "Cf-Connecting-Ip", "Fastly-Client-Ip",
}

func isUntrusted(name string) bool {
	if strings.Contains(name, "_") { // CGI takes it for a dash
		name = http.CanonicalHeaderKey(strings.ReplaceAll(name, "_", "-"))
	}
	return slices.ContainsFunc(untrusted, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}

// fromCache reports whether the request is known to be another cache's. The peer port serves subscribers too.
func (r *request) fromCache() bool {
	_, certified := peers.Certified(r.in.TLS)
	isMember := r.network.IsMemberAddress(r.client)
	return r.role == Peer && (certified || isMember || nodeinfo.Contains(r.handler.Peers, r.client))
}

// forwarded returns the request's fields as they go upstream. Variants are
// chosen by these, so that a response is stored under what its origin saw.
func (r *request) forwarded() http.Header {
	if r.forward != nil {
		return r.forward
	}
	h := r.in.Header.Clone()
	semantics.StripHopByHop(h)
	for name := range h {
		if isUntrusted(name) {
			delete(h, name)
		}
	}
	if claimed := r.in.Header["X-Forwarded-For"]; claimed != nil && r.fromCache() {
		h["X-Forwarded-For"] = claimed
	} else if r.client.IsValid() {
		h.Set("X-Forwarded-For", r.client.String())
	}
	if h["User-Agent"] == nil {
		h.Set("User-Agent", "") // or net/http sends its own
	}
	h.Add("Via", strings.TrimPrefix(r.in.Proto, "HTTP/")+" "+r.network.ViaName)
	h.Add(loopField, r.handler.Instance)
	r.forward = h
	return h
}
