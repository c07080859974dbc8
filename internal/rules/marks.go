package rules

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"time"
)

// setMarks leaves the hosts out, so that a new mirror costs no stored byte.
func (r *Rule) setMarks() {
	r.Mark = r.mark(r.Lifetime, r.Forced)
	r.StoreMark = r.Mark
	r.shape = r.mark(min(r.Lifetime, time.Second), false)
}

func (r *Rule) mark(lifetime time.Duration, forced bool) string {
	text := r.markText(lifetime, forced)
	if text == new(Rule).markText(0, false) {
		return ""
	}
	sum := sha256.Sum256([]byte(text))
	return fmt.Sprintf("%x", sum[:8])
}

// markText is behind the marks that stores hold, so a later setting may add to it only where it is used.
func (r *Rule) markText(lifetime time.Duration, forced bool) string {
	text := fmt.Sprintf("%q %t %q %q %d %t %t %t %t %t %t", r.storeAs, r.keep != nil, r.keep, r.ignore, lifetime,
		forced, r.Immutable, r.IgnoreETag, r.SharePrivate, r.ShareAuthorized, r.follow != nil)
	if r.checksDigest || r.IgnoreVary != nil || r.RemoveFields != nil {
		text += fmt.Sprintf(" %t %q %q", r.checksDigest, r.IgnoreVary, r.RemoveFields)
	}
	return text
}

// Losses says, a sentence each, which stored objects a change of rules puts out of reach.
// bases are the origins that a node also serves without a rule.
func Losses(before, after *Set, bases []string) (losses []string) {
	for _, old := range before.all() {
		if loss := old.lossUnder(before, after); loss != "" {
			losses = append(losses, loss)
		}
	}
	for _, base := range bases {
		origin := []pattern{split(base)}
		for _, r := range after.all() {
			if r.shape != "" && r.sharesHosts(origin) && !r.succeeds(before, origin) {
				losses = append(losses, fmt.Sprintf("the rule %s is new for %s: "+
					"what is stored of its URLs there will be fetched anew", r.Name, base))
			}
		}
	}
	return losses
}

func (r *Rule) lossUnder(before, after *Set) string {
	if r.tunnel || len(r.origins) == 0 {
		return ""
	}
	for _, next := range after.all() {
		switch {
		case !next.sharesHosts(r.origins):
		case next.shape == r.shape && (next.Name == r.Name || next.takesPathsOf(r)):
			return ""
		case next.shape == r.shape:
		case next.Name == r.Name:
			return fmt.Sprintf("the rule %s stores differently: all that it has stored will be fetched anew", r.Name)
		case !next.succeeds(before, r.origins):
			return fmt.Sprintf("the rule %s now comes before %s: what that has stored of its URLs will be fetched anew",
				next.Name, r.Name)
		}
	}
	kept := slices.ContainsFunc(after.all(), func(next *Rule) bool { return next.shape == r.shape && next.storeAs != "" })
	if kept || r.shape == "" {
		return ""
	}
	return fmt.Sprintf("the rule %s is gone: all that it has stored is out of reach", r.Name)
}

func (r *Rule) sharesHosts(origins []pattern) bool {
	_, ok := overlap(r.origins, origins)
	return ok && !r.tunnel
}

// succeeds reports whether a rule was there for some origins before, under its name or with its settings.
func (r *Rule) succeeds(before *Set, origins []pattern) bool {
	return slices.ContainsFunc(before.all(), func(old *Rule) bool {
		same := old.Name == r.Name || old.shape == r.shape && old.written.Path == r.written.Path
		return same && old.sharesHosts(origins)
	})
}

// Losses is the result of the function Losses for the change that has brought the set to a Source
// without a store.
func (s *Set) Losses() []string {
	if s == nil {
		return nil
	}
	return s.losses
}
