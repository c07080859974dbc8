package semantics

import (
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Origins send headers that break the grammar, and browsers take them. The node takes them too,
// and where their meaning is in doubt it chooses the one that shares less.

// restrictions are the directives that keep a response from other clients.
var restrictions = []string{"private", "no-store", "no-cache"}

// sharingFields decide who else may have a response.
var sharingFields = []string{"Cache-Control", TargetedField, "Expires", "Set-Cookie", "Vary"}

// tokens splits a text at every character that a token cannot have.
func tokens(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return !httpguts.IsTokenRune(r) })
}

func isToken(text string) bool { return httpguts.ValidHeaderFieldName(text) }

// restrictionsIn returns the restrictions that a malformed text names anywhere.
func restrictionsIn(text string) (d Directives) {
	text = strings.ToLower(text)
	for _, name := range restrictions {
		if strings.Contains(text, name) {
			d = append(d, directive{name: name})
		}
	}
	return d
}

// MayRestrict reports whether an unreadable line of a header may have been meant to keep the response from others.
func MayRestrict(line string) bool {
	line = strings.ToLower(line)
	mentions := func(name string) bool { return strings.Contains(line, strings.ToLower(name)) }
	return slices.ContainsFunc(restrictions, mentions) || slices.ContainsFunc(sharingFields, mentions)
}

// MakePrivate keeps a response from being shared, whatever else it says.
func MakePrivate(h http.Header) {
	h.Add("Cache-Control", "private")
	delete(h, TargetedField)
}

// TidyNames mends the names that net/http's parser lets through with a space in them.
// A space before the colon is removed (RFC 9112 section 5.1), and any other such field is left out.
func TidyNames(h http.Header) {
	var untidy []string
	for name := range h {
		if strings.Contains(name, " ") {
			untidy = append(untidy, name)
		}
	}
	for _, name := range untidy {
		values := h[name]
		delete(h, name)
		if tidy := http.CanonicalHeaderKey(strings.TrimSpace(name)); isToken(tidy) {
			h[tidy] = append(h[tidy], values...)
		} else if MayRestrict(name + ":" + strings.Join(values, ",")) {
			MakePrivate(h)
		}
	}
}
