package rules

import (
	"fmt"
	"slices"
)

// Losses says, a sentence each, which stored objects a change of rules puts out of reach. Where it
// cannot compare two paths, it takes them to differ. bases are the origins that a node also serves without a rule.
func Losses(before, after *Set, bases []string) (losses []string) {
	for i, old := range before.all() {
		if loss := old.lossUnder(after, before.rules[:i]); loss != "" {
			losses = append(losses, loss)
		}
	}
	for _, base := range bases {
		origin := []pattern{split(base)}
		for _, r := range after.all() {
			if r.shape != "" && r.sharesHosts(origin) && !r.succeeds(before.all(), origin) {
				losses = append(losses, fmt.Sprintf("the rule %s is new for %s: "+
					"what is stored of its URLs there will be fetched anew", r.Name, base))
			}
		}
	}
	return losses
}

// Losses is the result of the function Losses for the change that has brought the set to a Source
// without a store.
func (s *Set) Losses() []string {
	if s == nil {
		return nil
	}
	return s.losses
}

// lossUnder follows a rule's URLs through new rules. earlier are those that used to come before it.
func (r *Rule) lossUnder(after *Set, earlier []*Rule) string {
	if r.tunnel || len(r.origins) == 0 {
		return ""
	}
	narrowed := false
	for _, next := range after.all() {
		switch {
		case !next.sharesHosts(r.origins):
		case next.shape == r.shape && next.takesPathsOf(r):
			return ""
		case next.shape == r.shape:
			narrowed = narrowed || next.Name == r.Name
		case next.Name == r.Name:
			return fmt.Sprintf("the rule %s stores differently: all that it has stored will be fetched anew", r.Name)
		case !narrowed && !next.succeeds(earlier, r.origins):
			return fmt.Sprintf("the rule %s now takes URLs of %s: what is stored of those will be fetched anew",
				next.Name, r.Name)
		}
	}
	// Under store_as, other mirrors reach the same objects.
	mirrored := func(next *Rule) bool { return next.shape == r.shape && next.storeAs != "" }
	switch {
	case narrowed:
		return fmt.Sprintf("the rule %s has another path: any URL that it no longer matches is out of reach", r.Name)
	case r.shape == "" || slices.ContainsFunc(after.all(), mirrored):
		return ""
	}
	return fmt.Sprintf("the rule %s is gone: all that it has stored is out of reach", r.Name)
}

func (r *Rule) sharesHosts(origins []pattern) bool {
	_, ok := overlap(r.origins, origins)
	return ok && !r.tunnel
}

// succeeds reports whether one of some former rules, with a rule's name or settings, has had its URLs at some origins.
func (r *Rule) succeeds(former []*Rule, origins []pattern) bool {
	return slices.ContainsFunc(former, func(old *Rule) bool {
		return (old.Name == r.Name || old.shape == r.shape) && old.takesPathsOf(r) && old.sharesHosts(origins)
	})
}
