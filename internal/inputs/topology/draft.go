package topology

import (
	"cmp"
	"fmt"
	"strings"

	"huecache/internal/inputs/input"
	"huecache/internal/units"
)

// draft is a network as its file states it, before anything is assumed.
type draft struct {
	file     *input.File
	nodes    []draftNode
	byID     map[string]int
	links    []draftLink
	listed   []listedLink // not yet among links
	origins  []draftOrigin
	warnings []string
	// directed is set where a file lists each direction of a link.
	directed bool
	// implicit is set where naming a node in a link declares it.
	implicit bool

	// byFolded finds nodes by their lower-case ids, and has -1 where two share one.
	byFolded map[string]int
	// caseMatters is set where a link joins names that differ only in case.
	caseMatters bool
	// respelled is the first name that was found in another case.
	respelled string

	rates units.Scale
	// largestBare is the largest bandwidth without a unit, and bareSpeeds is set
	// where a speed was ignored for want of one.
	largestBare float64
	bareSpeeds  bool
	// notDegrees is about the first position that is no place on Earth.
	notDegrees error
	// rows is a table's own account.
	rows string
}

type draftNode struct {
	Node
	id string
	// junction marks a point where links meet that is no site of its own.
	junction bool
}

type draftLink struct {
	line      int
	a, b      string
	delayMS   *float64
	km        *float64
	bandwidth units.Rate
}

type draftOrigin struct {
	line    int
	id      string
	delayMS *float64
}

func (d *draft) warnf(format string, args ...any) {
	d.warnings = append(d.warnings, d.file.Errorf(0, format, args...).Error())
}

func (d *draft) addNode(line int, n draftNode) (err error) {
	n.id, err = input.CleanName(n.id)
	if err == nil {
		n.Name, err = input.CleanName(n.Name)
	}
	_, repeated := d.byID[n.id]
	switch {
	case err != nil:
		return d.file.Errorf(line, "node %w", err)
	case n.id == "":
		return d.file.Errorf(line, "a node has no id or name; give it one")
	case repeated:
		return d.file.Errorf(line, "node %.60q is declared twice; remove or rename one", n.id)
	case len(d.nodes) == maxNodes:
		return d.file.Errorf(line, "has more than the limit of %d nodes; merge the routers of each site", maxNodes)
	}
	n.Name = cmp.Or(n.Name, n.id)
	d.byID[n.id] = len(d.nodes)
	addFolded(d.byFolded, n.id, len(d.nodes))
	d.nodes = append(d.nodes, n)
	return nil
}

func (d *draft) addLink(l draftLink) error {
	switch {
	case l.a == "" || l.b == "":
		return d.file.Errorf(l.line, "a link lacks one of its ends; name both")
	case len(d.links) == maxLinks:
		return d.tooManyLinks(l.line)
	case l.delayMS != nil && *l.delayMS > maxDelayMS, l.km != nil && *l.km/kmPerMS > maxDelayMS:
		return d.file.Errorf(l.line, "a link's delay is above the limit of %g ms; check its unit", maxDelayMS)
	}
	d.links = append(d.links, l)
	d.caseMatters = d.caseMatters || l.a != l.b && strings.EqualFold(l.a, l.b)
	return nil
}

func (d *draft) tooManyLinks(line int) error {
	return d.file.Errorf(line, "has more than the limit of %d links; merge the routers of each site", maxLinks)
}

// resolve finds the node that a link or an origin refers to.
func (d *draft) resolve(line int, id string) (int, error) {
	id, err := input.CleanName(id)
	if err != nil {
		return 0, d.file.Errorf(line, "node %w", err)
	}
	if i, ok := d.byID[id]; ok {
		return i, nil
	}
	if i, ok := d.byFolded[strings.ToLower(id)]; ok && i >= 0 && !d.caseMatters {
		d.respelled = cmp.Or(d.respelled, fmt.Sprintf("%.60q as %.60q", id, d.nodes[i].id))
		return i, nil
	}
	if !d.implicit {
		return 0, d.file.Errorf(line, "node %.60q is not declared; add it to the nodes or correct the name", id)
	}
	return len(d.nodes), d.addNode(line, draftNode{id: id})
}

func (d *draft) finish(format string, opts Options) (*Topology, error) {
	if d.notDegrees != nil {
		// One such position shows that all are a drawing's, also those that fit.
		for i := range d.nodes {
			d.nodes[i].Position = nil
		}
		d.warnings = append(d.warnings, d.notDegrees.Error()+", so no position is taken for degrees")
	}
	links, err := d.mergeLinks(*cmp.Or(opts.DefaultDelayMS, new(DefaultDelayMS)))
	if err != nil {
		return nil, err
	}
	if len(d.nodes) == 0 {
		return nil, d.file.Errorf(0, "has no nodes; add at least one link or node")
	}
	t := &Topology{Format: format, Nodes: d.namedNodes(), Links: links, LinkRecords: len(d.links)}
	d.implicit = false
	for _, o := range d.origins {
		node, err := d.resolve(o.line, o.id)
		if err != nil {
			return nil, err
		}
		t.Origins = append(t.Origins, Origin{Node: node, DelayMS: o.delayMS})
	}
	if parts := t.Components(); len(parts) > 1 {
		d.warnf("the network is in %d unconnected parts; caches cooperate only within a part", len(parts))
	}
	d.warnGuesses()
	t.Account, t.Warnings = d.account(t), d.warnings
	return t, nil
}

// namedNodes makes names unique: each bearer of a repeated label gains its id.
func (d *draft) namedNodes() []Node {
	bearers := map[string]int{}
	for _, n := range d.nodes {
		bearers[n.Name]++
	}
	var renamed, junctions, lookalikes []string
	spelling := map[string]string{}
	nodes := make([]Node, len(d.nodes))
	for i, n := range d.nodes {
		if bearers[n.Name] > 1 {
			for bearers[n.Name] > 0 {
				n.Name += "#" + n.id
			}
			bearers[n.Name] = 1
			renamed = append(renamed, n.Name)
		}
		if n.junction {
			junctions = append(junctions, n.Name)
		}
		if other, ok := spelling[strings.ToLower(n.Name)]; ok {
			lookalikes = append(lookalikes, fmt.Sprintf("%q and %q", other, n.Name))
		}
		spelling[strings.ToLower(n.Name)] = n.Name
		nodes[i] = n.Node
	}
	if len(renamed) > 0 {
		d.warnf("%d nodes repeat a label and are named label#id, such as %q", len(renamed), renamed[0])
	}
	if len(junctions) > 0 {
		d.warnf("kept %s as ordinary nodes, such as %q",
			input.Count(len(junctions), "hyperedge junction"), junctions[0])
	}
	if len(lookalikes) > 0 {
		d.warnf("%s differ only in case and are taken as two nodes", lookalikes[0])
	}
	return nodes
}
