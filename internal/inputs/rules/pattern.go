package rules

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/net/publicsuffix"

	"huecache/internal/address"
)

// pattern is the parts of a canonical URL. In a rule, the host may start with "*.", and
// the prefix is a folder without its last slash.
type pattern struct{ scheme, host, port, prefix string }

// split takes a canonical URL, or a base.
func split(canonical string) (p pattern) {
	p.scheme, p.host, _ = strings.Cut(canonical, "://")
	if slash := strings.IndexByte(p.host, '/'); slash >= 0 {
		p.host, p.prefix = p.host[:slash], p.host[slash:]
	}
	if colon := strings.LastIndexByte(p.host, ':'); colon > strings.LastIndexByte(p.host, ']') {
		p.host, p.port = p.host[:colon], p.host[colon+1:]
	}
	return p
}

func (p pattern) base() string {
	if p.port == "" {
		return p.scheme + "://" + p.host
	}
	return p.scheme + "://" + p.host + ":" + p.port
}

func (p pattern) names(host string) bool {
	parent, isWildcard := strings.CutPrefix(p.host, "*")
	return host == p.host || isWildcard && strings.HasSuffix(host, parent)
}

func (p pattern) serves(at pattern) bool { return p.scheme == at.scheme && p.port == at.port }

func (p pattern) covers(path string) bool {
	rest, ok := strings.CutPrefix(path, p.prefix)
	return ok && strings.HasPrefix(rest, "/")
}

// tlsPort is an https origin's own port, and the usual one for the host of an http origin.
func (p pattern) tlsPort() string {
	if p.scheme == "https" && p.port != "" {
		return p.port
	}
	return "443"
}

// isHost takes a lower-case name or an address. Nothing else may meet a wildcard, or "a@b.example" would.
func isHost(host string) bool {
	if literal, ok := strings.CutPrefix(host, "["); ok {
		a, err := netip.ParseAddr(strings.TrimSuffix(literal, "]"))
		return err == nil && a.Zone() == ""
	}
	return host != "" && host[0] != '.' && !strings.Contains(host, "..") && !strings.ContainsFunc(host, foreign)
}

func foreign(r rune) bool {
	return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '.' && r != '-' && r != '_'
}

// underPublicSuffix reports whether a host is in a part of a wildcard's domain where anyone can have a
// name, as x.s3.amazonaws.com is in *.amazonaws.com.
func underPublicSuffix(host, wildcard string) bool {
	suffix, _ := publicsuffix.PublicSuffix(strings.TrimSuffix(host, "."))
	return len(suffix) >= len(strings.Trim(wildcard, "*."))
}

func parsePattern(text string) (pattern, error) {
	u, err := url.Parse(text)
	if err == nil && u.User != nil {
		return pattern{}, fmt.Errorf("%s has a user's name; leave it out", u.Redacted())
	}
	canonical, err := address.Canonical(text)
	p := split(canonical)
	name, isWildcard := strings.CutPrefix(p.host, "*.")
	if err != nil || p.scheme != "http" && p.scheme != "https" || !isHost(name) || strings.ContainsAny(text, "?#") ||
		strings.Contains(p.prefix, "*") {
		return p, fmt.Errorf("%q is no origin; write it like http://cdn.example.com, https://*.example.com "+
			"or http://mirror.example.com:8080/pub", text)
	}
	if port, err := strconv.ParseUint(p.port, 10, 16); p.port != "" && (err != nil || port == 0) {
		return p, fmt.Errorf("%q needs a port from 1 to 65535", text)
	}
	name = strings.TrimSuffix(name, ".")
	suffix, _ := publicsuffix.PublicSuffix(name)
	if isWildcard && (suffix == name || strings.Trim(suffix, "0123456789") == "" || name[0] == '[') {
		return p, fmt.Errorf("anyone can have a server at %s, which would make an open proxy; name its owner's domain",
			p.host)
	}
	p.prefix = strings.TrimRight(p.prefix, "/")
	return p, nil
}

// parseBase reads the URL of one server, perhaps with a folder.
func parseBase(text string) (string, error) {
	p, err := parsePattern(text)
	if err == nil && p.host[0] == '*' {
		err = errors.New("name one host here, and no wildcard")
	}
	return p.base() + p.prefix, err
}
