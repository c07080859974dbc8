package address

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

// Canonical gives the spellings of one URL a single form, by RFC 3986 section
// 6.2.2: lower-case scheme and host, no default port, credentials or fragment,
// upper-case escapes, no escaped unreserved characters and no dot segments. A
// bare path stays a path.
func Canonical(raw string) (string, error) {
	written, _, _ := strings.Cut(raw, "#")
	written, query, _ := strings.Cut(written, "?")
	origin, path, err := splitOrigin(written)
	if err != nil {
		return "", err
	}
	path = origin + removeDots(normalizeEscapes(path))
	if query == "" {
		return path, nil
	}
	return path + "?" + normalizeEscapes(query), nil
}

// Normalize is Canonical without a color tag (tag=0011) or a player's report. It is for
// choosing a cache, not a response: the tag may be the origin's own.
func Normalize(raw string) (string, error) {
	url, err := Canonical(raw)
	return WithoutCMCD(WithoutTag(url)), err
}

// WithoutTag removes the color tags from a URL's query.
func WithoutTag(url string) string {
	path, query, _ := strings.Cut(url, "?")
	switch rest, _, found := CutTag(query); {
	case !found:
		return url
	case rest == "":
		return path
	default:
		return path + "?" + rest
	}
}

// CutTag removes color tags from a raw query and returns the last of them. A
// tag is "tag=" and 1 to 16 binary digits; the first digit is color 0.
func CutTag(query string) (rest string, tag Mask, found bool) {
	if !strings.Contains(query, "tag=") {
		return query, 0, false
	}
	var kept []string
	for field := range strings.SplitSeq(query, "&") {
		digits, ok := strings.CutPrefix(field, "tag=")
		if m, err := ParseMask(digits); ok && err == nil {
			tag, found = m, true
			continue
		}
		kept = append(kept, field)
	}
	return strings.Join(kept, "&"), tag, found
}

// ParseMask reads a tag such as "1001". The first digit is color 0.
func ParseMask(digits string) (Mask, error) {
	if digits == "" || len(digits) > MaxColors || strings.Trim(digits, "01") != "" {
		return 0, fmt.Errorf("color tag %q is not 1 to %d binary digits", digits, MaxColors)
	}
	var m Mask
	for i, d := range []byte(digits) {
		m |= Mask(d-'0') << i
	}
	return m, nil
}

// Digits is the inverse of ParseMask for a network with the given colors.
func (m Mask) Digits(colors int) string {
	digits := make([]byte, colors)
	for i := range digits {
		digits[i] = '0' + byte(m>>i&1)
	}
	return string(digits)
}

func splitOrigin(raw string) (origin, path string, err error) {
	if strings.HasPrefix(raw, "/") {
		return "", raw, nil
	}
	scheme, rest, _ := strings.Cut(raw, "://")
	authority, path, _ := strings.Cut(rest, "/")
	if end := len(raw) - len(path); usualOrigin(scheme, authority) && raw[end-1] == '/' {
		return raw[:end-1], raw[end-1:], nil
	}
	u, err := url.Parse(scheme + "://" + authority)
	if err != nil || u.Hostname() == "" {
		return "", "", fmt.Errorf("%q is neither an absolute URL nor a path that starts with /", raw)
	}
	host := strings.TrimSuffix(strings.ToLower(u.Host), ":")
	if port := u.Port(); u.Scheme == "http" && port == "80" || u.Scheme == "https" && port == "443" {
		host = strings.TrimSuffix(host, ":"+port)
	}
	return u.Scheme + "://" + host, "/" + path, nil
}

// usualOrigin reports whether an origin is plainly in its canonical form, which saves parsing it.
func usualOrigin(scheme, authority string) bool {
	host, port, hasPort := strings.Cut(authority, ":")
	return (scheme == "http" || scheme == "https") && host != "" &&
		strings.Trim(host, "abcdefghijklmnopqrstuvwxyz0123456789.-") == "" &&
		(!hasPort || port != "" && port != "80" && port != "443" && strings.Trim(port, "0123456789") == "")
}

func normalizeEscapes(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r == '%' || r <= ' ' || r > '~' }) {
		return s
	}
	var out []byte
	for i := 0; i < len(s); i++ {
		c, escape := s[i], s[i] == '%' || s[i] <= ' ' || s[i] > '~'
		if c == '%' && i+2 < len(s) {
			if v, err := strconv.ParseUint(s[i+1:i+3], 16, 8); err == nil {
				c, escape = byte(v), !unreserved(byte(v))
				i += 2
			}
		}
		if escape {
			out = fmt.Appendf(out, "%%%02X", c)
		} else {
			out = append(out, c)
		}
	}
	return string(out)
}

func unreserved(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte("-._~", c) >= 0
}

// removeDots keeps empty segments, which path.Clean would merge: /a//b and
// /a/b may be different objects.
func removeDots(path string) string {
	if !strings.Contains(path, "/.") {
		return path
	}
	segments := strings.Split(path[1:], "/")
	var kept []string
	for i, s := range segments {
		if s == ".." && len(kept) > 0 {
			kept = kept[:len(kept)-1]
		}
		if s != "." && s != ".." {
			kept = append(kept, s)
		} else if i == len(segments)-1 {
			kept = append(kept, "")
		}
	}
	return "/" + strings.Join(kept, "/")
}
