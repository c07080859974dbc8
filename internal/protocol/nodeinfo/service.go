package nodeinfo

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

// Service says what a cache serves and to whom, as the controller's configuration has it. A cache's own
// --origin, --allow and --direct-zone each replace their part. It travels as JSON, so the names stay.
type Service struct {
	// Origins are written as for ParseOrigins.
	Origins []string `json:"origins,omitempty"`
	// Clients may send requests. Nil means PrivateNetworks.
	Clients PrefixSet `json:"clients,omitempty"`
	// Intercepted are the clients whose port-80 flows the switches may hand to this node.
	Intercepted PrefixSet `json:"intercepted,omitempty"`
	// Zone is the domain of content names.
	Zone string `json:"zone,omitempty"`
	// Drained says that the operator wants no new clients at this node.
	Drained bool `json:"drained,omitempty"`
}

// ErrDrained is why a node whose Service is Drained is not ready.
var ErrDrained = errors.New("drained by the controller's configuration")

// Loopback is the host itself, which may always be a client unless --allow says otherwise.
var Loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}

// PrivateNetworks are the loopback, private, shared and link-local networks.
var PrivateNetworks = slices.Concat(Loopback, []netip.Prefix{
	netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("172.16.0.0/12"),
	netip.MustParsePrefix("192.168.0.0/16"), netip.MustParsePrefix("100.64.0.0/10"),
	netip.MustParsePrefix("fc00::/7"), netip.MustParsePrefix("fe80::/10"),
})

// maxZone leaves room, in the 253 characters of a DNS name, for a content's label and its dot.
const maxZone = 253 - len("00000000000000000000-00000000.")

var domain = regexp.MustCompile(`^([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)+$`)

// IsDomain reports whether a name, in lower case and without a final dot, is well formed.
func IsDomain(name string) bool { return domain.MatchString(name + ".") }

// ParseZone reads a domain such as "c.example.net", and returns it in lower case and without a final dot.
func ParseZone(text string) (string, error) {
	name := strings.TrimSuffix(strings.ToLower(text), ".")
	if !IsDomain(name) || len(name) > maxZone {
		return "", fmt.Errorf("zone %q is not a domain name of at most %d letters, digits, hyphens and dots; "+
			"write it like c.example.net", text, maxZone)
	}
	return name, nil
}
