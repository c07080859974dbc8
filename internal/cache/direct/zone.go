// Package direct lets a client connect to a content's address itself, so that
// the switch picks the cache and no proxy is in the path. A content has a DNS
// name that spells its address, and an entry point sends clients to that name.
//
// Start with handler.go, which answers those clients. dns.go is the name server.
package direct

import (
	"crypto/sha256"
	"encoding/hex"
	"net/netip"
	"strings"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
)

const (
	siteBytes = len(address.Site{})
	// addressDigits spell the 80 bits after the site prefix.
	addressDigits = 2 * (16 - siteBytes)
	originDigits  = 8
)

// Zone is the domain, in lower case and without a final dot, whose names are
// contents. A name is one label deep, so a wildcard certificate covers it.
type Zone string

// ParseZone reads a domain such as "c.example.net".
func ParseZone(text string) (Zone, error) {
	name, err := nodeinfo.ParseZone(text)
	return Zone(name), err
}

func canonical(name string) string { return strings.TrimSuffix(strings.ToLower(name), ".") }

// Name returns the name of a content address. The origin is a normalised scheme
// and authority, such as https://origin.example, or empty for a cache's default.
func (z Zone) Name(content netip.Addr, origin string) string {
	bytes := content.As16()
	label := hex.EncodeToString(bytes[siteBytes:])
	if origin != "" {
		label += "-" + originTag(origin)
	}
	return label + "." + string(z)
}

// OriginOf returns the scheme and authority of a normalised URL.
func OriginOf(url string) string {
	scheme, rest, _ := strings.Cut(url, "://")
	authority, _, _ := strings.Cut(rest, "/")
	return scheme + "://" + authority
}

func originTag(origin string) string {
	sum := sha256.Sum256([]byte(origin))
	return hex.EncodeToString(sum[:originDigits/2])
}

// split is the inverse of Name, as far as that goes: the origin stays a tag.
func (z Zone) split(name string, site address.Site) (content netip.Addr, tag string, ok bool) {
	label, inZone := strings.CutSuffix(canonical(name), "."+string(z))
	digits, tag, tagged := strings.Cut(label, "-")
	if !inZone || len(digits) != addressDigits || tagged && len(tag) != originDigits {
		return content, "", false
	}
	tail, err := hex.DecodeString(digits + tag)
	if err != nil {
		return content, "", false
	}
	content = netip.AddrFrom16([16]byte(append(site[:], tail...)))
	// Lower hashes name hosts, which the zone does not publish.
	c, _ := site.Split(content)
	return content, tag, c.Hash >= address.MinHash
}
