package topology

import (
	"bytes"
	"html"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

// gml scans the Graph Modelling Language: keys, each followed by a number, a
// quoted string or a bracketed list of keys.
type gml struct {
	*draft
	rest   []byte
	line   int
	graphs int
}

func readGML(d *draft) error {
	data, err := d.file.All(maxFileSize)
	if err != nil {
		return err
	}
	// The format prescribes Latin-1, but most writers use UTF-8.
	if !utf8.Valid(data) {
		data, err = charmap.Windows1252.NewDecoder().Bytes(data)
		if err != nil {
			return d.file.Errorf(0, "%w", err)
		}
	}
	g := &gml{draft: d, rest: data, line: 1}
	_, err = g.list("", 0)
	return err
}

// list reads up to the bracket that closes the list at path, or to the end of
// the file at depth 0, and returns the list's plain values.
func (g *gml) list(path string, depth int) (attributes, error) {
	a := newAttributes(g.line)
	if depth > maxDepth {
		return a, g.file.Errorf(g.line, "lists nest deeper than the limit of %d; check the brackets", maxDepth)
	}
	for {
		key := g.token()
		switch {
		case key == "" && depth == 0, key == "]" && depth > 0:
			return a, nil
		case key == "":
			return a, g.file.Errorf(a.line, "this list is never closed; add its ] or copy the file again")
		case strings.ContainsAny(key[:1], `[]"`):
			return a, g.file.Errorf(g.line, "found %.40q where a key belongs; check the quotes and brackets", key)
		}
		if err := g.value(a, path, key, depth); err != nil {
			return a, err
		}
	}
}

func (g *gml) value(into attributes, path, key string, depth int) error {
	line := g.line
	value := g.token()
	switch {
	case value == "" || value == "]":
		return g.file.Errorf(line, "%.40q has no value; add one, and put quotes round text", key)
	case value == "[":
		path += "/" + strings.ToLower(key[:min(len(key), 16)])
		a, err := g.list(path, depth+1)
		if err != nil {
			return err
		}
		return g.record(path, a)
	case value[0] != '"':
		into.set(key, value)
	case len(value) == 1:
		return g.file.Errorf(line, "the quote after %.40q is never closed; close it", key)
	default:
		into.set(key, html.UnescapeString(value[1:len(value)-1]))
	}
	return nil
}

func (g *gml) record(path string, a attributes) error {
	switch path {
	case "/graph":
		g.graphs++
		if g.graphs > 1 {
			return g.file.Errorf(a.line, "a second graph starts here; keep one graph in a file")
		}
		g.directed = a.isTrue("directed")
		return g.addListedLinks(a)
	case "/graph/node":
		return g.addNodeFrom(a.text("id"), a)
	case "/graph/edge":
		return g.listLink(a.text("source"), a.text("target"), a)
	}
	return nil
}

// token returns a bracket, a word, a string with its quotes, a lone quote that
// nothing closes, or "" at the end.
func (g *gml) token() string {
	for {
		g.take(len(g.rest) - len(bytes.TrimLeftFunc(g.rest, unicode.IsSpace)))
		if len(g.rest) == 0 {
			return ""
		}
		switch g.rest[0] {
		case '#':
			g.take(g.until("\n"))
		case '[', ']':
			return string(g.take(1))
		case '"':
			return string(g.take(bytes.IndexByte(g.rest[1:], '"') + 2))
		default:
			return string(g.take(g.until(" \t\n[]\"")))
		}
	}
}

func (g *gml) until(stops string) int {
	if n := bytes.IndexAny(g.rest, stops); n >= 0 {
		return n
	}
	return len(g.rest)
}

func (g *gml) take(n int) []byte {
	taken := g.rest[:n]
	g.rest = g.rest[n:]
	g.line += bytes.Count(taken, []byte("\n"))
	return taken
}
