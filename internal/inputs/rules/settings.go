package rules

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
)

var ruleName = regexp.MustCompile(`^[A-Za-z][\w.-]{0,63}$`)

// add checks a rule, and puts it after the others. Its lists are relative to dir.
func (s *Set) add(w *written, dir string) *mistake {
	r := &Rule{
		Name: w.Name, Immutable: w.Immutable, IgnoreETag: w.IgnoreETag, FetchOnHead: w.FetchOnHead,
		checksDigest: w.CheckDigest, tunnel: w.Tunnel, written: w,
	}
	m := cmp.Or(s.checkName(w.Name), s.addOrigins(r, w, dir),
		r.readKey(*w), r.readStorage(*w), r.readRoute(*w), r.readFields(*w), s.readClients(r, *w))
	if m != nil {
		return m
	}
	r.setMarks()
	seesRequests := r.Mark != "" || w.Path != "" || w.Failover != nil ||
		w.FetchOnHead || w.Heartbeat || w.Registry != ""
	if w.Tunnel && seesRequests {
		return at(errors.New("a tunnel shows no requests, so it takes only origins, lists and proxy"), "tunnel")
	}
	s.rules = append(s.rules, r)
	return nil
}

func (s *Set) checkName(name string) *mistake {
	if s.named(name) != nil {
		return at(fmt.Errorf("give the rule a name of its own: there is another %s", name), "name")
	}
	if !ruleName.MatchString(name) {
		return at(errors.New("give the rule a name of its own: "+
			"an ASCII letter, then up to 63 such, digits and hyphens"), "name")
	}
	return nil
}

// addOrigins leaves w with all of them, its lists' too, in one spelling and order.
func (s *Set) addOrigins(r *Rule, w *written, dir string) *mistake {
	var all []pattern
	for i, text := range w.Origins {
		p, err := parsePattern(text)
		if err == nil && w.Tunnel && p.prefix != "" {
			err = errors.New("a tunnel reaches the whole host; leave the path out")
		}
		if err != nil {
			return at(err, "origins", i)
		}
		all = append(all, p)
	}
	r.spelledOut = slices.Clone(all)
	for i, name := range w.Lists {
		listed, err := s.readList(dir, name)
		if err != nil {
			return at(err, "lists", i)
		}
		all = append(all, listed...)
	}
	if len(w.Origins)+len(w.Lists) == 0 {
		return at(errors.New("say where the rule applies, with origins or lists"), "origins")
	}
	// Of one rule's origins, that with the longest path counts.
	slices.SortFunc(all, func(a, b pattern) int {
		return cmp.Or(len(b.prefix)-len(a.prefix), strings.Compare(a.base()+a.prefix, b.base()+b.prefix))
	})
	w.Origins, r.origins = nil, slices.Compact(all)
	for i, p := range r.origins {
		w.Origins = append(w.Origins, p.base()+p.prefix)
		s.byHost[p.host] = append(s.byHost[p.host], entry{p, r, [2]int{len(s.rules), i}})
	}
	return nil
}

func (r *Rule) readKey(w written) *mistake {
	var err error
	if w.Path != "" {
		r.path, err = regexp.Compile(w.Path)
		if err != nil {
			return at(err, "path")
		}
	}
	if w.StoreAs != "" {
		r.storeAs, err = parseBase(w.StoreAs)
		if err != nil {
			return at(err, "store_as")
		}
	}
	if w.KeepQuery != nil && w.IgnoreQuery != nil {
		return at(errors.New("keep_query and ignore_query exclude each other; give one"), "ignore_query")
	}
	r.keep, r.ignore = slices.Clone(w.KeepQuery), slices.Clone(w.IgnoreQuery)
	for field, names := range map[string][]string{"keep_query": r.keep, "ignore_query": r.ignore} {
		for i, name := range names {
			if name == "" || strings.ContainsAny(strings.TrimSuffix(name, "*"), "*&=") {
				return at(fmt.Errorf("%q is no parameter's name; write it like token or utm_*", name), field, i)
			}
		}
		slices.Sort(names) // their order must not change the mark
	}
	return nil
}

