package input

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"sort"
	"strings"

	"go.yaml.in/yaml/v3"
)

var yamlPlace = regexp.MustCompile(`^yaml: (line \d+: )?`)

// ParseYAML reads a text's first document. The library often blames the line on which the
// enclosing list starts; this error has the first line with which the text goes wrong.
func ParseYAML(text []byte, tree *yaml.Node) error {
	err := yaml.Unmarshal(text, tree)
	if err == nil {
		return nil
	}
	lines := slices.Collect(bytes.Lines(text))
	good := sort.Search(len(lines), func(last int) bool {
		early := yaml.Unmarshal(bytes.Join(lines[:last+1], nil), new(yaml.Node))
		return early != nil && early.Error() == err.Error()
	})
	message := yamlPlace.ReplaceAllString(err.Error(), "")
	if good < len(lines) {
		message = plainYAMLError(message, string(lines[good]))
	}
	return fmt.Errorf("yaml: line %d: %s", good+1, message)
}

// plainYAMLError names the cause and the remedy where the library's message about a line names neither.
func plainYAMLError(message, line string) string {
	rest := strings.TrimLeft(line, " ")
	badCharacter := strings.HasPrefix(message, "found character that cannot start")
	switch {
	case strings.HasPrefix(rest, "\t"):
		return "a tab indents this line; indent with spaces"
	case strings.HasPrefix(rest, "```"):
		return "``` marks a block of code in a page, and is no part of the YAML; remove this line"
	case badCharacter:
		return "a value cannot start with a tab, `, @ or %; put it in quotes"
	}
	return message
}
