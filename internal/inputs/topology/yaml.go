package topology

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

// yamlVersion is the newest format of the YAML topology.
const yamlVersion = 1

// The keys of each mapping. This format is written by hand, so any other is taken
// for a mistake.
var (
	yamlTopKeys    = []string{"version", "name", "nodes", "links", "origins"}
	yamlNodeKeys   = []string{"name", "capacity", "latitude", "longitude"}
	yamlLinkKeys   = []string{"a", "b", "delay_ms", "distance_km", "bandwidth"}
	yamlOriginKeys = []string{"node", "delay_ms"}
)

var yamlError = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)

func readYAML(d *draft) error {
	root, err := d.parseYAML()
	if err != nil {
		return err
	}
	// A newer format may have keys that this one lacks, so the version comes first.
	for i := 0; i+1 < len(root.Content); i += 2 {
		if value := root.Content[i+1]; input.Key(root.Content[i].Value) == "version" &&
			value.Value != strconv.Itoa(yamlVersion) {
			return d.file.Errorf(value.Line, "has version %.20q, and this huecache reads version %d; "+
				"correct the number or upgrade huecache", value.Value, yamlVersion)
		}
	}
	top, err := d.yamlFields(root, yamlTopKeys)
	if err != nil {
		return err
	}
	d.implicit = top["nodes"] == nil
	if err := d.yamlList(top["nodes"], yamlNodeKeys, d.addYAMLNode); err != nil {
		return err
	}
	if err := d.yamlList(top["links"], yamlLinkKeys,
		func(a attributes) error { return d.addLinkFrom(a.text("a"), a.text("b"), a) }); err != nil {
		return err
	}
	return d.yamlList(top["origins"], yamlOriginKeys, d.addYAMLOrigin)
}

func (d *draft) parseYAML() (*yaml.Node, error) {
	data, err := d.file.Text(maxYAMLSize)
	if err != nil {
		return nil, err
	}
	var document, next yaml.Node
	dec := yaml.NewDecoder(bytes.NewReader(data))
	err = dec.Decode(&document)
	if err == nil {
		err = dec.Decode(&next)
		if errors.Is(err, io.EOF) || err == nil && next.Content[0].Tag == "!!null" {
			return document.Content[0], nil
		} else if err == nil {
			return nil, d.file.Errorf(next.Line, "a second document starts here; keep one network in a file")
		}
	}
	line, message := 0, err.Error()
	if m := yamlError.FindStringSubmatch(message); m != nil {
		line, _ = strconv.Atoi(m[1]) // 0 where the message has none
		message = message[len(m[0]):]
	}
	return nil, d.file.Errorf(line, "the YAML is malformed (%.100q); check the quotes, and indent with spaces", message)
}

// unalias follows an alias. Nothing below a list's entries is visited, so aliases
// cannot multiply.
func unalias(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// yamlFields returns a mapping's values by their keys, with those that it merges
// by "<<".
func (d *draft) yamlFields(n *yaml.Node, keys []string) (map[string]*yaml.Node, error) {
	fields := map[string]*yaml.Node{}
	for depth := 0; n != nil; depth++ {
		n = unalias(n)
		if n.Kind != yaml.MappingNode || depth > maxDepth {
			return nil, d.file.Errorf(n.Line, "expected a mapping here; write 'key: value' with the keys %s",
				strings.Join(keys, ", "))
		}
		var merged *yaml.Node
		var seen []int
		for i := 0; i+1 < len(n.Content); i += 2 {
			key, value := n.Content[i], unalias(n.Content[i+1])
			at := slices.IndexFunc(keys, func(known string) bool { return input.Key(known) == input.Key(key.Value) })
			switch {
			case slices.Contains(seen, at):
				return nil, d.file.Errorf(key.Line, "the key %.40q is repeated; keep one", key.Value)
			case key.Value == "<<":
				merged = value
			case at < 0:
				return nil, d.file.Errorf(key.Line,
					"the key %.40q is unknown; use %s", key.Value, strings.Join(keys, ", "))
			case fields[keys[at]] == nil:
				fields[keys[at]] = value
			}
			seen = append(seen, at)
		}
		n = merged
	}
	return fields, nil
}

// yamlList reads a list of mappings. A bare value stands for the first key.
func (d *draft) yamlList(list *yaml.Node, keys []string, add func(attributes) error) error {
	if list == nil || list.Tag == "!!null" {
		return nil
	}
	if list.Kind != yaml.SequenceNode {
		return d.file.Errorf(list.Line, "expected a list here; start each entry with '- %s:'", keys[0])
	}
	for _, entry := range list.Content {
		a, fields := newAttributes(entry.Line), map[string]*yaml.Node{keys[0]: unalias(entry)}
		if unalias(entry).Kind != yaml.ScalarNode {
			var err error
			fields, err = d.yamlFields(entry, keys)
			if err != nil {
				return err
			}
		}
		for _, key := range keys {
			if value := fields[key]; value != nil && (value.Kind != yaml.ScalarNode || value.Value == "") {
				return d.file.Errorf(value.Line, "%s needs one value; fill it in or remove it", key)
			} else if value != nil {
				a.set(key, value.Value)
			}
		}
		if err := add(a); err != nil {
			return err
		}
	}
	return nil
}

func (d *draft) addYAMLNode(a attributes) error {
	if (a.text("latitude") == "") != (a.text("longitude") == "") {
		return d.file.Errorf(a.line, "a node has only one of latitude and longitude; give both")
	}
	if _, err := a.position(); err != nil {
		return d.file.Errorf(a.line, "%w; give degrees, such as 48.21 and -3.7", err)
	}
	return d.addNodeWith(a.text("name"), a, "capacity")
}

func (d *draft) addYAMLOrigin(a attributes) error {
	delay, err := a.number(units.Delays, "delay_ms")
	if err != nil {
		return d.file.Errorf(a.line, "%w", err)
	}
	if delay != nil && *delay > maxDelayMS {
		return d.file.Errorf(a.line, "an origin's delay is above the limit of %g ms; check its unit", maxDelayMS)
	}
	d.origins = append(d.origins, draftOrigin{a.line, a.text("node"), delay})
	return nil
}
