// Package origin reaches origins as their rules say: by another server or a proxy, across
// redirects, and with the response's lifetime and validators put right. The rest of the
// node then sees an ordinary origin. Read transport.go first.
package origin

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"huecache/internal/cache/recent"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
	"huecache/internal/inputs/rules"
)

// avoidFor is how long a server that has failed is tried last.
const avoidFor = 10 * time.Second

var (
	errSilent   = errors.New("the origin is silent")
	errUnlisted = errors.New("a host that no rule lists cannot supply a stored object's bytes")
)

type targetKey struct{}

// For returns a context under which a Transport applies a target's rule.
func For(ctx context.Context, t target.Target) context.Context {
	if t.Rule.Rule == nil && !t.Unlisted {
		return ctx
	}
	return context.WithValue(ctx, targetKey{}, new(t))
}

func targetOf(r *http.Request) *target.Target {
	t, _ := r.Context().Value(targetKey{}).(*target.Target)
	return t
}

// Warn logs trouble that requests can cause.
type Warn func(message string, attributes ...any)

// Config describes a Transport.
type Config struct {
	// Direct reaches the servers that the operator has listed, and Unlisted those that clients choose.
	Direct, Unlisted http.RoundTripper
	// DialUnlisted is the dialer of Unlisted; see Guard.
	DialUnlisted func(ctx context.Context, network, addr string) (net.Conn, error)
	// Settings are those with which proxies are reached.
	Settings *http.Transport
	// Timeout is all that a request may wait.
	Timeout time.Duration
	Now     func() time.Time
	Warn    Warn
}

// Transport is an http.RoundTripper. It is safe for concurrent use.
type Transport struct {
	config  Config
	proxied *http.Transport
	failed  recent.Map[bool] // by base
}

// NewTransport returns a Transport.
func NewTransport(config Config) *Transport {
	x := &Transport{config: config, proxied: config.Settings.Clone()}
	x.proxied.Proxy = func(r *http.Request) (*url.URL, error) { return targetOf(r).Rule.Proxy, nil }
	return x
}

// CloseIdleConnections closes those to proxies.
func (x *Transport) CloseIdleConnections() { x.proxied.CloseIdleConnections() }

// answer is a response, and how it was reached.
type answer struct {
	*http.Response
	server    string     // the one that was asked first
	redirects *redirects // nil unless redirects were followed
}

// RoundTrip sends a request. Only a GET or a HEAD without a body is repeated or has its response changed.
func (x *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	t := targetOf(r)
	switch {
	case t == nil:
		return x.config.Direct.RoundTrip(r)
	case t.Unlisted && t.Rule.Rule != nil:
		return nil, errUnlisted
	case t.Unlisted:
		return x.config.Unlisted.RoundTrip(r)
	case r.Method != http.MethodGet && r.Method != http.MethodHead, r.Body != nil && r.Body != http.NoBody,
		r.Header["Upgrade"] != nil:
		return x.send(r, t.Rule.Rule)
	}
	a, err := x.failOver(prepare(r, t), t)
	if err != nil {
		return nil, err
	}
	removeFields(a.Header, t.Rule.Rule)
	setValidators(r.Header, a, t)
	setLifetime(r.Header, a, t, x.config.Now())
	return a.Response, nil
}

// ask returns one server's answer, at the end of its redirects.
func (x *Transport) ask(r *http.Request, t *target.Target) (answer, error) {
	response, err := x.send(r, t.Rule.Rule)
	if err != nil {
		return answer{}, err
	}
	response, followed, err := x.follow(r, response, t.Rule.Rule)
	if err == nil && t.Checked() {
		err = checkDigest(r, response, t.Digest, x.config.Warn)
	}
	return answer{response, r.URL.Host, followed}, err
}

// send makes one exchange.
func (x *Transport) send(r *http.Request, rule *rules.Rule) (*http.Response, error) {
	response, err := x.exchange(r, rule)
	if err != nil {
		return nil, err
	}
	semantics.TidyNames(response.Header)
	if !targetOf(r).Declared {
		dropSitePolicy(response.Header)
	}
	return response, nil
}

func (x *Transport) exchange(r *http.Request, rule *rules.Rule) (*http.Response, error) {
	// An intercepted flow goes to its own server, which a proxy would look up anew.
	if rule.Proxy == nil || targetOf(r).Server.IsValid() {
		return x.config.Direct.RoundTrip(r)
	}
	if u := r.URL; u.Scheme == "http" && u.Opaque != "" && !strings.HasPrefix(u.Opaque, "//") {
		r = r.Clone(r.Context())
		r.URL.Opaque = "//" + u.Host + u.Opaque // a proxy needs the absolute form
	}
	return x.proxied.RoundTrip(r)
}

// redirect returns a copy of a request for another URL.
func redirect(r *http.Request, to target.Target) *http.Request {
	r = r.Clone(r.Context())
	r.URL, r.Host = to.Upstream()
	return r
}

// failOver returns the first answer that is no server's error, or else the last.
func (x *Transport) failOver(r *http.Request, t *target.Target) (answer, error) {
	if t.Rule.Failover == nil || t.Server.IsValid() {
		return x.ask(r, t)
	}
	servers := x.servers(t)
	last := len(servers) - 1
	for _, s := range servers[:last] {
		a, err := x.askWithin(redirect(r, s), t, x.config.Timeout/time.Duration(len(servers)))
		if r.Context().Err() != nil || err == nil && !semantics.ServerError(a.StatusCode) {
			return a, err
		}
		x.failed.Put(s.Base, true, x.config.Now())
		if err == nil {
			a.Body.Close()
		}
	}
	return x.ask(redirect(r, servers[last]), t)
}

// servers lists a target's own and its rule's others, with those last that have lately failed.
func (x *Transport) servers(t *target.Target) []target.Target {
	servers := []target.Target{*t}
	for _, base := range t.Rule.Failover {
		if other := target.At(base + t.Rule.Rest); other.Base != t.Base || other.URI != t.URI {
			servers = append(servers, other)
		}
	}
	var good, bad []target.Target
	for _, s := range servers {
		if _, failed := x.failed.Since(s.Base, x.config.Now().Add(-avoidFor)); failed {
			bad = append(bad, s)
		} else {
			good = append(good, s)
		}
	}
	return slices.Concat(good, bad)
}

// askWithin bounds the wait for the header, so that a silent server leaves time for the others.
func (x *Transport) askWithin(r *http.Request, t *target.Target, limit time.Duration) (answer, error) {
	ctx, cancel := context.WithCancelCause(r.Context()) // it ends with the request's own
	timer := time.AfterFunc(limit, func() { cancel(errSilent) })
	a, err := x.ask(r.WithContext(ctx), t)
	inTime := timer.Stop()
	if !inTime && err == nil {
		a.Body.Close()
		return answer{}, errSilent
	}
	return a, err
}
