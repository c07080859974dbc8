// Package semantics holds the rules of a shared HTTP cache (RFC 9110, 9111,
// 5861 and 9213) as functions of headers. It does no I/O and has no clock.
// Read freshness.go first.
package semantics

import (
	"iter"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"
)

// maxDelta is where RFC 9111 section 1.2.2 lets a number of seconds saturate.
const maxDelta = 1 << 31

// TargetedField is for the caches that act for the origin (RFC 9213).
const TargetedField = "Cdn-Cache-Control"

// Directives are the members of a Cache-Control field. The first of two with one name wins.
type Directives []directive

type directive struct{ name, value string } // the name is in lower case

// ParseDirectives reads the lines of a Cache-Control field.
func ParseDirectives(lines []string) Directives {
	var d Directives
	for member := range Members(lines) {
		name, value, _ := strings.Cut(member, "=")
		quoted := len(value) >= 2 && value[0] == '"' && value[len(value)-1] == '"'
		if quoted {
			value = value[1 : len(value)-1]
		}
		d = append(d, directive{strings.ToLower(name), value})
		wellFormed := isToken(name) && (value == "" || isToken(value) || quoted && !strings.Contains(value, `"`))
		if !wellFormed { // such as "max-age=60; private"
			d = append(d, restrictionsIn(member)...)
		}
	}
	return d
}

func (d Directives) find(name string) (value string, ok bool) {
	for _, member := range d {
		if member.name == name {
			return member.value, true
		}
	}
	return "", false
}

// Without removes the directives with some names.
func (d Directives) Without(names ...string) Directives {
	return slices.DeleteFunc(d, func(member directive) bool { return slices.Contains(names, member.name) })
}

// Has reports whether a directive is present.
func (d Directives) Has(name string) bool {
	_, ok := d.find(name)
	return ok
}

// Seconds returns a directive's duration. A malformed one is present and zero,
// which makes a response stale.
func (d Directives) Seconds(name string) (time.Duration, bool) {
	value, ok := d.find(name)
	return deltaSeconds(value), ok
}

func deltaSeconds(text string) time.Duration {
	var n int64
	for _, c := range []byte(text) {
		if c < '0' || c > '9' {
			return 0
		}
		n = min(n*10+int64(c-'0'), maxDelta)
	}
	return time.Duration(n) * time.Second
}

// Members yields the members of a comma-separated field, trimmed and without
// the empty ones. A comma inside a quoted string separates nothing.
func Members(lines []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, line := range lines {
			for line != "" {
				end := memberEnd(line)
				if member := strings.Trim(line[:end], " \t"); member != "" && !yield(member) {
					return
				}
				line = line[min(end+1, len(line)):]
			}
		}
	}
}

func memberEnd(line string) int {
	quoted := false
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case c == '"':
			quoted = !quoted
		case c == '\\' && quoted:
			i++
		case c == ',' && !quoted:
			return i
		}
	}
	return len(line)
}

const (
	fieldKey  = `[a-z*][a-z0-9_.*-]*`
	fieldItem = `(-?\d+(\.\d+)?|"([^"\\]|\\["\\])*"|[A-Za-z*][\w!#$%&'*+.^|~:/-]*|:[A-Za-z0-9+/=]*:|\?[01]|\([^()]*\))`
)

// dictionaryMember matches a member of a structured dictionary (RFC 9651), and
// captures its key and its value.
var dictionaryMember = regexp.MustCompile(`^(` + fieldKey + `)(?:=` + fieldItem + `)?(?:; *` + fieldKey + `(?:=` +
	fieldItem + `)?)*$`)

// responseDirectives returns the directives that govern this cache, and whether
// they come from CDN-Cache-Control. That field, if valid, replaces both
// Cache-Control and Expires (RFC 9213).
func responseDirectives(h http.Header) (d Directives, targeted bool) {
	lines := h[TargetedField]
	if d := parseTargeted(lines); len(d) > 0 {
		return d, true
	}
	d = ParseDirectives(h["Cache-Control"])
	return append(d, restrictionsIn(strings.Join(lines, ","))...), false
}

func parseTargeted(lines []string) Directives {
	var d Directives
	for member := range Members(lines) {
		m := dictionaryMember.FindStringSubmatch(member)
		if m == nil {
			return nil
		}
		name, value := m[1], m[2]
		if (name == "max-age" || name == "s-maxage") && (value == "" || strings.Trim(value, "0123456789") != "") {
			return nil
		}
		if value != "?0" {
			d = append(d, directive{name, value})
		}
	}
	slices.Reverse(d) // in a dictionary the last one wins
	return d
}

// ParseDate reads the three HTTP date formats, in any case. It is stricter than
// http.ParseTime, which takes other zones and short fields: an invalid Expires
// must mean "expired".
func ParseDate(text string) (time.Time, bool) {
	t, err := time.Parse(http.TimeFormat, text)
	if err == nil && len(text) == len(http.TimeFormat) && !strings.Contains(text, "  ") {
		return t, true
	}
	upper := strings.ToUpper(text)
	for _, layout := range []string{http.TimeFormat, "Monday, 02-Jan-06 15:04:05 GMT", time.ANSIC} {
		if t, err := time.Parse(layout, upper); err == nil && sameButWeekday(t.Format(layout), upper) {
			return t, true
		}
	}
	return time.Time{}, false
}

func sameButWeekday(a, b string) bool {
	_, a, _ = strings.Cut(a, " ")
	_, b, _ = strings.Cut(b, " ")
	return strings.EqualFold(a, b)
}

func dateField(h http.Header, name string) (time.Time, bool) {
	if len(h[name]) != 1 {
		return time.Time{}, false
	}
	return ParseDate(h[name][0])
}

var hopByHop = []string{
	"Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
	"Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
}

// StripHopByHop removes the fields that end at this hop. Those that restrict sharing stay, though Connection name them.
func StripHopByHop(h http.Header) {
	for name := range Members(h["Connection"]) {
		name = http.CanonicalHeaderKey(name)
		if !slices.Contains(sharingFields, name) {
			delete(h, name)
		}
	}
	for _, name := range hopByHop {
		delete(h, name)
	}
}
