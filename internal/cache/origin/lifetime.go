package origin

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
	"huecache/internal/inputs/rules"
)

// policyField governs shared caches alone (RFC 9213), so clients still get the origin's Cache-Control.
const policyField = semantics.TargetedField

// A source ends a policy, and says where its lifetime is from.
type source string

const (
	fromOrigin   source = ""
	fromDefault  source = ", rule=default"
	fromForced   source = ", rule=forced"
	fromRedirect source = ", rule=redirect"
)

func isContent(status int) bool {
	return status == http.StatusOK || status == http.StatusPartialContent || status == http.StatusNotModified
}

func statesLifetime(h http.Header, d semantics.Directives) bool {
	return d.Has("max-age") || d.Has("s-maxage") || d.Has("no-cache") || h["Expires"] != nil
}

// dropSitePolicy removes what a site has written for its own CDN, which it can purge. A ban on
// sharing stays, or a rule's lifetime would make that response everyone's.
func dropSitePolicy(h http.Header) {
	if h[policyField] == nil {
		return
	}
	d := semantics.ResponseDirectives(http.Header{policyField: h[policyField]})
	if !d.Has("private") && !d.Has("no-store") {
		h.Del(policyField)
	}
}

// setLifetime gives a response the rule's lifetime, unless it is somebody's own.
func setLifetime(request http.Header, a answer, t *target.Target, now time.Time) {
	h, status, rule := a.Header, a.StatusCode, t.Rule.Rule
	content := isContent(status)
	if a.redirects != nil && (a.redirects.personal || !content) {
		h.Set("Cache-Control", "private")
		h.Del(policyField)
		return
	}
	// One mirror's gap, or one signature's refusal, says nothing of the others.
	if !content && rule.Merges() || t.Checked() && (!content || status == http.StatusPartialContent) {
		h.Set(policyField, "private")
		return
	}
	d := semantics.ResponseDirectives(h)
	withheld := d.Has("private") || d.Has("no-store")
	given := statesLifetime(h, d)
	if status == http.StatusNotModified && rule.Lifetime > 0 && (given || withheld) && h[policyField] == nil {
		h.Set(policyField, "") // or what the rule once wrote would outlast the origin's new word
	}
	if rule.Lifetime == 0 || !content ||
		!rule.SharePrivate && (withheld || h["Set-Cookie"] != nil && !d.Has("public")) {
		return
	}
	lifetime, from := rule.Lifetime, fromDefault
	switch {
	case a.redirects != nil:
		from = fromRedirect
	case rule.Forced:
		from = fromForced
	case given && !withheld && (!rule.ShareAuthorized || request["Authorization"] == nil):
		return
	case given:
		lifetime, from = semantics.NewFreshness(status, h, now, now, 0).Lifetime, fromOrigin
	case status == http.StatusNotModified && !withheld: // it keeps the stored lifetime, which may be the origin's
		return
	}
	if from != fromOrigin {
		restartAge(h, now)
	}
	h.Set(policyField, policy(lifetime, from, d, rule))
}

// policy returns the value of policyField for a response with the directives d.
func policy(lifetime time.Duration, from source, d semantics.Directives, rule *rules.Rule) string {
	text := fmt.Sprint("max-age=", int64(lifetime/time.Second))
	if rule.ShareAuthorized || d.Has("public") {
		text += ", public"
	}
	for _, name := range []string{"stale-while-revalidate", "stale-if-error"} {
		if limit, ok := d.Seconds(name); ok {
			text += fmt.Sprintf(", %s=%d", name, int64(limit/time.Second))
		}
	}
	if d.Has("must-revalidate") || d.Has("proxy-revalidate") || d.Has("no-cache") && from == fromOrigin {
		text += ", proxy-revalidate"
	}
	return text + string(from)
}

// restartAge makes a lifetime count from now, however long a CDN has held the response.
func restartAge(h http.Header, now time.Time) {
	h.Del("Age")
	// A later date must not make Last-Modified look like a strong validator.
	if h["Etag"] != nil || h["Last-Modified"] == nil || semantics.StrongValidator(h) != "" {
		h.Set("Date", now.UTC().Format(http.TimeFormat))
	}
}

func sourceOf(policy []string) source {
	for _, from := range [...]source{fromDefault, fromForced, fromRedirect} {
		if len(policy) == 1 && strings.HasSuffix(policy[0], string(from)) {
			return from
		}
	}
	return fromOrigin
}

// Retime returns the fields that a stored success has under its rule's present lifetime, or nil
// if those are the ones that it has. It was asked for at sent, and has a lifetime by its fields.
func Retime(stored http.Header, has time.Duration, sent time.Time, rule *rules.Rule) http.Header {
	if rule.Lifetime == 0 {
		return nil
	}
	was := sourceOf(stored[policyField])
	lifetime, from := rule.Lifetime, fromDefault
	if was == fromRedirect {
		from = fromRedirect
	} else if rule.Forced {
		from = fromForced
	}
	if was == fromOrigin {
		// An older release does not say where a policy is from. What may be the origin's lifetime is only shortened.
		hasPolicy := stored.Get(policyField) != ""
		shortened := lifetime < has && (rule.Forced || hasPolicy)
		if sent.After(rule.Retimed) || !shortened && (!rule.Forced || !hasPolicy) {
			return nil
		}
		if !rule.Forced {
			from = fromOrigin
		}
	}
	if lifetime == has && from == was {
		return nil
	}
	h := stored.Clone()
	d := semantics.ResponseDirectives(h)
	if was == fromForced && from == fromDefault {
		h.Del(policyField)
		if own := semantics.ResponseDirectives(h); statesLifetime(h, own) {
			lifetime, from, d = semantics.NewFreshness(http.StatusOK, h, sent, sent, 0).Lifetime, fromOrigin, own
		}
	}
	h.Set(policyField, policy(lifetime, from, d, rule))
	return h
}
