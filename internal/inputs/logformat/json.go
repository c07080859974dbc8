package logformat

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"github.com/valyala/fastjson"

	"huecache/internal/inputs/input"
)

var errJSON = errors.New("not a JSON object on one line")

// maxKeys bounds the keys that are remembered, for a log that makes keys of data.
const maxKeys = 10_000

// wrappers are the objects whose keys mean what they would mean outside.
var wrappers = []string{
	"request", "req", "response", "resp", "res", "http", "httprequest", "event", "fields", "data", "access", "nginx",
	"headers", "requestheaders", "responseheaders", "respheaders", "body", "json", "message",
}

// jsonLines reads one object a line, and finds its fields by their names.
type jsonLines struct {
	columns columns
	parser  fastjson.Parser
	root    jsonKey
	keys    int
	found   origins

	record  *record
	ranks   [fieldCount]int
	numbers []byte
}

// jsonKey is a key that has been looked up, with those that were seen below it.
type jsonKey struct {
	path string
	binding
	// opaque marks what lies within an object that is no wrapper.
	opaque bool
	below  map[string]*jsonKey
}

func (p *jsonLines) describe() (string, *origins) { return "JSON lines", &p.found }

func (p *jsonLines) parse(line []byte, r *record) error {
	// The lines may be those of an array.
	line = bytes.TrimRight(bytes.TrimLeft(line, "[, \t"), "], ")
	if len(line) == 0 {
		return errNoRequest
	}
	if line[0] != '{' {
		return errJSON
	}
	value, err := p.parser.ParseBytes(line)
	if err != nil {
		return errJSON
	}
	p.record, p.ranks, p.numbers = r, [fieldCount]int{}, p.numbers[:0]
	p.visit(&p.root, value)
	return nil
}

func (p *jsonLines) visit(key *jsonKey, value *fastjson.Value) {
	if object := value.GetObject(); object != nil {
		object.Visit(func(name []byte, value *fastjson.Value) { p.visit(p.lookUp(key, name), value) })
		return
	}
	f := key.field
	if key.rank == 0 || p.ranks[f] != 0 && p.ranks[f] <= key.rank {
		return
	}
	if list := value.GetArray(); len(list) > 0 { // a header's values
		value = list[0]
	}
	text := bytes.TrimSpace(value.GetStringBytes())
	if value.Type() == fastjson.TypeNumber {
		start := len(p.numbers)
		p.numbers = value.MarshalTo(p.numbers)
		text = p.numbers[start:]
	}
	// An empty value gives way to any other, but shows that the log has the field.
	if len(text) == 0 || string(text) == "-" {
		if p.ranks[f] == 0 && (f == fieldSize || f == fieldStatus || f == fieldRequest) {
			p.record.fields[f] = []byte{}
		}
		return
	}
	p.record.set(key.binding, text)
	p.ranks[f], p.found[f] = key.rank, key.path
}

func (p *jsonLines) lookUp(parent *jsonKey, name []byte) *jsonKey {
	if key, ok := parent.below[string(name)]; ok {
		return key
	}
	key := &jsonKey{path: string(name)}
	if parent.path != "" {
		key.path = parent.path + "." + key.path
		wrapper := parent.path[strings.LastIndexByte(parent.path, '.')+1:]
		key.opaque = parent.opaque || !slices.Contains(wrappers, input.Key(wrapper))
	}
	key.binding = p.columns.bind(key.path)
	if key.rank == 0 && !key.opaque {
		key.binding = p.columns.bind(string(name))
		// A size among the request's keys is the upload's, if there is another.
		if key.field == fieldSize && key.rank > namedRank && strings.Contains(strings.ToLower(parent.path), "req") {
			key.rank += 2 * len(knownBindings())
		}
	}
	p.keys++
	if p.keys <= maxKeys {
		if parent.below == nil {
			parent.below = map[string]*jsonKey{}
		}
		parent.below[string(name)] = key
	}
	return key
}
