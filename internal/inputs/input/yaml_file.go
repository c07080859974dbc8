package input

import (
	"bytes"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"huecache/internal/units"
)

// ReadYAML returns the text of a YAML file, ready for [ParseYAML].
func ReadYAML(file string) ([]byte, error) {
	f, err := Open(file, Options{})
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := f.All(64 * units.MiB)
	if err != nil {
		return nil, err
	}
	for i, line := range bytes.Split(text, []byte("\n")) {
		if !utf8.Valid(line) {
			return nil, Errorf(file, i+1, "this is not UTF-8; save the file as UTF-8")
		}
	}
	// Text pasted from a page has no-break spaces, which YAML takes for letters.
	return bytes.ReplaceAll(text, []byte(":\u00a0"), []byte(": ")), nil
}

// YAMLLine returns the line of the setting that a path of keys and list indexes leads to.
// If the document lacks that setting, it returns the line of the nearest enclosing one.
func YAMLLine(tree *yaml.Node, path ...any) (line int) {
	if len(tree.Content) == 0 {
		return 0
	}
	node := tree.Content[0]
	for _, step := range path {
		parent := node
		for i, child := range parent.Content {
			if parent.Kind == yaml.SequenceNode && step == i {
				node, line = child, child.Line
			} else if parent.Kind == yaml.MappingNode && i%2 == 0 && step == child.Value {
				node, line = parent.Content[i+1], child.Line
			}
		}
		if node == parent {
			break
		}
	}
	return line
}
