package semantics

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// codings are those that a node asks for, most widely accepted first. Asking
// for one only keeps the copies of an object few.
var codings = []string{"gzip", "br", "zstd"}

// VaryNames returns the request fields that select a response, sorted. It
// reports false for "Vary: *", which no request matches.
func VaryNames(h http.Header) ([]string, bool) {
	var names []string
	// Not only commas separate the names: "Cookie; Accept" must not pass for one field that no request has.
	for _, name := range tokens(strings.Join(h["Vary"], ",")) {
		if name == "*" {
			return nil, false
		}
		names = append(names, http.CanonicalHeaderKey(name))
	}
	// An origin that compresses and forgets to say so must not break other clients.
	if slices.Contains(codings, h.Get("Content-Encoding")) {
		names = append(names, "Accept-Encoding")
	}
	slices.Sort(names)
	return slices.Compact(names), true
}

// Variant returns a text that is equal for two requests if they match in the
// named fields.
func Variant(names []string, request http.Header) string {
	var b strings.Builder
	for _, name := range names {
		b.WriteString(name)
		switch lines := request[name]; {
		case name == "Accept-Encoding":
			b.WriteString(":" + Coding(lines))
		case lines == nil:
		case name == "Accept-Language":
			b.WriteString(":" + strings.ToLower(strings.ReplaceAll(strings.Join(lines, ","), " ", "")))
		case name == "Cookie" || name == "Authorization" || name == "User-Agent" || name == "Referer":
			// These are not lists, so a space beside a comma may matter.
			b.WriteString(":" + strings.Join(lines, "\r"))
		default:
			b.WriteString(":" + strings.Join(slices.Collect(Members(lines)), ","))
		}
		b.WriteByte('\n')
	}
	return b.String()
}

// Coding reduces an Accept-Encoding field to the one coding to ask upstream for.
func Coding(lines []string) string {
	for _, coding := range codings {
		if accepts(lines, coding) {
			return coding
		}
	}
	return "identity"
}

func accepts(lines []string, coding string) bool {
	wildcard := false
	for member := range Members(lines) {
		name, parameter, _ := strings.Cut(strings.ToLower(member), ";")
		wanted := true
		if weight, ok := strings.CutPrefix(strings.TrimSpace(parameter), "q="); ok {
			q, _ := strconv.ParseFloat(weight, 64)
			wanted = q > 0
		}
		switch strings.TrimPrefix(strings.TrimSpace(name), "x-") {
		case coding:
			return wanted
		case "*":
			wildcard = wanted
		}
	}
	return wildcard
}
