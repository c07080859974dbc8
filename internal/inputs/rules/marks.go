package rules

import (
	"crypto/sha256"
	"fmt"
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
