// Package rules reads the operator's rules file, and says which rule applies to a URL
// and under which key the URL is stored. Cache nodes, the controller and the simulator
// all use it, so they agree on the keys. What a rule does to a fetch is in cache/origin.
//
// Start reading at Set and Find in rules.go. file.go and settings.go read and check a
// file, source.go reloads it when it changes, and losses.go says which stored objects
// a change discards. docs/operate/rules.md describes the file.
package rules

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"huecache/internal/address"
)

// hlsDirective starts the parameters by which a player asks for a later playlist, or for a
// part of one. They stay in the key unless a rule ignores them by this name.
const hlsDirective = "_HLS_"

// Rule is one checked rule. It never changes.
type Rule struct {
	Name string
	// Mark sums up the settings that bear on what is stored, and is empty if there are none.
	// Responses pass between nodes only under one mark, so none escapes the rule that shaped it.
	Mark string
	// StoreMark is the mark that responses are stored under, so that none outlives that rule.
	// It is the Mark from before any change of the lifetime; see Source.Remember.
	StoreMark string
	// Retimed is when the lifetime last changed, if it has.
	Retimed time.Time

	// Lifetime is zero for none. Unless Forced, it yields to the origin's.
	Lifetime                      time.Duration
	Forced                        bool
	Immutable, IgnoreETag         bool
	SharePrivate, ShareAuthorized bool
	// Failover holds bases, each perhaps with a path.
	Failover []string
	Proxy    *url.URL
	// IgnoreVary and RemoveFields hold the canonical names of fields.
	IgnoreVary, RemoveFields []string
	FetchOnHead              bool

	written      *written // with the hosts of its lists among the origins
	shape        string   // the Mark, but for the lifetime
	origins      []pattern
	spelledOut   []pattern // the origins that are not from a list
	checksDigest bool
	follow       []pattern
	path         *regexp.Regexp
	storeAs      string
	keep, ignore []string // keep is nil if it was not given
	tunnel       bool
}

// Set is a file's rules. A nil Set has none. It is safe for concurrent use.
type Set struct {
	rules  []*Rule
	byHost map[string][]entry // by a name or a wildcard, in the file's order
	files  []string
	packed []byte
	digest string

	anyHost          []*Rule
	registries       map[string]string // bases, by the name that images have
	heartbeat        bool
	warnings, losses []string
}

func newSet() *Set { return &Set{byHost: map[string][]entry{}, registries: map[string]string{}} }

// named returns a rule, or nil.
func (s *Set) named(name string) *Rule {
	for _, r := range s.all() {
		if r.Name == name {
			return r
		}
	}
	return nil
}

func (s *Set) all() []*Rule {
	if s == nil {
		return nil
	}
	return s.rules
}

// entry is one origin of a rule.
type entry struct {
	pattern
	rule  *Rule
	order [2]int // of the rule, and within it
}

// Match is a rule as it applies to one URL. In the zero value no rule does.
type Match struct {
	*Rule
	// Rest is the request's path and query, as written, after the path of the rule's origin.
	Rest string
}

// Len counts the rules.
func (s *Set) Len() int { return len(s.all()) }

// first returns the file's first entry for a host that passes a test.
func (s *Set) first(host string, fits func(entry) bool) (best entry, ok bool) {
	if s == nil || !isHost(host) {
		return best, false
	}
	for name, more := host, true; more; {
		if entries := s.byHost[host]; entries != nil && (host == name || !underPublicSuffix(name, host)) {
			if i := slices.IndexFunc(entries, fits); i >= 0 &&
				(!ok || slices.Compare(entries[i].order[:], best.order[:]) < 0) {
				best, ok = entries[i], true
			}
		}
		_, host, more = strings.Cut(strings.TrimPrefix(host, "*."), ".")
		host = "*." + host
	}
	return best, ok
}

// Find returns the first rule for a normalised base and a URI as the client wrote it.
func (s *Set) Find(base, uri string) Match {
	if s == nil || hasParentSegment(uri) {
		return Match{}
	}
	at := split(base)
	path, _, _ := strings.Cut(uri, "?")
	canonical, _ := address.Canonical(path) // a path has no error
	e, ok := s.first(at.host, func(e entry) bool {
		return !e.rule.tunnel && e.serves(at) && e.covers(path) &&
			(e.rule.path == nil || e.rule.path.MatchString(canonical))
	})
	if !ok {
		return Match{}
	}
	return Match{e.rule, uri[len(e.prefix):]}
}

// FindForAnyHost returns the first rule that serves a URI whatever host a client names.
func (s *Set) FindForAnyHost(uri string) Match {
	if s == nil || s.anyHost == nil || hasParentSegment(uri) {
		return Match{}
	}
	path, _, _ := strings.Cut(uri, "?")
	canonical, _ := address.Canonical(path) // a path has no error
	for _, r := range s.anyHost {
		if r.path.MatchString(canonical) {
			return Match{r, uri}
		}
	}
	return Match{}
}

// Registry returns the base of the registry that images have under a name, or "".
func (s *Set) Registry(name string) string {
	if s == nil {
		return ""
	}
	return s.registries[strings.ToLower(name)]
}

// NamesRegistries reports whether any rule gives a registry's name.
func (s *Set) NamesRegistries() bool { return s != nil && len(s.registries) > 0 }

