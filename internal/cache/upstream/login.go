package upstream

import (
	"context"
	"net/http"
	"strings"
	"time"

	"huecache/internal/cache/semantics"
)

// NTLM and Negotiate log in a connection and not a request, so the server would take whoever used it next
// for the same user. Such a login gets a connection of its own. That is kept between the steps of
// the handshake, for the same client alone, and is closed once the server has accepted the login.

// loginPause is how long a connection waits for the next step of its login.
const loginPause = 10 * time.Second

type clientKey struct{}

// ForClient returns a context whose requests may continue one another's logins. The client is any
// comparable value that stands for one connection to the node. Without it a login of several steps fails.
func ForClient(ctx context.Context, client any) context.Context {
	return context.WithValue(ctx, clientKey{}, client)
}

// serverOf returns the pool of connections that a request may use.
func serverOf(r *http.Request) server {
	s := server{scheme: r.URL.Scheme, host: r.URL.Host, login: semantics.LogsInConnection(r.Header)}
	if s.login {
		s.client = r.Context().Value(clientKey{})
	}
	return s
}

// allowsReuse reports whether a connection may carry another request after a response.
func (s server) allowsReuse(response *http.Response) bool {
	if s.login {
		return s.client != nil && response.StatusCode == http.StatusUnauthorized
	}
	// With this field a server says that it remembers a login, whatever the scheme.
	return !strings.EqualFold(response.Header.Get("Persistent-Auth"), "true")
}

// withClose returns a copy of a request that does or does not end its connection.
func withClose(r *http.Request, closes bool) *http.Request {
	changed := *r
	changed.Close = closes
	return &changed
}
