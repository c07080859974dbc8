package target

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/recent"
	"huecache/internal/inputs/rules"
)

// Config describes a Resolver.
type Config struct {
	// Origins are those that it starts with; see SetOrigins.
	Origins []Origin
	// Rules, if set, add origins and change keys.
	Rules *rules.Source
	// IgnoreQuery gives all queries of a path one key.
	IgnoreQuery bool
	// PassUnlisted lets clients reach the hosts that nothing lists; see OrUnlisted.
	PassUnlisted bool
	// Colored, if set, reports whether the network's plan has colors. Only then is a
	// color tag in a query the network's, and not the origin's.
	Colored func() bool
	// Resolve checks the Host of intercepted requests, and Now dates its answers.
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	Now     func() time.Time
}

// Resolver finds targets. It is safe for concurrent use.
type Resolver struct {
	config   Config
	origins  atomic.Pointer[originTable]
	verified recent.Map[bool] // whether a name resolves to a server
}

// NewResolver checks the origins.
func NewResolver(config Config) (*Resolver, error) {
	v := &Resolver{config: config}
	return v, v.SetOrigins(config.Origins)
}

// SetOrigins replaces the origins. On an error nothing changes.
func (v *Resolver) SetOrigins(origins []Origin) error {
	table, err := newOriginTable(origins)
	if err != nil {
		return err
	}
	v.origins.Store(table)
	return nil
}

// Origins returns those in force. The caller must not change them.
func (v *Resolver) Origins() []Origin { return v.origins.Load().list }

// derive makes the URL and the key of every target of a configured origin, or of a rule.
func (v *Resolver) derive(base, uri string) (t Target, ok bool) {
	if base == "" || !strings.HasPrefix(uri, "/") {
		return t, false
	}
	if strings.Contains(uri, "tag=") && v.config.Colored != nil && v.config.Colored() {
		uri = address.WithoutTag(uri)
	}
	rule := v.config.Rules.Current().Find(base, uri)
	t = newTarget(base, uri, rule, v.config.IgnoreQuery)
	t.Declared = v.origins.Load().bases[base]
	return t, rule.Rule != nil || t.Declared
}

// ForHost resolves a request in origin form.
func (v *Resolver) ForHost(host, uri string) (Target, bool) {
	if registry := registryIn(uri); registry != "" {
		// Another registry must get neither the request nor its credentials.
		if t, ok := v.forRegistry(registry, uri); ok || v.Rules().NamesRegistries() {
			return t, ok
		}
	}
	if t, ok, known := v.forName(host, uri); known { // the default origin must not answer for a rule's host
		return t, ok
	}
	return v.derive(v.origins.Load().fallback, uri)
}

// forName also reports whether an origin or a rule has the name.
func (v *Resolver) forName(host, uri string) (t Target, ok, known bool) {
	if base := v.origins.Load().named(host); base != "" {
		t, ok = v.derive(base, uri)
		return t, ok, true
	}
	bases := v.Rules().Bases(host)
	for _, base := range bases {
		if t, ok := v.derive(base, uri); ok {
			return t, true, true
		}
	}
	return Target{}, false, bases != nil
}

// ForURL resolves an absolute URL, which never falls back to another origin.
func (v *Resolver) ForURL(raw string) (Target, bool) {
	base, uri, ok := splitURL(raw)
	if !ok {
		return Target{}, false
	}
	if t, ok := v.derive(base, uri); ok {
		return t, true
	}
	host := authority(base)
	base = v.origins.Load().named(host)
	if strings.HasSuffix(base, "://"+host) || strings.HasPrefix(host, authority(base)+":") {
		// An origin's own name under another scheme or port is another server.
		return Target{}, false
	}
	return v.derive(base, uri)
}

// ForRequest resolves a client's request.
func (v *Resolver) ForRequest(r *http.Request) (Target, bool) {
	if r.URL.IsAbs() {
		return v.ForURL(r.URL.Scheme + "://" + r.URL.Host + RequestURI(r))
	}
	return v.ForHost(r.Host, RequestURI(r))
}

// ForBase resolves a peer's request, which names the origin.
func (v *Resolver) ForBase(base, uri string) (Target, bool) { return v.derive(base, uri) }

// Bases lists those of the configured origins.
func (v *Resolver) Bases() []string { return slices.Sorted(maps.Keys(v.origins.Load().bases)) }

// Rules returns the current rules, which may be nil.
func (v *Resolver) Rules() *rules.Set { return v.config.Rules.Current() }

// PurgeKey returns the key, or the prefix of keys, that a URL stands for. The URL is an origin's,
// a client's, a bare path of the default origin or, on a node that intercepts, any http URL.
func (v *Resolver) PurgeKey(url string, prefix, intercepts bool) (string, error) {
	t, ok := v.ForURL(url)
	if strings.HasPrefix(url, "/") {
		t, ok = v.derive(v.origins.Load().fallback, url)
	}
	canonical, err := address.Canonical(url)
	if ok {
		canonical, err = t.Asked(), nil
	}
	switch start, ruled := v.Rules().KeyPrefix(canonical); {
	case err != nil:
	case prefix && ruled:
		return start, nil
	case ok && prefix:
		return t.URL, nil
	case ok:
		return t.Key, nil
	case v.Rules().Stores(canonical), strings.HasPrefix(canonical, "http://") && intercepts:
		return address.WithoutCMCD(canonical), nil
	}
	return "", fmt.Errorf("%q is not a URL of one of this cache's origins", url)
}
