package rules

import (
	"strings"
	"testing"
)

func TestDigestsInURLs(t *testing.T) {
	s := mustLoad(t, `
- {name: own, origins: ["http://a.test"], path: '^/f/(?P<sha1>\w+)\.bin$', check_digest: true}
- {name: unchecked, origins: ["http://a.test"], path: ^/u/}
- {name: usual, origins: ["http://a.test"], check_digest: true}`)
	hex := func(digits int) string { return strings.Repeat("a", digits) }
	for uri, want := range map[string]BodyDigest{
		"/d/by-hash/SHA256/" + hex(64):                 {"sha256", hex(64)},
		"/d/by-hash/MD5Sum/" + hex(32):                 {"md5", hex(32)},
		"/d/by-hash/SHA512/" + hex(128) + "?a=b":       {"sha512", hex(128)},
		"/v2/x/blobs/sha256:" + hex(64):                {"sha256", hex(64)},
		"/v2/x/blobs/sha256%3a%61" + hex(63):           {"sha256", hex(64)},
		"/f/" + strings.ToUpper(hex(40)) + ".bin":      {"sha1", hex(40)},
		"/d/by-hash/SHA256/" + hex(62):                 {},
		"/d/by-hash/SHA256/" + hex(64) + "/index.html": {},
		"/pool/a.deb?/sha256:" + hex(64):               {},
		"/u/sha256:" + hex(64):                         {},
	} {
		if got, _ := s.Find("http://a.test", uri).BodyDigest(uri); got != want {
			t.Errorf("%s names %v, want %v", uri, got, want)
		}
	}
}
