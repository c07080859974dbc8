package target

import (
	"net/http"

	"huecache/internal/inputs/rules"
	"huecache/internal/protocol/nodeinfo"
)

// OrUnlisted takes the result of ForRequest for a client's request. Where neither a rule nor an
// origin names the host, and the request may pass all the same, it returns an Unlisted target.
func (v *Resolver) OrUnlisted(r *http.Request, t Target, ok bool) (Target, bool) {
	if ok && (t.Rule.Rule != nil || r.URL.IsAbs()) {
		return t, true
	}
	uri := RequestURI(r)
	rule := v.Rules().FindForAnyHost(uri)
	// The default origin takes every other name, but not for such a rule's paths.
	if ok && (rule.Rule == nil || v.origins.Load().named(r.Host) != "") {
		return t, true
	}
	scheme, host := "http", r.Host
	if r.URL.IsAbs() {
		scheme, host = r.URL.Scheme, r.URL.Host
	}
	base, _, valid := splitURL(scheme + "://" + host)
	if !valid || scheme != "http" && scheme != "https" || !nodeinfo.IsHost(host) || uri[0] != '/' ||
		rule.Rule == nil && !v.config.PassUnlisted {
		return Target{}, false
	}
	t = newTarget(base, uri, rule, false)
	if rule.Rule == nil {
		return t.Passing(), true
	}
	t.Unlisted = true
	return t, true
}

// Passing returns the target under which an Unlisted one is relayed. Nothing is stored under its key.
func (t Target) Passing() Target {
	t = newTarget(t.Base, t.URI, rules.Match{}, false)
	t.Key += "#unlisted"
	t.Unlisted = true
	return t
}

// PassesUnlisted reports whether clients may reach hosts that nothing lists.
func (v *Resolver) PassesUnlisted() bool { return v.config.PassUnlisted }
