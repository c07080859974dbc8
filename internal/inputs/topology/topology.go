// Package topology reads network maps in the formats that operators and researchers
// have, and says what it had to assume.
//
// Start reading at Topology in topology.go, and then read.go, which recognises the
// format. Each format has a file that parses it into a draft, the network exactly as
// the file states it. draft.go and links.go make a Topology of that: they merge parallel
// links and supply missing delays. network.go converts it for the solver.
package topology

import (
	"fmt"
	"strings"

	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

// Topology is an undirected network. It may be disconnected.
type Topology struct {
	// Format names the file's format, such as "gml".
	Format string
	// Nodes are in the file's order, and their names are unique and printable.
	Nodes []Node
	// Links hold no loops, and at most one link for each pair of nodes, in order.
	Links []Link
	// LinkRecords counts the links as the file lists them.
	LinkRecords int
	// Origins are the nodes through which the file says origins are reached.
	Origins []Origin
	// Account says how the file was understood, and Warnings what was assumed.
	Account  string
	Warnings []string
}

// Node is a place that may hold a cache.
type Node struct {
	Name string
	// Position is nil where the file gives none.
	Position *Position
	// Capacity is nil where the file gives none.
	Capacity *units.Size
}

// Position is in degrees north and east.
type Position struct{ Latitude, Longitude float64 }

// Link joins two nodes, given as indexes with A < B.
type Link struct {
	A, B    int
	DelayMS float64
	// Bandwidth is 0 where it is unknown.
	Bandwidth units.Rate
}

// Origin is a way out of the network to the origin servers.
type Origin struct {
	Node int
	// DelayMS is the delay from Node to the origin; nil where the file gives none.
	DelayMS *float64
}

// Names returns the nodes' names.
func (t *Topology) Names() []string {
	names := make([]string, len(t.Nodes))
	for i, n := range t.Nodes {
		names[i] = n.Name
	}
	return names
}

// Components returns the connected parts, ordered by their first nodes.
func (t *Topology) Components() (parts [][]int) {
	neighbors := make([][]int, len(t.Nodes))
	for _, l := range t.Links {
		neighbors[l.A] = append(neighbors[l.A], l.B)
		neighbors[l.B] = append(neighbors[l.B], l.A)
	}
	seen := make([]bool, len(t.Nodes))
	for first := range t.Nodes {
		if seen[first] {
			continue
		}
		seen[first] = true
		part := []int{first}
		for i := 0; i < len(part); i++ {
			for _, n := range neighbors[part[i]] {
				if !seen[n] {
					seen[n] = true
					part = append(part, n)
				}
			}
		}
		parts = append(parts, part)
	}
	return parts
}

// Index finds nodes by name.
type Index struct {
	names            []string
	byName, byFolded map[string]int
}

// NewIndex indexes node names.
func NewIndex(names []string) *Index {
	x := &Index{names: names, byName: make(map[string]int, len(names)), byFolded: map[string]int{}}
	for i, name := range names {
		x.byName[name] = i
		addFolded(x.byFolded, name, i)
	}
	return x
}

// addFolded lists a node under its lower-case name, or -1 where two share that.
func addFolded(byFolded map[string]int, name string, node int) {
	name = strings.ToLower(name)
	if _, shared := byFolded[name]; shared {
		node = -1
	}
	byFolded[name] = node
}

// Find returns a node's index. Letter case counts only where it tells two nodes
// apart. The error suggests names that exist.
func (x *Index) Find(name string) (int, error) {
	if i, ok := x.byName[name]; ok {
		return i, nil
	}
	if i, ok := x.byFolded[strings.ToLower(name)]; ok && i >= 0 {
		return i, nil
	}
	if clean, err := input.CleanName(name); err == nil && clean != name {
		return x.Find(clean)
	}
	key := input.Key(name)
	for _, known := range x.names {
		if input.Key(known) == key {
			return 0, fmt.Errorf("node %.60q is not in the topology; did you mean %q?", name, known)
		}
	}
	const shown = 5
	list := strings.Join(x.names[:min(shown, len(x.names))], ", ")
	if len(x.names) > shown {
		list += ", ... ('huecache topology --list FILE' shows all)"
	}
	return 0, fmt.Errorf("node %.60q is not in the topology; use one of %s", name, list)
}

// findList takes one name, which may hold commas, or else names between commas.
func (x *Index) findList(list string) (nodes []int, _ error) {
	if i, err := x.Find(list); err == nil {
		return []int{i}, nil
	}
	for name := range strings.SplitSeq(list, ",") {
		i, err := x.Find(name)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, i)
	}
	return nodes, nil
}
