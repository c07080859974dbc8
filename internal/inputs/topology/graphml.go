package topology

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"slices"
	"strings"
)

// graphML follows the elements of a GraphML document. Graphs inside nodes, as
// yEd's groups are, become part of the one network.
type graphML struct {
	*draft
	keys map[string]string // attribute names by id
	// defaults holds the keys' default values for "graph", "node" and "edge".
	defaults map[string]attributes
	// graph holds the attributes of the whole network.
	graph  attributes
	open   []*graphMLElement
	graphs int
}

type graphMLElement struct {
	xml.StartElement
	// attributes are those of a node or an edge.
	attributes
	content []byte
	isGroup bool
}

func (e *graphMLElement) attr(name string) string {
	for _, a := range e.Attr {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}

func readGraphML(d *draft) error {
	data, err := d.file.Text(maxFileSize)
	if err != nil {
		return err
	}
	dec := xml.NewDecoder(bytes.NewReader(data))
	dec.Entity = xml.HTMLEntity
	// The text is UTF-8 by now, whatever it declares.
	dec.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	g := &graphML{draft: d, keys: map[string]string{}, graph: newAttributes(0),
		defaults: map[string]attributes{"graph": newAttributes(0), "node": newAttributes(0), "edge": newAttributes(0)}}
	g.graph.defaults = g.defaults["graph"].values
	for {
		line, _ := dec.InputPos()
		token, err := dec.Token()
		if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			return d.file.Errorf(syntax.Line, "the XML is malformed (%.100q); mend it or export the file again",
				syntax.Msg)
		} else if errors.Is(err, io.EOF) {
			return g.addListedLinks(g.graph)
		} else if err != nil {
			return d.file.Errorf(line, "the XML is malformed (%.100q); mend it or export the file again", err)
		}
		switch token := token.(type) {
		case xml.StartElement:
			err = g.start(&graphMLElement{StartElement: token, attributes: attributes{line: line}})
		case xml.CharData:
			if e := g.inside("data", "default", "NodeLabel"); e != nil {
				e.content = append(e.content, token...)
			}
		case xml.EndElement:
			e := g.open[len(g.open)-1]
			g.open = g.open[:len(g.open)-1]
			err = g.end(e)
		}
		if err != nil {
			return err
		}
	}
}

// inside returns the innermost open element with one of the names, or nil.
func (g *graphML) inside(names ...string) *graphMLElement {
	for i := len(g.open) - 1; i >= 0; i-- {
		if slices.Contains(names, g.open[i].Name.Local) {
			return g.open[i]
		}
	}
	return nil
}

func (g *graphML) start(e *graphMLElement) error {
	switch name := e.Name.Local; {
	case len(g.open) == 0 && name != "graphml":
		return g.file.Errorf(e.line, "is XML that starts with %.40q, not GraphML; export the network as GraphML", name)
	case len(g.open) == maxDepth:
		return g.file.Errorf(e.line, "elements nest deeper than the limit of %d; check the closing tags", maxDepth)
	case name == "hyperedge":
		return g.file.Errorf(e.line, "a hyperedge has no delay between its ends; replace it by a node with edges")
	case name == "key":
		g.keys[e.attr("id")] = e.attr("attr.name")
	case name == "graph":
		if group := g.inside("node"); group != nil {
			group.isGroup = true
			break
		}
		g.graphs++
		if g.graphs > 1 {
			return g.file.Errorf(e.line, "a second graph starts here; keep one graph in a file")
		}
		g.directed = e.attr("edgedefault") == "directed"
	case name == "node" || name == "edge":
		e.attributes = newAttributes(e.line)
	}
	g.open = append(g.open, e)
	return nil
}

func (g *graphML) end(e *graphMLElement) error {
	text, owner := strings.TrimSpace(string(e.content)), g.inside("node", "edge")
	switch name := e.Name.Local; {
	case name == "default":
		for domain, defaults := range g.defaults {
			if key := g.inside("key"); key != nil && slices.Contains([]string{domain, "all", ""}, key.attr("for")) {
				defaults.set(cmp.Or(key.attr("attr.name"), key.attr("id")), text)
			}
		}
	case name == "data" && owner != nil:
		owner.set(cmp.Or(g.keys[e.attr("key")], e.attr("key")), text)
	case name == "data":
		g.graph.set(cmp.Or(g.keys[e.attr("key")], e.attr("key")), text)
	case name == "NodeLabel" && owner != nil && owner.text("label") == "":
		owner.set("label", text)
	case name == "node" && !e.isGroup:
		e.defaults = g.defaults["node"].values
		return g.addNodeFrom(e.attr("id"), e.attributes)
	case name == "edge":
		e.defaults = g.defaults["edge"].values
		return g.listLink(e.attr("source"), e.attr("target"), e.attributes)
	}
	return nil
}
