package topology

import (
	"bytes"
	"encoding/json"
	"maps"
	"math"
	"slices"
	"strconv"

	"huecache/internal/inputs/input"
)

// nodeLink reads the node-link JSON of NetworkX and D3: an object with a list of
// nodes and a list of links or edges.
type nodeLink struct {
	*draft
	data []byte
	dec  *json.Decoder
	// line is that of the byte at offset.
	line, offset int

	graph        attributes
	nodes, links []attributes
	positions    map[int]Position // by node, from "pos"
	// numberedEnds and numberedIDs are set where those are JSON numbers.
	numberedEnds, numberedIDs bool
}

func readJSON(d *draft) error {
	data, err := d.file.Text(maxFileSize)
	if err != nil {
		return err
	}
	if err := json.Unmarshal(data, &struct{}{}); err != nil {
		return d.file.Errorf(input.JSONLine(data, err),
			"the JSON is malformed (%.100q); mend it or export the file again", err)
	}
	r := &nodeLink{draft: d, data: data, dec: json.NewDecoder(bytes.NewReader(data)), line: 1,
		graph: newAttributes(0), positions: map[int]Position{}}
	r.dec.UseNumber()
	if err := r.object(); err != nil {
		return err
	}
	if r.nodes == nil && r.links == nil {
		return d.file.Errorf(0, `is JSON without nodes; give node-link JSON, with the lists "nodes" and "links"`)
	}
	return r.build()
}

// here returns the line of the next value.
func (r *nodeLink) here() int {
	rest := r.data[r.dec.InputOffset():]
	offset := len(r.data) - len(bytes.TrimLeft(rest, ":, \t\n"))
	r.line, r.offset = r.line+bytes.Count(r.data[r.offset:offset], []byte("\n")), offset
	return r.line
}

func (r *nodeLink) object() error {
	_, err := r.dec.Token()
	for err == nil && r.dec.More() {
		var key json.Token
		key, err = r.dec.Token()
		if err != nil {
			break
		}
		name, _ := key.(string)
		switch input.Key(name) {
		case "nodes":
			err = r.list(name, maxNodes, &r.nodes, r.noteNode)
		case "links", "edges":
			err = r.list(name, maxLinks, &r.links,
				func(fields map[string]any) { _, r.numberedEnds = fields["source"].(json.Number) })
		default:
			var value any
			err = r.dec.Decode(&value)
			r.noteGraph(name, value)
		}
	}
	return err
}

// noteGraph keeps what describes the whole network. NetworkX puts that under "graph".
func (r *nodeLink) noteGraph(name string, value any) {
	switch input.Key(name) {
	case "directed":
		r.directed = value == true
	case "graph":
		fields, _ := value.(map[string]any)
		for _, key := range slices.Sorted(maps.Keys(fields)) {
			r.graph.set(key, jsonText(fields[key]))
		}
	default:
		r.graph.set(name, jsonText(value))
	}
}

func (r *nodeLink) list(name string, limit int, into *[]attributes, note func(fields map[string]any)) error {
	line := r.here()
	open, _ := r.dec.Token()
	if open != json.Delim('[') {
		return r.file.Errorf(line, "%.20q is not a list; give node-link JSON, which has a list of objects there", name)
	}
	for r.dec.More() {
		a := newAttributes(r.here())
		var fields map[string]any
		if err := r.dec.Decode(&fields); err != nil {
			return r.file.Errorf(a.line,
				`an entry of %.20q is not an object; write it like {"id": "a"} or {"source": "a", "target": "b"}`, name)
		}
		if len(*into) == limit {
			return r.file.Errorf(a.line, "has more than the limit of %d %.20s; merge the routers of each site",
				limit, name)
		}
		for key, value := range fields {
			if value == nil &&
				slices.ContainsFunc(delayNames, func(name string) bool { return input.Key(name) == input.Key(key) }) {
				return r.file.Errorf(a.line, "a delay is null; fill it in, or remove the field")
			}
			// Of two spellings of one name, the same one wins in every run.
			if text := jsonText(value); text > a.text(key) {
				a.set(key, text)
			}
		}
		note(fields)
		*into = append(*into, a)
	}
	_, err := r.dec.Token()
	return err
}

// jsonText keeps a list as JSON: NetworkX names the nodes of a grid by pairs.
func jsonText(value any) string {
	switch value := value.(type) {
	case string:
		return value
	case nil, map[string]any:
		return ""
	}
	text, _ := json.Marshal(value) // it was decoded from JSON
	return string(text)
}

func (r *nodeLink) noteNode(fields map[string]any) {
	if _, numbered := fields["id"].(json.Number); numbered {
		r.numberedIDs = true
	}
	if pos, _ := fields["pos"].([]any); len(pos) == 2 {
		east, errEast := strconv.ParseFloat(jsonText(pos[0]), 64)
		north, errNorth := strconv.ParseFloat(jsonText(pos[1]), 64)
		if errEast == nil && errNorth == nil {
			r.positions[len(r.nodes)] = Position{Latitude: north, Longitude: east}
		}
	}
}

// isMap reports whether "pos" holds degrees. It often holds a drawing's layout,
// in pixels or within the unit square.
func (r *nodeLink) isMap() bool {
	wide := false
	for _, p := range r.positions {
		if !onEarth(p.Latitude, p.Longitude) {
			return false
		}
		wide = wide || max(math.Abs(p.Latitude), math.Abs(p.Longitude)) > 1
	}
	return wide
}

func (r *nodeLink) build() error {
	// D3 and old versions of NetworkX refer to a node by its place in the list.
	byPlace := r.numberedEnds && !r.numberedIDs &&
		!slices.ContainsFunc(r.nodes, func(a attributes) bool { return a.text("id") == r.links[0].text("source") })
	isMap := r.isMap()
	r.implicit = r.nodes == nil
	for i, a := range r.nodes {
		id := a.text("id", "name", "label")
		if byPlace {
			a.set("name", a.text("name", "id"))
			id = strconv.Itoa(i)
		}
		if err := r.addNodeFrom(id, a); err != nil {
			return err
		}
		if p, ok := r.positions[i]; ok && isMap && r.draft.nodes[i].Position == nil {
			r.draft.nodes[i].Position = &p
		}
	}
	for _, a := range r.links {
		if err := r.addLinkFrom(a.text(aNames...), a.text(bNames...), a.withUnits(r.graph)); err != nil {
			return err
		}
	}
	return nil
}
