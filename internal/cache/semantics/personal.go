package semantics

import (
	"net/http"
	"slices"
	"strings"
)

// ownFields are those of a response that are for its requester alone. RFC 9111 lets a shared cache
// repeat a cookie, which would hand one client's session to the next.
var ownFields = []string{"Set-Cookie", "Set-Cookie2", "Authentication-Info", "Persistent-Auth"}

// TakeOwn removes the fields that are never stored or repeated, and returns them.
func TakeOwn(response http.Header) http.Header {
	own := http.Header{}
	for _, name := range ownFields {
		if response[name] != nil {
			own[name] = response[name]
			delete(response, name)
		}
	}
	return own
}

// connectionSchemes authenticate a connection, and with it every later request on it (RFC 4559 section 6).
var connectionSchemes = []string{"ntlm", "negotiate", "nego2", "kerberos", "gss-negotiate"}

// LogsInConnection reports whether a request's credentials may be remembered for the connection that carries it.
func LogsInConnection(request http.Header) bool {
	for _, line := range request["Authorization"] {
		for credentials := range strings.SplitSeq(strings.ToLower(line), ",") {
			credentials = strings.TrimSpace(credentials)
			startsWith := func(scheme string) bool { return strings.HasPrefix(credentials, scheme) }
			if slices.ContainsFunc(connectionSchemes, startsWith) {
				return true
			}
		}
	}
	return false
}

// Withheld reports whether a response forbids a shared cache to keep it.
func Withheld(h http.Header) bool {
	d, _ := responseDirectives(h)
	return d.Has("private") || d.Has("no-store") && !d.Has("must-understand")
}
