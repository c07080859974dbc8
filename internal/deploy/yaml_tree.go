package deploy

import (
	"slices"

	"go.yaml.in/yaml/v3"
)

// expand returns a copy of a tree with no comments, aliases or merge keys, in which a change
// to one setting changes no other. Values keep their spelling.
func expand(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return expand(node.Alias)
	}
	result := &yaml.Node{Kind: node.Kind, Tag: node.Tag, Value: node.Value}
	if node.Kind == yaml.ScalarNode {
		result.Style = node.Style
	}
	for _, child := range node.Content {
		result.Content = append(result.Content, expand(child))
	}
	merged := lookUp(result, "<<")
	if merged == nil {
		return result
	}
	remove(result, "<<")
	sources := merged.Content
	if merged.Kind == yaml.MappingNode {
		sources = []*yaml.Node{merged}
	}
	for _, source := range sources {
		for pair := range slices.Chunk(source.Content, 2) {
			if lookUp(result, pair[0].Value) == nil {
				result.Content = append(result.Content, pair...)
			}
		}
	}
	return result
}

// keyIndex returns where a key stands in a mapping's content, or -1. Its value follows it.
func keyIndex(mapping *yaml.Node, key string) int {
	for i := 0; mapping.Kind == yaml.MappingNode && i < len(mapping.Content); i += 2 {
		if mapping.Content[i].Value == key {
			return i
		}
	}
	return -1
}

func lookUp(mapping *yaml.Node, key string) *yaml.Node {
	i := keyIndex(mapping, key)
	if i < 0 {
		return nil
	}
	return mapping.Content[i+1]
}

// isUnset reports whether a setting is absent, or has no value.
func isUnset(value *yaml.Node) bool { return value == nil || value.Tag == "!!null" }

func remove(mapping *yaml.Node, key string) {
	if i := keyIndex(mapping, key); i >= 0 {
		mapping.Content = slices.Delete(mapping.Content, i, i+2)
	}
}

func set(mapping *yaml.Node, key string, value any) {
	node := new(yaml.Node)
	_ = node.Encode(value) // strings, numbers and structs of them always encode
	if i := keyIndex(mapping, key); i >= 0 {
		mapping.Content[i+1] = node
		return
	}
	mapping.Content = append(mapping.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: key}, node)
}
