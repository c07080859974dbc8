package solver

import (
	"fmt"
	"maps"
	"slices"
	"strconv"

	"huecache/internal/address"
)

// ProblemFile is a [Problem] with nodes and contents by name. Its JSON is what an exec:
// strategy reads. A [PlanFile] has one too, so that a plan can be compiled again.
type ProblemFile struct {
	Version     int     `json:"version"`
	Objective   string  `json:"objective"`
	TransitCost float64 `json:"transit_cost"`
	// PeriodSeconds is the time that the requests cover.
	PeriodSeconds float64          `json:"period_seconds,omitempty"`
	MaxTransit    *float64         `json:"max_transit,omitempty"`
	MaxCopies     int              `json:"max_copies,omitempty"`
	MaxStretchMS  *float64         `json:"max_stretch_ms,omitempty"`
	MoveCost      *float64         `json:"move_cost,omitempty"`
	ClassEgress   map[uint8]string `json:"class_egress,omitempty"`

	Nodes    []ProblemNode    `json:"nodes"`
	Links    []ProblemLink    `json:"links"`
	Contents []ProblemContent `json:"contents"`
}

// ProblemNode is a [Node].
type ProblemNode struct {
	Name     string  `json:"name"`
	Capacity float64 `json:"capacity"`
	Egress   bool    `json:"egress"`
}

// ProblemLink is a [Link].
type ProblemLink struct {
	A         string  `json:"a"`
	B         string  `json:"b"`
	DelayMS   float64 `json:"delay_ms"`
	Bandwidth float64 `json:"bandwidth,omitempty"`
}

// ProblemContent is a [Content] with its demand.
type ProblemContent struct {
	Name          string  `json:"name"`
	Size          float64 `json:"size"`
	OriginDelayMS float64 `json:"origin_delay_ms"`
	// Hash has twelve hexadecimal digits.
	Hash  string `json:"hash"`
	Class uint8  `json:"class"`
	// Requests are by node, and Current names the nodes that hold it now.
	Requests map[string]float64 `json:"requests"`
	Current  []string           `json:"current,omitempty"`
}

// fileNames returns the names under which JSON can tell a problem's nodes and contents apart.
func (p *Problem) fileNames() (nodes, contents []string) {
	for _, n := range p.Network.Nodes {
		nodes = append(nodes, n.Name)
	}
	for _, c := range p.Contents {
		contents = append(contents, c.Name)
	}
	return distinct(nodes), distinct(contents)
}

// distinct replaces the bytes that are not UTF-8, as JSON does, and numbers repeated names.
func distinct(names []string) []string {
	taken := make(map[string]bool, len(names))
	for i, name := range names {
		name = string([]rune(name))
		for taken[name] {
			name += "#" + strconv.Itoa(i)
		}
		names[i], taken[name] = name, true
	}
	return names
}

// newProblemFile describes a valid problem, with the contents that keep accepts.
func newProblemFile(p *Problem, keep func(content int) bool) *ProblemFile {
	nodes, contents := p.fileNames()
	f := &ProblemFile{
		Version: planVersion, Objective: p.Objective.String(), TransitCost: p.transitCost(), PeriodSeconds: p.Period,
		MaxTransit: p.MaxTransit, MaxCopies: p.MaxCopies, MaxStretchMS: p.MaxStretch, MoveCost: p.MoveCost,
		ClassEgress: map[uint8]string{}, Links: []ProblemLink{}, Contents: []ProblemContent{},
	}
	for class, node := range p.ClassEgress {
		f.ClassEgress[class] = nodes[node]
	}
	for j, n := range p.Network.Nodes {
		f.Nodes = append(f.Nodes, ProblemNode{nodes[j], n.Capacity, n.Egress})
	}
	for _, l := range p.Network.Links {
		f.Links = append(f.Links, ProblemLink{nodes[l.A], nodes[l.B], l.Delay, l.Bandwidth})
	}
	requests := make([]map[string]float64, len(p.Contents))
	for k, c := range p.Contents {
		if !keep(k) {
			continue
		}
		hash := address.Hash(c.Hash)
		if hash == 0 {
			hash = address.HashKey(c.Name)
		}
		requests[k] = map[string]float64{}
		content := ProblemContent{
			Name: contents[k], Size: c.Size, OriginDelayMS: c.OriginDelay, Hash: hash.String(), Class: c.Class,
			Requests: requests[k],
		}
		if p.Current != nil {
			for _, j := range p.Current[k] {
				content.Current = append(content.Current, nodes[j])
			}
		}
		f.Contents = append(f.Contents, content)
	}
	for _, d := range p.Demand {
		if requests[d.Content] != nil {
			requests[d.Content][nodes[d.Node]] += d.Requests
		}
	}
	return f
}

// Problem returns the problem that the file describes, without a current placement.
func (f *ProblemFile) Problem() (*Problem, error) {
	var (
		nodes []Node
		names []string
		links []Link
	)
	for _, n := range f.Nodes {
		nodes, names = append(nodes, Node(n)), append(names, n.Name)
	}
	find := newFinder("node", names)
	for _, l := range f.Links {
		links = append(links, Link{find.index(l.A), find.index(l.B), l.DelayMS, l.Bandwidth})
	}
	if find.err != nil {
		return nil, find.err
	}
	network, err := NewNetwork(nodes, links)
	if err != nil {
		return nil, err
	}
	return f.On(network)
}

// On is Problem for another network. The requests of nodes that it lacks are left out.
func (f *ProblemFile) On(network *Network) (*Problem, error) {
	objective, err := ParseObjective(f.Objective)
	if err != nil {
		return nil, err
	}
	p := &Problem{
		Network: network, Objective: objective, TransitCost: new(f.TransitCost), Period: f.PeriodSeconds,
		MaxTransit: f.MaxTransit, MaxCopies: f.MaxCopies, MaxStretch: f.MaxStretchMS, MoveCost: f.MoveCost,
		ClassEgress: map[uint8]int{},
	}
	names, _ := p.fileNames()
	nodes := newFinder("node", names)
	for class, node := range f.ClassEgress {
		p.ClassEgress[class] = nodes.index(node)
	}
	if nodes.err != nil {
		return nil, nodes.err
	}
	for k, c := range f.Contents {
		hash, err := strconv.ParseUint(c.Hash, 16, 48)
		if err != nil || hash < uint64(address.MinHash) {
			return nil, fmt.Errorf("content %.60q has the hash %.20q, which no content can have", c.Name, c.Hash)
		}
		p.Contents = append(p.Contents, Content{c.Name, c.Size, c.OriginDelayMS, hash, c.Class})
		for _, node := range slices.Sorted(maps.Keys(c.Requests)) {
			if j, known := nodes.byName[node]; known {
				p.Demand = append(p.Demand, Demand{int32(j), int32(k), c.Requests[node]})
			}
		}
	}
	return p, p.validate()
}

// finder turns names into indexes, and remembers the first name that it did not know.
type finder struct {
	kind   string
	byName map[string]int
	err    error
}

func newFinder(kind string, names []string) *finder {
	f := &finder{kind: kind, byName: make(map[string]int, len(names))}
	for i, name := range names {
		f.byName[name] = i
	}
	return f
}

// index returns 0 for an unknown name.
func (f *finder) index(name string) int {
	i, known := f.byName[name]
	if !known && f.err == nil {
		f.err = fmt.Errorf("there is no %s %.100q", f.kind, name)
	}
	return i
}
