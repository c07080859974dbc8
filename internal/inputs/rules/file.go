package rules

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"slices"

	"go.yaml.in/yaml/v3"

	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

const (
	version = 1
	maxFile = 16 * units.MiB
)

// document and written are the file's format.
type document struct {
	Version int        `yaml:"version" json:"version,omitzero"`
	Include []string   `yaml:"include" json:"-"`
	Rules   []*written `yaml:"rules" json:"rules,omitzero"`
}

type written struct {
	Name          string   `yaml:"name" json:"name,omitzero"`
	Origins       []string `yaml:"origins" json:"origins,omitzero"`
	Lists         []string `yaml:"lists" json:"-"`
	Path          string   `yaml:"path" json:"path,omitzero"`
	StoreAs       string   `yaml:"store_as" json:"store_as,omitzero"`
	KeepQuery     []string `yaml:"keep_query" json:"keep_query,omitzero"`
	IgnoreQuery   []string `yaml:"ignore_query" json:"ignore_query,omitzero"`
	Lifetime      string   `yaml:"lifetime" json:"lifetime,omitzero"`
	ForceLifetime string   `yaml:"force_lifetime" json:"force_lifetime,omitzero"`
	Immutable     bool     `yaml:"immutable" json:"immutable,omitzero"`
	IgnoreETag    bool     `yaml:"ignore_etag" json:"ignore_etag,omitzero"`
	Follow        []string `yaml:"follow" json:"follow,omitzero"`
	Share         []string `yaml:"share" json:"share,omitzero"`
	Failover      []string `yaml:"failover" json:"failover,omitzero"`
	Proxy         string   `yaml:"proxy" json:"proxy,omitzero"`
	Tunnel        bool     `yaml:"tunnel" json:"tunnel,omitzero"`
	CheckDigest   bool     `yaml:"check_digest" json:"check_digest,omitzero"`
	IgnoreVary    []string `yaml:"ignore_vary" json:"ignore_vary,omitzero"`
	RemoveFields  []string `yaml:"remove_fields" json:"remove_fields,omitzero"`
	FetchOnHead   bool     `yaml:"fetch_on_head" json:"fetch_on_head,omitzero"`
	AnyHost       bool     `yaml:"any_host" json:"any_host,omitzero"`
	Heartbeat     bool     `yaml:"lancache_heartbeat" json:"lancache_heartbeat,omitzero"`
	Registry      string   `yaml:"registry" json:"registry,omitzero"`
	// Fallback only orders the rules, and packed rules are in order.
	Fallback bool `yaml:"fallback" json:"-"`

	// locate returns the file and the line of a place in the rule, as messages start with them.
	locate func(place ...any) string
	preset string // its name, if the rule is from one
}

// mistake is an error at a place in the document: a list of field names and indexes.
type mistake struct {
	error
	place []any
}

func at(err error, place ...any) *mistake {
	if err == nil {
		return nil
	}
	return &mistake{err, place}
}

// lineOf returns the line of as much of a place as exists.
func lineOf(n *yaml.Node, place ...any) int {
	for i, child := range n.Content {
		if len(place) > 0 && n.Kind == yaml.SequenceNode && place[0] == i {
			return lineOf(child, place[1:]...)
		} else if len(place) > 0 && n.Kind == yaml.MappingNode && i%2 == 0 && place[0] == child.Value {
			if len(place) == 1 {
				return child.Line
			}
			return lineOf(n.Content[i+1], place[1:]...)
		}
	}
	return n.Line
}

var (
	yamlLine     = regexp.MustCompile(`^(?:yaml: )?(?:line (\d+): )?`)
	unknownField = regexp.MustCompile(`field (.*) not found in type .*`)
	wrongType    = regexp.MustCompile(`cannot unmarshal .* into (\S+)`)

	errVersion = fmt.Errorf("this release reads only \"version: %d\"", version)
)

// Load reads and checks a rules file. An error names the file and the line.
func Load(path string) (*Set, error) {
	s, err := load(path)
	if err != nil {
		return nil, err
	}
	return s, nil
}

