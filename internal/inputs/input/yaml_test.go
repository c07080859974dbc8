package input_test

import (
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"huecache/internal/inputs/input"
)

func TestAYAMLErrorNamesItsLineAndCause(t *testing.T) {
	for text, want := range map[string]string{
		"version: 1\nnodes:\n\t- a\n":   "line 3: a tab indents this line",
		"plan:\n  a: 1\n  \tb: 2\n":     "line 3: a tab indents this line",
		"```yaml\nversion: 1\n```\n":    "line 1: ``` marks a block of code",
		"version: 1\nlist: []\n```\n":   "line 3: ``` marks a block of code",
		"version: 1\nsecret: @home\n":   "line 2: a value cannot start with",
		"version: 1\nsecret: a: b: c\n": "line 2: mapping values are not allowed",
	} {
		err := input.ParseYAML([]byte(text), new(yaml.Node))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v; want %q", text, err, want)
		}
	}
}
