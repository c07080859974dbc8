package logformat

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

var errTemplate = errors.New("the line does not fit --log-format")

var (
	directiveStart = regexp.MustCompile(`^\s*(?:log_format\s+)?(?:[\w-]+\s+)?(?:escape=\w+\s+)?'|^\s*log_format\s`)
	quotedPiece    = regexp.MustCompile(`'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"`)
	variable       = regexp.MustCompile(`\$(?:\{(\w+)\}|(\w+))`)
	// uriAndArgs is how a request's URI is put together from its parts.
	uriAndArgs = regexp.MustCompile(`\$(?:document_)?uri\$is_args\$(?:args|query_string)\b`)
	unescape   = strings.NewReplacer(`\t`, "\t", `\"`, `"`, `\'`, `'`, `\\`, `\`)
)

// template reads lines by a format in the syntax of nginx's log_format.
type template struct {
	prefix []byte
	steps  []step
	found  origins
	// dashed is set where nginx ends a URI without a query in the dash for $args.
	dashed bool
}

// step is a variable and the text that follows it.
type step struct {
	binding
	name  string
	until []byte
	// spaces counts those that are always within the variable's value.
	spaces int
	// beforePath marks a host that the path follows at once.
	beforePath bool
}

// parseTemplate takes the format alone, or the whole directive with its quotes.
func parseTemplate(format string, c columns) (*template, error) {
	dashed := uriAndArgs.MatchString(format) && !strings.Contains(format, "escape=") && !strings.Contains(format, `{"`)
	if directiveStart.MatchString(format) {
		var joined strings.Builder
		for _, m := range quotedPiece.FindAllStringSubmatch(format, -1) {
			joined.WriteString(m[1] + m[2])
		}
		format = joined.String()
	}
	format = uriAndArgs.ReplaceAllString(strings.TrimSpace(unescape.Replace(format)), "$$request_uri")
	literals := variable.Split(format, -1)
	p := &template{prefix: []byte(literals[0]), dashed: dashed}
	var bindings []binding
	var names []string
	for _, m := range variable.FindAllStringSubmatch(format, -1) {
		bindings, names = append(bindings, c.bind(m[1]+m[2])), append(names, "$"+m[1]+m[2])
	}
	p.found = best(bindings, names)
	if err := p.found.lacks(); err != nil {
		return nil, fmt.Errorf("--log-format: %w; it needs $request or $request_uri, and $body_bytes_sent, "+
			"or name your own variables as in --log-columns size=my_bytes", err)
	}
	needed := 0
	for i, name := range names {
		s := step{binding: bindings[i], name: name, until: []byte(literals[i+1])}
		s.spaces = map[string]int{"$time_local": 1, "$request": 2}[name]
		if len(s.until) == 0 && i+1 < len(names) {
			s.beforePath = knownBinding(name).field == fieldHost && isTarget(knownBinding(names[i+1]).field)
			if !s.beforePath && s.rank+bindings[i+1].rank > 0 {
				return nil, fmt.Errorf("--log-format: nothing stands between %s and %s, so they cannot be told apart; "+
					"write one variable for both", name, names[i+1])
			}
		}
		p.steps = append(p.steps, s)
		if s.rank > 0 {
			needed = len(p.steps)
		}
	}
	p.steps = p.steps[:needed]
	return p, nil
}

func (p *template) describe() (string, *origins) { return "the format of --log-format", &p.found }

func (p *template) parse(line []byte, r *record) error {
	line, ok := bytes.CutPrefix(line, p.prefix)
	if !ok {
		return errTemplate
	}
	for i := range p.steps {
		s := &p.steps[i]
		end := s.end(line, i == len(p.steps)-1)
		if end < 0 {
			return errTemplate
		}
		if s.rank > 0 {
			r.set(s.binding, line[:end])
		}
		line = line[min(len(line), end+len(s.until)):]
	}
	if url := r.fields[fieldURL]; p.dashed && bytes.IndexByte(url, '?') < 0 {
		r.fields[fieldURL] = bytes.TrimSuffix(url, []byte("-"))
	}
	return nil
}

// end returns the length of the variable's value at the start of text, or -1.
func (s *step) end(text []byte, last bool) int {
	switch {
	case s.beforePath:
		return bytes.IndexByte(text, '/')
	case len(s.until) == 0 && last:
		return len(text)
	case len(s.until) == 0:
		return 0
	case s.until[0] == ':' && s.field == fieldClient: // an IPv6 address has colons too
		word, _ := cutWord(text)
		return bytes.LastIndexByte(word, ':')
	}
	at := 0
	if s.until[0] == ' ' && !bytes.HasPrefix(text, []byte("- ")) {
		for range s.spaces {
			at += bytes.IndexByte(text[at:], ' ') + 1
		}
	}
	for ; ; at++ {
		i := bytes.Index(text[at:], s.until)
		if i < 0 && last && s.until[0] <= ' ' {
			return len(text)
		} else if i < 0 {
			return -1
		}
		at += i
		if !s.continues(text, at) {
			return at
		}
	}
}

// continues reports whether the delimiter at an offset is part of the value: an
// escaped quote, or a space in a list such as "10.0.0.1, 10.0.0.2 : 10.0.0.3".
func (s *step) continues(text []byte, at int) bool {
	switch {
	case at == 0:
		return false
	case s.until[0] == '"':
		return text[at-1] == '\\' && indexUnescaped(text, '"') > at
	case s.until[0] == ' ' && (strings.HasPrefix(s.name, "$upstream_") || strings.HasSuffix(s.name, "forwarded_for")):
		return text[at-1] == ',' || text[at-1] == ':' || bytes.HasPrefix(text[at:], []byte(" : "))
	}
	return s.until[0] == ' ' && strings.HasSuffix(s.name, "content_range") && string(text[:at]) == "bytes"
}
