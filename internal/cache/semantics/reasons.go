package semantics

import (
	"net/http"

	"huecache/internal/protocol/uncached"
)

// ResponseDirectives returns the directives that govern a shared cache.
func ResponseDirectives(h http.Header) Directives {
	d, _ := responseDirectives(h)
	return d
}

// WhyNotStorable returns "" if Storable reports true, and otherwise the first obstacle.
func WhyNotStorable(request http.Header, status int, h http.Header) uncached.Reason {
	d := ResponseDirectives(h)
	_, varyOK := VaryNames(h)
	switch {
	case Storable(request, status, h):
		return ""
	case d.Has("private"):
		return uncached.Private
	case d.Has("no-store"), RequestDirectives(request).Has("no-store"):
		return uncached.NoStore
	case !varyOK:
		return uncached.VariesOnAll
	case status != http.StatusOK:
		return uncached.OtherStatus
	case request["Authorization"] != nil:
		return uncached.Authorized
	case h["Set-Cookie"] != nil:
		return uncached.SetsCookie
	}
	return uncached.NoLifetime
}
