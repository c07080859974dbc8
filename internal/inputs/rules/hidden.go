package rules

import (
	"fmt"
	"slices"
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
	var sets []originSet
	for _, e := range earlier {
		sets = append(sets, newOriginSet(e.origins...))
	}
	hider := func(p pattern) *Rule {
		for i, set := range sets {
			if set.includes(p, r.tunnel) {
				return earlier[i]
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
