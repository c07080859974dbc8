package rules

import (
	"iter"
	"regexp"
	"strings"
)

// originSet has patterns by their host, since a list may have many thousands.
type originSet map[string][]pattern

func newOriginSet(patterns ...pattern) originSet {
	set := originSet{}
	for _, p := range patterns {
		set[p.host] = append(set[p.host], p)
	}
	return set
}

// naming yields the patterns that stand for every host that a name or a wildcard does.
func (set originSet) naming(name string) iter.Seq[pattern] {
	return func(yield func(pattern) bool) {
		for host, more := name, true; more; {
			for _, p := range set[host] {
				if (host == name || !underPublicSuffix(name, host)) && !yield(p) {
					return
				}
			}
			_, host, more = strings.Cut(strings.TrimPrefix(host, "*."), ".")
			host = "*." + host
		}
	}
}

// includes reports whether every URL under a pattern is under one of the set's, or every tunnel.
func (set originSet) includes(p pattern, tunnel bool) bool {
	for own := range set.naming(p.host) {
		if tunnel && own.tlsPort() == p.tlsPort() || !tunnel && own.serves(p) && own.covers(p.prefix+"/") {
			return true
		}
	}
	return false
}

// overlap returns a pattern of some URLs that are under both lists, if there are any.
func overlap(some, others []pattern) (pattern, bool) {
	for _, pair := range [][2][]pattern{{some, others}, {others, some}} {
		wider := newOriginSet(pair[1]...)
		for _, p := range pair[0] {
			for q := range wider.naming(p.host) {
				switch {
				case !q.serves(p):
				case q.covers(p.prefix + "/"):
					return p, true
				case p.covers(q.prefix + "/"):
					p.prefix = q.prefix
					return p, true
				}
			}
		}
	}
	return pattern{}, false
}

// takesPathsOf reports whether a rule's path matches all that another's does. It knows the
// usual cases: no path, the same path, and a plain text that the other's starts with or contains.
func (r *Rule) takesPathsOf(other *Rule) bool {
	if r.path == nil || r.written.Path == other.written.Path {
		return true
	}
	text, anchored, plain := literalStart(r.written.Path)
	start, otherAnchored, _ := literalStart(other.written.Path)
	switch {
	case !plain:
		return false
	case text == "" || text == "/":
		return true
	case anchored:
		return otherAnchored && strings.HasPrefix(start, text)
	}
	return strings.Contains(start, text)
}

var anyRest = regexp.MustCompile(`(^|[^\\])\.\*\$?$`)

// literalStart returns the text that each match of an expression starts with, whether that is at the
// start of the path, and whether the expression asks for nothing else.
func literalStart(expression string) (text string, anchored, plain bool) {
	expression, anchored = strings.CutPrefix(anyRest.ReplaceAllString(expression, "$1"), "^")
	rest, err := regexp.Compile(expression)
	if err != nil {
		return "", false, false
	}
	text, plain = rest.LiteralPrefix()
	return text, anchored, plain
}
