// Package target says what a request asks for: which server to fetch it from, and
// which key to store it under. It refuses whatever would make an open proxy.
// Start with Target in target.go, and then resolver.go, which finds one for a request.
package target

import (
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"huecache/internal/address"
	"huecache/internal/inputs/rules"
)

// Target is what a request asks for.
type Target struct {
	Base string // scheme://authority
	URI  string // the path and the query as the client wrote them, which is how the origin gets them
	URL  string // canonical, and as its rule stores it: the content's name comes from this
	Key  string // what it is stored and purged under
	// Spelling is "" unless the URI differs from its canonical form in a part that Key covers.
	// An origin may tell the two apart, so each spelling has responses of its own. So has each
	// mark of a rule, which therefore follows the URI here.
	Spelling string
	// Server is where an intercepted flow was going. It is dialled instead of the name in Base.
	Server netip.AddrPort
	Rule   rules.Match
	// Digest is what the body must hash to, if the rule has that checked.
	Digest rules.BodyDigest
	// Declared says that the base is a configured origin, for which the node acts. An intercepted one never is.
	Declared bool
	// Unlisted says that the client has chosen the host. Nothing that it sends is stored.
	Unlisted bool
}

// Checked reports whether the body is checked against a digest, and so is fetched only whole.
func (t Target) Checked() bool { return t.Digest.Hex != "" }

// FetchesOnHead reports whether a HEAD that misses has the object fetched.
func (t Target) FetchesOnHead() bool { return t.Rule.Rule != nil && t.Rule.FetchOnHead }

// Unverified reports whether the name is not known to belong to the server.
func (t Target) Unverified() bool { return strings.Contains(t.Key, "#") }

// newTarget takes a URI that starts with a slash.
func newTarget(base, uri string, rule rules.Match, ignoreQuery bool) Target {
	t := Target{Base: base, URI: uri, Rule: rule}
	t.Digest, _ = rule.BodyDigest(uri)
	base, uri = rule.Stored(base, uri)
	canonical, _ := address.Canonical(uri) // a path has no error
	t.URL = base + canonical
	t.Key = t.URL
	if ignoreQuery {
		t.Key, _, _ = strings.Cut(t.URL, "?")
		uri, _, _ = strings.Cut(uri, "?")
	}
	if t.Mark() != "" {
		t.Spelling = uri + " " + rule.StoreMark // no URI has a space
	} else if uri != t.Key[len(base):] {
		t.Spelling = uri
	}
	return t
}

// At returns what it takes to fetch an absolute URL. It has no key.
func At(url string) Target {
	base, uri, _ := splitURL(url)
	return Target{Base: base, URI: uri}
}

// Mark returns that of the target's rule, or "".
func (t Target) Mark() string {
	if t.Rule.Rule == nil {
		return ""
	}
	return t.Rule.Mark
}

// Terms is equal on two nodes if their rules treat the target alike. It is "" where no rule changes anything.
func (t Target) Terms() string {
	if t.Mark() == "" {
		return ""
	}
	return t.Mark() + "-" + address.HashKey(t.Key).String()
}

// SharesAuthorized reports whether a rule says that credentials do not make a response personal.
func (t Target) SharesAuthorized() bool { return t.Rule.Rule != nil && t.Rule.ShareAuthorized }

// Asked returns the canonical URL that the client has asked for, which a rule may store under another.
func (t Target) Asked() string {
	if t.Rule.Rule == nil {
		return t.URL
	}
	canonical, _ := address.Canonical(t.URI) // a path has no error
	return t.Base + canonical
}

// Upstream returns the URL to dial, and the Host to send. It keeps the URI's spelling,
// which url.Parse would not.
func (t Target) Upstream() (*url.URL, string) {
	u := &url.URL{}
	u.Scheme, u.Host, _ = strings.Cut(t.Base, "://")
	u.Opaque, u.RawQuery, u.ForceQuery = strings.Cut(t.URI, "?")
	if strings.HasPrefix(t.URI, "//") {
		// net/http sends such an Opaque as an absolute URL, which is the last resort.
		u.RawPath, u.Opaque = u.Opaque, ""
		u.Path, _ = url.PathUnescape(u.RawPath)
		if u.EscapedPath() != u.RawPath {
			u.Opaque = "//" + u.Host + u.RawPath
		}
	}
	if t.Server.IsValid() {
		u.Host = t.Server.String()
	}
	return u, t.Host()
}

// Local returns the path of a URL at the target's own origin, as a reference that leads
// a client back to whichever name it has used. It reports false for any other URL.
func (t Target) Local(reference string) (string, bool) {
	if strings.HasPrefix(reference, "//") {
		reference = t.Base[:strings.Index(t.Base, "//")] + reference
	}
	base, uri, ok := splitURL(reference)
	if strings.HasPrefix(uri, "//") || strings.HasPrefix(uri, `/\`) {
		uri = "/." + uri // or it would name a host
	}
	return uri, ok && base == t.Base
}

// Host returns the origin's own name.
func (t Target) Host() string { return authority(t.Base) }

func authority(base string) string {
	_, host, _ := strings.Cut(base, "://")
	return host
}

// splitURL returns an absolute URL's normalised base, and the rest as it is.
func splitURL(raw string) (base, uri string, ok bool) {
	scheme, rest, found := strings.Cut(raw, "://")
	end := strings.IndexAny(rest+"/", "/?#")
	base, err := address.Normalize(scheme + "://" + rest[:end])
	if !found || err != nil || strings.HasPrefix(raw, "/") {
		return "", "", false
	}
	return strings.TrimSuffix(base, "/"), "/" + strings.TrimPrefix(rest[end:], "/"), true
}

// RequestURI returns the path and the query, as the client spelled them unless
// a wrapping handler has changed r.URL.
func RequestURI(r *http.Request) string {
	uri := r.URL.RawPath
	if path, err := url.PathUnescape(uri); uri == "" || err != nil || path != r.URL.Path {
		uri = r.URL.EscapedPath()
	}
	if uri == "" {
		uri = "/"
	}
	if r.URL.RawQuery != "" || r.URL.ForceQuery {
		uri += "?" + r.URL.RawQuery
	}
	return uri
}
