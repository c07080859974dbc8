package origin

import (
	"net/http"
	"slices"
	"strings"

	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
	"huecache/internal/inputs/rules"
)

// prepare returns a request as its rule has it sent.
func prepare(r *http.Request, t *target.Target) *http.Request {
	// A digest is that of the bytes themselves. And one copy for every coding must be in none.
	identity := t.Checked() || slices.Contains(t.Rule.IgnoreVary, "Accept-Encoding")
	if !identity && !t.Rule.Immutable {
		return r
	}
	r = r.Clone(r.Context())
	dropOwnTags(r.Header)
	if identity {
		r.Header.Set("Accept-Encoding", "identity")
	}
	return r
}

// removeFields applies remove_fields and ignore_vary to a response.
func removeFields(h http.Header, rule *rules.Rule) {
	for _, name := range rule.RemoveFields {
		delete(h, name)
	}
	if rule.IgnoreVary == nil {
		return
	}
	kept := slices.DeleteFunc(slices.Collect(semantics.Members(h["Vary"])), func(name string) bool {
		return slices.Contains(rule.IgnoreVary, http.CanonicalHeaderKey(name))
	})
	h.Del("Vary")
	if len(kept) > 0 {
		h.Set("Vary", strings.Join(kept, ", "))
	}
}
