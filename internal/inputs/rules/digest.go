package rules

import (
	"crypto/md5"  //nolint:gosec // it finds a mirror's mistakes, where a URL names nothing better
	"crypto/sha1" //nolint:gosec // likewise
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"hash"
	"regexp"
	"strings"

	"huecache/internal/address"
)

var hashes = map[string]func() hash.Hash{"md5": md5.New, "sha1": sha1.New, "sha256": sha256.New, "sha512": sha512.New}

// usualDigest matches the ends of apt's by-hash/SHA256/HEX and of a registry's sha256:HEX.
var usualDigest = regexp.MustCompile(`(?i)/(md5|sha1|sha256|sha512)(?:(?:sum)?/|:|%3A)([0-9a-f]+)$`)

// BodyDigest is what a URL says that its body hashes to. In the zero value it says nothing.
type BodyDigest struct {
	// Algorithm is md5, sha1, sha256 or sha512, and Hex is in lower case.
	Algorithm, Hex string
}

// NewHash returns a hash of the digest's algorithm.
func (d BodyDigest) NewHash() hash.Hash { return hashes[d.Algorithm]() }

// BodyDigest returns the digest that the rule has checked for a URI, if any. A group in the
// rule's path that is named after an algorithm comes before the usual forms.
func (m Match) BodyDigest(uri string) (BodyDigest, bool) {
	if m.Rule == nil || !m.checksDigest {
		return BodyDigest{}, false
	}
	path, _, _ := strings.Cut(uri, "?")
	path, _ = address.Canonical(path) // a path has no error
	if m.path != nil {
		for i, text := range m.path.FindStringSubmatch(path) {
			if d, ok := newBodyDigest(m.path.SubexpNames()[i], text); ok {
				return d, true
			}
		}
	}
	if groups := usualDigest.FindStringSubmatch(path); groups != nil {
		return newBodyDigest(groups[1], groups[2])
	}
	return BodyDigest{}, false
}

func newBodyDigest(algorithm, text string) (BodyDigest, bool) {
	d := BodyDigest{strings.ToLower(algorithm), strings.ToLower(text)}
	sum, err := hex.DecodeString(d.Hex)
	if err != nil || hashes[d.Algorithm] == nil || len(sum) != d.NewHash().Size() {
		return BodyDigest{}, false
	}
	return d, true
}