// AnswersHeartbeat reports whether a rule has the node pass for a lancache.
func (s *Set) AnswersHeartbeat() bool { return s != nil && s.heartbeat }

// hasParentSegment reports whether a server might take a path for one outside the folder in which it starts.
func hasParentSegment(uri string) bool {
	path, _, _ := strings.Cut(uri, "?")
	path, err := url.PathUnescape(path)
	return err != nil || strings.Contains(path, "/..") || strings.Contains(path, `\..`)
}

// Bases lists the normalised bases of the rules' origins that a Host field may stand for, plain HTTP
// first. A port that no origin has is the cache's own.
func (s *Set) Bases(host string) (bases []string) {
	if s == nil {
		return nil
	}
	at := split("http://" + strings.ToLower(host))
	for _, port := range slices.Compact([]string{at.port, ""}) {
		for _, at.scheme = range []string{"http", "https"} {
			at.port = port
			if _, ok := s.first(at.host, func(e entry) bool { return !e.rule.tunnel && e.serves(at) }); ok {
				bases = append(bases, at.base())
			}
		}
	}
	return bases
}

// Origins lists the normalised bases that the rules fetch from and name without a wildcard.
func (s *Set) Origins() (bases []string) {
	if s == nil {
		return nil
	}
	for host, entries := range s.byHost {
		for _, e := range entries {
			if host[0] != '*' && !e.rule.tunnel {
				bases = append(bases, e.base())
			}
		}
	}
	slices.Sort(bases)
	return slices.Compact(bases)
}

// Stored returns the base and the URI, in the client's spelling, that a URL's responses are stored under.
func (m Match) Stored(base, uri string) (string, string) {
	if m.Rule == nil {
		return base, address.WithoutCMCD(uri)
	}
	if m.storeAs != "" {
		as := split(m.storeAs)
		base, uri = as.base(), as.prefix+m.Rest
	}
	return base, address.FilterQuery(uri, m.keeps)
}

// Merges reports whether the rule may store several URLs as one.
func (r *Rule) Merges() bool { return r.storeAs != "" || r.keep != nil || r.ignore != nil }

func (r *Rule) keeps(parameter string) bool {
	if strings.HasPrefix(parameter, hlsDirective) {
		return !slices.ContainsFunc(r.ignore, func(p string) bool {
			return strings.HasPrefix(p, hlsDirective) && glob(p, parameter)
		})
	}
	if r.keep != nil { // some servers ignore case, and a needless parameter costs only a hit
		return slices.ContainsFunc(r.keep, func(p string) bool {
			return glob(strings.ToLower(p), strings.ToLower(parameter))
		})
	}
	return parameter != address.CMCD &&
		!slices.ContainsFunc(r.ignore, func(p string) bool { return glob(p, parameter) })
}

func glob(pattern, name string) bool {
	start, open := strings.CutSuffix(pattern, "*")
	return name == pattern || open && strings.HasPrefix(name, start)
}

// Key returns the key of a canonical URL, and its rule or nil. A bare path has no rule.
func (s *Set) Key(canonical string) (string, *Rule) {
	if s == nil || strings.HasPrefix(canonical, "/") {
		return address.WithoutCMCD(canonical), nil
	}
	base := split(canonical).base()
	m := s.Find(base, canonical[len(base):])
	base, uri := m.Stored(base, canonical[len(base):])
	return base + uri, m.Rule
}

// KeyPrefix returns the start of the keys of the URLs that start with a canonical one. It
// reports false if the rules know nothing of the server.
func (s *Set) KeyPrefix(canonical string) (string, bool) {
	if key, rule := s.Key(canonical); rule != nil || s == nil {
		return key, rule != nil
	}
	at := split(canonical)
	if e, ok := s.first(at.host, func(e entry) bool {
		return e.rule.storeAs != "" && e.serves(at) && e.covers(at.prefix)
	}); ok {
		return e.rule.storeAs + at.prefix[len(e.prefix):], true
	}
	_, listed := s.first(at.host, func(e entry) bool { return e.serves(at) })
	return canonical, listed || s.Stores(canonical)
}

// Stores reports whether a canonical URL is on a server under whose name a rule stores.
func (s *Set) Stores(canonical string) bool {
	return s != nil && slices.ContainsFunc(s.rules, func(r *Rule) bool {
		return r.storeAs != "" && split(r.storeAs).base() == split(canonical).base()
	})
}

// Follows reports whether the rule follows a redirect to a URL.
func (r *Rule) Follows(u *url.URL) bool {
	canonical, err := address.Canonical(u.String())
	if err != nil || u.User != nil || !u.IsAbs() || hasParentSegment(u.EscapedPath()) {
		return false
	}
	at := split(canonical)
	return isHost(at.host) && slices.ContainsFunc(r.follow, func(p pattern) bool {
		return p.names(at.host) && p.serves(at) && p.covers(at.prefix)
	})
}

// Tunnel returns the rule that lets TLS through to a host, and the address to dial. An empty port asks for the rule's.
func (s *Set) Tunnel(host, port string) (*Rule, string) {
	host = strings.ToLower(host)
	if strings.Contains(host, ":") {
		host = "[" + host + "]"
	}
	e, ok := s.first(host, func(e entry) bool { return e.rule.tunnel && (port == "" || port == e.tlsPort()) })
	if !ok {
		return nil, ""
	}
	return e.rule, host + ":" + e.tlsPort()
}
