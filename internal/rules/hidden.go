package rules

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Warnings names the rules that an earlier one hides, each with its file and line. They are no
// error, since an earlier release has taken such files.
func (s *Set) Warnings() []string {
	if s == nil {
		return nil
	}
	return s.warnings
}

func (s *Set) findHidden() (warnings []string) {
	for i, r := range s.rules {
		if problem := r.hiddenBy(s.rules[:i]); problem != "" {
			warnings = append(warnings, fmt.Sprintf("%s: %s", r.written.locate(), problem))
		}
	}
	return warnings
}

// hiddenBy says how earlier rules keep a rule from applying, or returns "". An exception for some
// hosts or paths is what the order is for, and a fallback is meant to yield.
func (r *Rule) hiddenBy(earlier []*Rule) string {
	const advice = "comes first; put it later, or give it fallback: true"
	earlier = slices.DeleteFunc(slices.Clone(earlier), func(e *Rule) bool {
		return e.tunnel != r.tunnel || !e.takesPathsOf(r)
	})
	hider := func(p pattern) *Rule {
		for _, e := range earlier {
			if slices.ContainsFunc(e.origins, func(o pattern) bool { return o.includes(p, r.tunnel) }) {
				return e
			}
		}
		return nil
	}
	if len(r.origins) > 0 && !slices.ContainsFunc(r.origins, func(p pattern) bool { return hider(p) == nil }) {
		first := hider(r.origins[0])
		// Presets overlap in the hosts that they only let through.
		if r.written.preset != "" && first.actsLike(r) {
			return ""
		}
		return fmt.Sprintf("the rule %s never applies, for %s %s", r.Name, first.Name, advice)
	}
	if r.written.Fallback {
		return ""
	}
	for _, p := range r.spelledOut {
		if e := hider(p); e != nil && !e.actsLike(r) {
			return fmt.Sprintf("the rule %s never applies to %s, for %s %s", r.Name, p.base()+p.prefix, e.Name, advice)
		}
	}
	// Nobody reads a list, so its hosts are no exception that somebody has meant.
	for _, e := range earlier {
		if p, ok := overlap(e.origins, r.spelledOut); ok && e.written.Lists != nil && e.Mark == "" && r.Mark != "" {
			return fmt.Sprintf("the rule %s never applies to %s, for %s %s", r.Name, p.base()+p.prefix, e.Name, advice)
		}
	}
	return ""
}

func (r *Rule) actsLike(other *Rule) bool {
	return r.Mark == other.Mark && r.written.Proxy == other.written.Proxy && slices.Equal(r.Failover, other.Failover)
}

// takesPathsOf reports whether a rule's path matches all that another's does. It knows the
// usual cases: no path, the same path, and a plain text that the other's starts with or contains.
func (r *Rule) takesPathsOf(other *Rule) bool {
	if r.path == nil || r.written.Path == other.written.Path {
		return true
	}
	text, anchored, plain := literalStart(r.written.Path)
	start, otherAnchored, _ := literalStart(other.written.Path)
	switch {
	case !plain:
		return false
	case text == "" || text == "/":
		return true
	case anchored:
		return otherAnchored && strings.HasPrefix(start, text)
	}
	return strings.Contains(start, text)
}

var anyRest = regexp.MustCompile(`(^|[^\\])\.\*\$?$`)

// literalStart returns the text that each match of an expression starts with, whether that is at the
// start of the path, and whether the expression asks for nothing else.
func literalStart(expression string) (text string, anchored, plain bool) {
	expression, anchored = strings.CutPrefix(anyRest.ReplaceAllString(expression, "$1"), "^")
	rest, err := regexp.Compile(expression)
	if err != nil {
		return "", false, false
	}
	text, plain = rest.LiteralPrefix()
	return text, anchored, plain
}

// includes reports whether every URL under another pattern is under p too, or every tunnel.
func (p pattern) includes(other pattern, tunnel bool) bool {
	if p.host != other.host && (!p.names(other.host) || rented(other.host, p.host)) {
		return false
	}
	if tunnel {
		return p.tlsPort() == other.tlsPort()
	}
	return p.serves(other) && p.covers(other.prefix+"/")
}

// overlap returns a pattern of some URLs that are under both lists, if there are any.
func overlap(some, others []pattern) (pattern, bool) {
	for _, a := range some {
		for _, b := range others {
			both := b
			if b.names(a.host) {
				both.host = a.host
			}
			if len(a.prefix) > len(b.prefix) {
				both.prefix = a.prefix
			}
			if a.includes(both, false) && b.includes(both, false) {
				return both, true
			}
		}
	}
	return pattern{}, false
}
