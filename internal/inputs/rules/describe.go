package rules

import (
	"fmt"

	"huecache/internal/units"
)

// Describe says, a sentence each, what a rule stores and what it does not.
func (r *Rule) Describe() []string {
	if r.tunnel {
		return []string{"TLS to this server passes through a tunnel, so nothing is stored."}
	}
	lifetime := "A response is stored for as long as the origin's fields allow."
	if r.Forced {
		lifetime = fmt.Sprintf("A success is stored for %s, whatever lifetime it states.", units.Duration(r.Lifetime))
	} else if r.Lifetime > 0 {
		lifetime = fmt.Sprintf("A success is stored for %s, unless it states a lifetime.", units.Duration(r.Lifetime))
	}
	private, authorized := "One that says private or no-store is not stored.",
		"One to a request with Authorization is stored only if it says that it may be shared."
	if r.SharePrivate {
		private = "Even one that says private or no-store is stored, and served to every client."
	}
	if r.ShareAuthorized {
		authorized = "Even one to a request with Authorization is stored, and served to every client."
	}
	sentences := []string{lifetime, private, authorized}
	if r.checksDigest {
		sentences = append(sentences, "If the URL names a digest, a body with another is refused.")
	}
	return sentences
}
