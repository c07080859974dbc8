package serve

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"time"

	"huecache/internal/cache/semantics"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/uncached"
	"huecache/internal/units"
)

// outcome is what became of a key's last fetch. Without a reason, it was stored.
type outcome struct {
	status int
	reason uncached.Reason
	at     time.Time
}

// noteFetch records the outcome of the fetch that a request has led. Under a rule, it
// returns the parameters that say so in Cache-Status.
func noteFetch(r *request) (detail string) {
	f, now := r.fetch, r.handler.Now()
	last := outcome{status: f.Answer.Object.Status, at: now}
	switch {
	case f.Stored, f.Shared && f.Status == http.StatusNotModified:
	case f.Shared, f.Relayed:
		last.reason = uncached.NotAdmitted
	default:
		fields := maps.Clone(f.Answer.Object.Header)
		maps.Copy(fields, f.Answer.Own)
		last.reason = cmp.Or(semantics.WhyNotStorable(r.forwarded(), last.status, fields), uncached.UnprovenPart)
	}
	r.handler.outcomes.Put(r.target.Key, last, now)
	r.usage.notCached(last.reason)
	if last.reason == "" && f.Status == http.StatusOK && r.stored != nil && r.stored.Fresh.Left(now) <= 0 {
		r.usage.notCached(uncached.Expired)
	}
	if r.target.Rule.Rule == nil {
		return ""
	}
	detail = "; rule=" + r.target.Rule.Name
	if last.reason != "" {
		detail += "; detail=" + string(last.reason)
	}
	return detail
}

// Treatment tells how the node treats a URL, and what became of the last response for it.
func (h *Handler) Treatment(url string) (x nodeinfo.Treatment) {
	say := func(format string, args ...any) { x.Why = append(x.Why, fmt.Sprintf(format, args...)) }
	t, ok := h.Resolver.ForURL(url)
	if !ok {
		say("No origin and no rule of the node covers this URL, so it is served only if intercepted.")
		t.Key = url
	}
	x.StoredAs = t.URL
	if t.Rule.Rule != nil {
		x.Rule = t.Rule.Name
		say("The rule %s applies, and stores the response as %s.", x.Rule, t.Key)
	}
	now := h.Now()
	o, _ := h.findStored(&t, func() http.Header { return nil })
	last, known := h.outcomes.Since(t.Key, time.Time{})
	switch {
	case o != nil && o.Fresh.Left(now) > 0:
		say("The node has a copy, which is fresh for another %s.", units.Duration(o.Fresh.Left(now)))
	case o != nil:
		say("The node has a stale copy, and will revalidate it.")
	case !known:
		say("The node has no copy, and has not fetched the URL lately.")
	case last.reason == "":
		say("The last response (%d, %s ago) was stored. It is a variant for other fields, or has since gone.",
			last.status, units.Duration(now.Sub(last.at)))
	default:
		say("The last response (%d, %s ago) was not stored: %s.",
			last.status, units.Duration(now.Sub(last.at)), last.reason.Sentence())
	}
	return x
}