// load returns a Set even with an error, for the names of the files that it has tried.
func load(path string) (*Set, error) {
	s := newSet()
	text, err := s.read(path)
	if err != nil {
		return s, err
	}
	d, root, err := parse(path, text)
	if err != nil {
		return s, err
	}
	locate := func(place ...any) string { return fmt.Sprintf("%s:%d", path, lineOf(root, place...)) }
	if d.Version != version {
		return s, fmt.Errorf("%s: %w", locate("version"), errVersion)
	}
	for i, w := range d.Rules {
		w.locate = func(place ...any) string { return locate(append([]any{"rules", i}, place...)...) }
	}
	included, err := readPresets(d.Include, locate)
	if err != nil {
		return s, err
	}
	for _, w := range fallbacksLast(slices.Concat(d.Rules, included)) {
		if m := s.add(w, filepath.Dir(path)); m != nil {
			return s, fmt.Errorf("%s: %w", w.locate(m.place...), m.error)
		}
	}
	s.pack()
	s.warnings = s.findHidden()
	return s, nil
}

// parse returns a file's document, and its tree for the lines. No rule in it is nil.
func parse(path string, text []byte) (d document, _ *yaml.Node, _ error) {
	// Text pasted from a page has no-break spaces, which YAML takes for letters.
	text = bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" "))
	var root, next yaml.Node
	if err := input.ParseYAML(text, &root); err != nil {
		return d, nil, syntaxError(path, err)
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true)
	if err := decoder.Decode(&d); errors.Is(err, io.EOF) {
		return d, nil, fmt.Errorf("%s:1: the file is empty; start it with \"version: %d\"", path, version)
	} else if err != nil {
		return d, nil, syntaxError(path, err)
	}
	for err := decoder.Decode(&next); !errors.Is(err, io.EOF); err = decoder.Decode(&next) {
		if err != nil {
			return d, nil, syntaxError(path, err)
		} else if next.Content[0].Tag != "!!null" {
			return d, nil, fmt.Errorf("%s:%d: a second document starts here; keep to one", path, next.Line)
		}
	}
	if empty := emptySetting(&root); empty != nil {
		return d, nil, fmt.Errorf("%s:%d: %s has no value; give one, or remove it", path, empty.Line, empty.Value)
	}
	for i, w := range d.Rules {
		d.Rules[i] = cmp.Or(w, &written{}) // an empty item
	}
	return d, root.Content[0], nil
}

func (s *Set) read(path string) ([]byte, error) {
	if !slices.Contains(s.files, path) {
		s.files = append(s.files, path)
	}
	f, err := input.Open(path, input.Options{})
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.All(maxFile)
}

// emptySetting finds the name of one that would count as absent, and so widen its rule.
func emptySetting(n *yaml.Node) *yaml.Node {
	for i, child := range n.Content {
		if n.Kind == yaml.MappingNode && i%2 == 1 && n.Content[i-1].Value != "rules" &&
			(child.Tag == "!!null" || child.Tag == "!!str" && child.Value == "") {
			return n.Content[i-1]
		} else if name := emptySetting(child); name != nil {
			return name
		}
	}
	return nil
}

func syntaxError(path string, err error) error {
	text := err.Error()
	if list, ok := errors.AsType[*yaml.TypeError](err); ok {
		text = unknownField.ReplaceAllString(list.Errors[0], `there is no setting "$1"`)
	}
	m := yamlLine.FindStringSubmatch(text)
	text = text[len(m[0]):]
	if wrongType.MatchString(text) {
		wanted := map[string]string{
			"[]string": "a list, such as [a, b]", "string": "one value", "bool": "true or false",
			"int": "a number, without quotes",
		}
		text = "give " + cmp.Or(wanted[wrongType.FindStringSubmatch(text)[1]], "a version and a list of rules")
	}
	return fmt.Errorf("%s:%s: %s", path, cmp.Or(m[1], "1"), text)
}
