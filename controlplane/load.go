package controlplane

import (
	"bytes"
	"errors"
	"io"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"huecache/internal/inputs/input"
)

// LoadConfig reads and checks a configuration file. Relative paths in it start
// at its directory. The adjustments, such as flags, apply before the check.
func LoadConfig(file string, adjust ...func(*Config)) (Config, error) {
	text, err := input.ReadYAML(file)
	if err != nil {
		return Config{}, err
	}
	var tree yaml.Node
	if err := input.ParseYAML(text, &tree); err != nil {
		return Config{}, syntaxError(file, &tree, err)
	}
	config := DefaultConfig()
	config.State = "controller.db"
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true)
	if err := decoder.Decode(&config); err != nil && !errors.Is(err, io.EOF) {
		return Config{}, syntaxError(file, &tree, err)
	}
	var next yaml.Node
	err = decoder.Decode(&next)
	if err == nil && len(next.Content) > 0 && next.Content[0].Tag != "!!null" {
		return Config{}, input.Errorf(file, next.Line, "a second document starts here; remove the ---")
	}
	e := &config.Etcd
	for _, p := range []*string{
		&config.Cert, &config.State, &config.Topology, &config.Rules, &e.CA, &e.Cert, &e.Key, &config.Exchange.Cert,
		&config.Plan.File,
	} {
		if *p != "" && !filepath.IsAbs(*p) {
			*p = filepath.Join(filepath.Dir(file), *p)
		}
	}
	for _, f := range adjust {
		f(&config)
	}
	if _, err := newNetwork(config); err != nil {
		line := 0
		if setting, ok := errors.AsType[*settingError](err); ok {
			line = input.YAMLLine(&tree, setting.path...)
		}
		return Config{}, input.Errorf(file, line, "%w", err)
	}
	return config, nil
}

var (
	yamlLine     = regexp.MustCompile(`line (\d+): (.*)`)
	unknownField = regexp.MustCompile(`^field (.*) not found in type .*`)
	wrongType    = regexp.MustCompile("^cannot unmarshal !!\\w+ (`.*` )?into (.*)")
)

// syntaxError rewords the YAML library's errors, which name Go's types.
func syntaxError(file string, tree *yaml.Node, err error) error {
	found := yamlLine.FindStringSubmatch(err.Error())
	if found == nil {
		// A value's own parser knows no line, but it quotes the value.
		return input.Errorf(file, lineQuoted(tree, err.Error()), "%s",
			input.Printable(strings.TrimPrefix(err.Error(), "yaml: ")))
	}
	line, _ := strconv.Atoi(found[1])
	message := unknownField.ReplaceAllString(found[2],
		"there is no setting '$1' here; check its spelling and indentation")
	if m := wrongType.FindStringSubmatch(message); m != nil {
		message = "the value " + m[1] + "does not fit; give " + describeType(m[2])
	}
	return input.Errorf(file, line, "%s", input.Printable(message))
}

func describeType(name string) string {
	switch {
	case name == "time.Duration":
		return "a time with its unit, such as 30s or 5m"
	case name == "bool":
		return "true or false"
	case name == "string" || name == "solver.Strategy":
		return "one word or quoted text"
	case name == "netip.Prefix" || name == "address.Site":
		return "one prefix"
	case name == "netip.Addr":
		return "one IP address"
	case strings.HasPrefix(name, "[]"):
		return "a list, as in [a, b]"
	case strings.HasPrefix(name, "controlplane."):
		return "settings, as in {name: value}"
	}
	return "a number within the setting's range"
}

func lineQuoted(node *yaml.Node, message string) int {
	if node.Kind == yaml.ScalarNode && strings.Contains(message, strconv.Quote(node.Value)) {
		return node.Line
	}
	for _, child := range node.Content {
		if line := lineQuoted(child, message); line > 0 {
			return line
		}
	}
	return 0
}
