package entries

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"huecache/internal/address"
	"huecache/internal/inputs/demand"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/topology"
)

// Names are what is known of the numbers in a switch, which itself holds no name. The zero
// value knows none, and applies the default key rules.
type Names struct {
	Nodes    map[address.Node]string
	Contents map[address.Hash]string
	Naming   demand.Naming
}

// Node words a node, as in "2 (osaka)".
func (n *Names) Node(id address.Node) string {
	if name := n.Nodes[id]; name != "" {
		return fmt.Sprintf("%d (%s)", id, input.Printable(name))
	}
	return strconv.Itoa(int(id))
}

// FindNode reads a node's number or its name. A number is always taken for the node's.
func (n *Names) FindNode(text string) (address.Node, error) {
	if text == "" || strings.Trim(text, "-0123456789") == "" {
		id, err := strconv.ParseUint(text, 10, 16)
		if err != nil || id == 0 || id > uint64(address.MaxNode) {
			return 0, fmt.Errorf("node %.20q is not a number from 1 to %d", text, address.MaxNode)
		}
		return address.Node(id), nil
	}
	if len(n.Nodes) == 0 {
		return 0, fmt.Errorf("no node is known as %.60q; give its number, or the names with --plan, "+
			"--topology or --config", text)
	}
	ids := slices.Sorted(maps.Keys(n.Nodes))
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = n.Nodes[id]
	}
	i, err := topology.NewIndex(names).Find(text)
	return ids[i], err
}

// Learn names the content of a URL, a path or an opaque ID, and remembers its key.
func (n *Names) Learn(object string) (address.Name, error) {
	url, err := n.Naming.URL(object)
	if err != nil {
		return address.Name{}, err
	}
	c := n.Naming.Content(url)
	if n.Contents == nil {
		n.Contents = map[address.Hash]string{}
	}
	n.Contents[address.Hash(c.Hash)] = c.Name
	return address.Name{Key: c.Name, Hash: address.Hash(c.Hash), Class: address.Class(c.Class)}, nil
}