func (r *Rule) readStorage(w written) *mistake {
	text, field := w.Lifetime, "lifetime"
	r.Forced = w.ForceLifetime != ""
	if r.Forced {
		text, field = w.ForceLifetime, "force_lifetime"
		if w.Lifetime != "" {
			return at(errors.New("lifetime and force_lifetime exclude each other; give one"), field)
		}
	}
	if text != "" {
		var err error
		r.Lifetime, err = parseLifetime(text)
		if err != nil || r.Lifetime < time.Second {
			return at(fmt.Errorf("%q is no lifetime of a second or more; write it like 2s, 10m or 30d", text), field)
		}
		r.Lifetime = r.Lifetime.Truncate(time.Second)
	}
	for i, what := range w.Share {
		if what != "private" && what != "authorized" {
			return at(fmt.Errorf("a rule can share private and authorized responses, but not %q", what), "share", i)
		}
	}
	r.SharePrivate, r.ShareAuthorized = slices.Contains(w.Share, "private"), slices.Contains(w.Share, "authorized")
	switch {
	case text == "" && len(w.Share) > 0:
		return at(errors.New("say for how long, with lifetime or force_lifetime"), "share")
	case text == "" && len(w.Follow) > 0:
		return at(errors.New("say for how long the result stands for the first URL, with lifetime"), "follow")
	}
	return nil
}

// parseLifetime reads Go's durations, and whole days.
func parseLifetime(text string) (time.Duration, error) {
	if number, ok := strings.CutSuffix(text, "d"); ok {
		days, err := strconv.ParseUint(number, 10, 16)
		return time.Duration(days) * 24 * time.Hour, err
	}
	return time.ParseDuration(text)
}

func (r *Rule) readRoute(w written) *mistake {
	for i, text := range w.Follow {
		p, err := parsePattern(text)
		if err != nil {
			return at(err, "follow", i)
		}
		r.follow = append(r.follow, p)
	}
	for i, text := range w.Failover {
		base, err := parseBase(text)
		if err != nil {
			return at(err, "failover", i)
		}
		r.Failover = append(r.Failover, base)
	}
	if w.Proxy != "" {
		u, err := url.Parse(w.Proxy)
		if err != nil || u.Scheme != "http" || u.Hostname() == "" || u.Port() == "" || strings.Trim(u.Path, "/") != "" {
			return at(errors.New("write the proxy like http://proxy.example.com:3128"), "proxy")
		}
		r.Proxy = u
	}
	return nil
}

// keptFields decide who may have a response, or what its bytes mean.
var keptFields = []string{
	"Cache-Control", "Cdn-Cache-Control", "Connection", "Content-Encoding", "Content-Length", "Content-Range",
	"Set-Cookie", "Transfer-Encoding", "Vary",
}

// readFields follows readStorage.
func (r *Rule) readFields(w written) *mistake {
	var m *mistake
	r.IgnoreVary, m = fieldNames(w.IgnoreVary, "ignore_vary")
	if m != nil {
		return m
	}
	if slices.Contains(r.IgnoreVary, "Cookie") && !r.SharePrivate {
		return at(errors.New("this gives one client's response to all; if that is meant, add share: [private]"),
			"ignore_vary")
	}
	if slices.Contains(r.IgnoreVary, "Authorization") && !r.ShareAuthorized {
		return at(errors.New("this gives one client's response to all; if that is meant, add share: [authorized]"),
			"ignore_vary")
	}
	r.RemoveFields, m = fieldNames(w.RemoveFields, "remove_fields")
	if m != nil {
		return m
	}
	for _, name := range r.RemoveFields {
		if slices.Contains(keptFields, name) {
			return at(fmt.Errorf("a cache needs %s, so no rule can remove it", name), "remove_fields")
		}
	}
	return nil
}

// fieldNames returns the names of a setting in one spelling and order.
func fieldNames(texts []string, setting string) (names []string, _ *mistake) {
	for i, text := range texts {
		if !httpguts.ValidHeaderFieldName(text) || strings.Contains(text, "*") {
			return nil, at(fmt.Errorf("%q is no field's name; write it like User-Agent", text), setting, i)
		}
		names = append(names, http.CanonicalHeaderKey(text))
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// readClients reads the settings by which a request reaches a rule without naming one of its hosts.
func (s *Set) readClients(r *Rule, w written) *mistake {
	s.heartbeat = s.heartbeat || w.Heartbeat
	if w.AnyHost {
		if w.Path == "" {
			return at(errors.New("say which requests are meant, with path"), "any_host")
		}
		s.anyHost = append(s.anyHost, r)
	}
	if w.Registry == "" {
		return nil
	}
	name := strings.ToLower(w.Registry)
	if p := split("http://" + name); !isHost(p.host) || p.prefix != "" {
		return at(fmt.Errorf("%q is no registry's name; write it like registry.example.com", name), "registry")
	}
	if len(r.origins) != 1 || r.origins[0].host[0] == '*' {
		return at(errors.New("give a registry one origin, and no wildcard"), "registry")
	}
	base := r.origins[0].base()
	if other := s.registries[name]; other != "" && other != base {
		return at(fmt.Errorf("another rule has the registry %s at %s", name, other), "registry")
	}
	s.registries[name] = base
	return nil
}
