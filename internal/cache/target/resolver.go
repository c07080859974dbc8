package target

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/recent"
	"huecache/internal/rules"
)

// Origin is a server that the node may fetch from.
type Origin struct {
	// Host is the name under which clients ask for it, besides its own; *.example stands
	// for every name below example. The first origin without one takes every other name.
	Host string
	// URL is a scheme and an authority, such as https://origin.example:8443.
	URL string
}

// ParseOrigins reads origins of the form URL or HOST=URL.
func ParseOrigins(texts ...string) ([]Origin, error) {
	var origins []Origin
	for _, text := range texts {
		o := Origin{URL: text}
		if host, rest, ok := strings.Cut(text, "="); ok && !strings.Contains(host, "/") {
			o = Origin{Host: host, URL: rest}
		}
		if _, err := o.base(); err != nil {
			return nil, err
		}
		origins = append(origins, o)
	}
	return origins, nil
}

var hostName = regexp.MustCompile(`^([\w-]+(\.[\w-]+)*\.?|\[[0-9A-Fa-f:.]+\])(:\d+)?$`)

func (o Origin) base() (string, error) {
	u, err := url.Parse(o.URL)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return "", fmt.Errorf("origin %q is not an http or https URL; write it like https://origin.example", o.URL)
	}
	if u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return "", fmt.Errorf("origin %q has more than a scheme, a host and a port; write it as %s://%s", u.Redacted(),
			u.Scheme, u.Host)
	}
	if name := strings.TrimPrefix(o.Host, "*."); o.Host != "" && !hostName.MatchString(name) {
		return "", fmt.Errorf("%q is not a host name; write the origin like video.example=%s or *.video.example=%[2]s",
			o.Host, o.URL)
	}
	base, err := address.Normalize(u.Scheme + "://" + u.Host)
	return strings.TrimSuffix(base, "/"), err
}

// Config describes a Resolver.
type Config struct {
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
	config    Config
	bases     map[string]bool
	byHost    map[string]string
	fallback  string
	wildcards bool
	verified  recent.Map[bool] // whether a name resolves to a server
}

// NewResolver checks the origins.
func NewResolver(config Config) (*Resolver, error) {
	v := &Resolver{config: config, bases: map[string]bool{}, byHost: map[string]string{}}
	given := map[string]string{}
	for _, o := range config.Origins {
		base, err := o.base()
		if err != nil {
			return nil, err
		}
		v.bases[base] = true
		if host := authority(base); v.byHost[host] == "" {
			v.byHost[host] = base
		}
		if host := strings.ToLower(o.Host); host != "" {
			if other := given[host]; other != "" && other != base {
				return nil, fmt.Errorf("the name %s has two origins, %s and %s; give it one", host, other, base)
			}
			given[host], v.byHost[host] = base, base
			v.wildcards = v.wildcards || host[0] == '*'
		} else if v.fallback == "" {
			v.fallback = base
		}
	}
	return v, nil
}

// named returns the origin with this name, with or without the port, or "". The longest match wins.
func (v *Resolver) named(host string) string {
	for host = strings.ToLower(host); ; {
		base := v.byHost[host]
		if colon := strings.LastIndexByte(host, ':'); base == "" && colon > strings.LastIndexByte(host, ']') {
			base = v.byHost[host[:colon]]
		}
		_, parent, more := strings.Cut(strings.TrimPrefix(host, "*."), ".")
		if base != "" || !more || !v.wildcards {
			return base
		}
		host = "*." + parent
	}
}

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
	t.Declared = v.bases[base]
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
	return v.derive(v.fallback, uri)
}

// forName also reports whether an origin or a rule has the name.
func (v *Resolver) forName(host, uri string) (t Target, ok, known bool) {
	if base := v.named(host); base != "" {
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
	base = v.named(host)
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
func (v *Resolver) Bases() []string { return slices.Sorted(maps.Keys(v.bases)) }

// Rules returns the current rules, which may be nil.
func (v *Resolver) Rules() *rules.Set { return v.config.Rules.Current() }

// PurgeKey returns the key, or the prefix of keys, that a URL stands for. The URL is an origin's,
// a client's, a bare path of the default origin or, on a node that intercepts, any http URL.
func (v *Resolver) PurgeKey(url string, prefix, intercepts bool) (string, error) {
	t, ok := v.ForURL(url)
	if strings.HasPrefix(url, "/") {
		t, ok = v.derive(v.fallback, url)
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
