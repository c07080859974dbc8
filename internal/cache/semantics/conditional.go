package semantics

import (
	"net/http"
	"strings"
	"time"
)

// NotModified reports whether a request's If-None-Match or If-Modified-Since
// makes the answer from a 200 with fields h a 304.
func NotModified(request, h http.Header) bool {
	if lines := request["If-None-Match"]; lines != nil {
		for tag := range Members(lines) {
			if tag == "*" || SameTag(tag, h.Get("Etag")) {
				return true
			}
		}
		return false
	}
	since, ok := dateField(request, "If-Modified-Since")
	if !ok {
		return false
	}
	modified, ok := dateField(h, "Last-Modified")
	if !ok {
		modified, ok = dateField(h, "Date")
	}
	return ok && !modified.After(since)
}

// SameTag compares two entity tags weakly.
func SameTag(a, b string) bool {
	return a != "" && strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/")
}

// StrongValidator returns the value for If-Range, which proves that two ranges
// are of the same bytes, or "" if the response has none (RFC 9110 section 8.8).
func StrongValidator(h http.Header) string {
	if tag := h.Get("Etag"); tag != "" {
		if len(tag) < 2 || tag[0] != '"' || tag[len(tag)-1] != '"' {
			return ""
		}
		return tag
	}
	modified, known := dateField(h, "Last-Modified")
	date, dated := dateField(h, "Date")
	if known && dated && date.Sub(modified) >= time.Second {
		return h.Get("Last-Modified")
	}
	return ""
}

// RangeApplies reports whether a request's If-Range, if any, holds.
func RangeApplies(request, h http.Header) bool {
	condition := request.Get("If-Range")
	if condition == "" || condition == StrongValidator(h) {
		return true
	}
	dates := http.Header{"Last-Modified": h["Last-Modified"], "Date": h["Date"]}
	return condition == StrongValidator(dates)
}

// Holds reports whether a request's If-Match, or else its If-Unmodified-Since, is known
// to be true of a response with fields h (RFC 9110 section 13.2.2).
func Holds(request, h http.Header) bool {
	if lines := request["If-Match"]; lines != nil {
		for tag := range Members(lines) {
			if tag == "*" || tag[0] == '"' && tag == h.Get("Etag") {
				return true
			}
		}
		return false
	}
	if request["If-Unmodified-Since"] == nil {
		return true
	}
	since, valid := dateField(request, "If-Unmodified-Since")
	modified, known := dateField(h, "Last-Modified")
	return valid && known && !modified.After(since)
}

// Contradicts reports whether the validators of a 304, or of the answer to a HEAD, are not those of a stored response.
func Contradicts(update, stored http.Header) bool {
	if tag, held := update.Get("Etag"), stored.Get("Etag"); tag != "" && held != "" {
		return !SameTag(tag, held)
	}
	modified, known := dateField(update, "Last-Modified")
	held, dated := dateField(stored, "Last-Modified")
	return known && dated && !modified.Equal(held)
}

// Refusal reports whether a status is about the request or the server, such as 403, 429 or
// 503. It then says nothing against a stored response, as a 404 does.
func Refusal(status int) bool {
	switch status {
	case http.StatusNotFound, http.StatusGone, http.StatusUnavailableForLegalReasons:
		return false
	}
	return status >= http.StatusBadRequest
}

// ServerError reports whether a status is an error in the sense of stale-if-error.
func ServerError(status int) bool {
	switch status {
	case http.StatusInternalServerError, http.StatusBadGateway, http.StatusServiceUnavailable,
		http.StatusGatewayTimeout:
		return true
	}
	return false
}

// Overloaded reports whether a status says that the server fails, or wants fewer requests.
func Overloaded(status int) bool { return ServerError(status) || status == http.StatusTooManyRequests }

// RetryAfter returns the wait that a response asks for, or 0.
func RetryAfter(h http.Header, now time.Time) time.Duration {
	at, ok := dateField(h, "Retry-After")
	if !ok {
		return deltaSeconds(h.Get("Retry-After"))
	}
	if date, ok := dateField(h, "Date"); ok {
		now = date
	}
	return max(at.Sub(now), 0)
}
