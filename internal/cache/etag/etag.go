// Package etag makes the entity tags that a node gives a body in place of its origin's. No origin
// knows them. Stores and peers hold them, so their forms never change.
package etag

import (
	"crypto/sha256"
	"fmt"
	"strconv"
	"strings"
)

const (
	immutable = `"immutable-`
	checked   = `"checked-`
)

// Immutable returns the tag of a body under an immutable rule. The facts must tell it from every other body.
func Immutable(size int64, facts ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", facts))
	return fmt.Sprintf(`%s%d-%x"`, immutable, size, sum[:12])
}

// ImmutableSize returns the size in a tag of Immutable, or in one of the older form `"immutable-SIZE"`.
func ImmutableSize(tag string) (int64, bool) {
	rest, ok := strings.CutPrefix(tag, immutable)
	if !ok {
		return 0, false
	}
	digits, _, _ := strings.Cut(strings.TrimSuffix(rest, `"`), "-")
	size, err := strconv.ParseInt(digits, 10, 64)
	return size, err == nil
}

// SizeOnly reports whether a tag has the older form, which all bodies of one size share.
func SizeOnly(tag string) bool {
	return strings.HasPrefix(tag, immutable) && strings.Count(tag, "-") == 1
}

// Checked returns the tag of a body that is checked against the digest in its URL.
func Checked(algorithm, hex string) string { return checked + algorithm + "-" + hex + `"` }

// IsChecked reports whether a tag is from Checked.
func IsChecked(tag string) bool { return strings.HasPrefix(tag, checked) }

// IsOwn reports whether a node has made a tag.
func IsOwn(tag string) bool { return strings.HasPrefix(tag, immutable) || IsChecked(tag) }
