package solver

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"huecache/internal/address"
)

// ReadPlanFile reads a [PlanFile]'s JSON, of which only the placement is required.
func ReadPlanFile(data []byte) (*PlanFile, error) {
	file := new(PlanFile)
	err := json.Unmarshal(data, file)
	switch {
	case file.Version > planVersion:
		return nil, fmt.Errorf("is a plan of format %d, and this huecache reads up to %d; upgrade it",
			file.Version, planVersion)
	case err != nil:
		return nil, fmt.Errorf("%w; give the output of 'huecache plan --json'", err)
	case file.Placement == nil:
		return nil, errors.New("has no placement; give the output of 'huecache plan --json'")
	}
	return file, nil
}

// Plan returns the file's plan in the numbering of a problem, which must have every node
// and content that the plan names. Capacities and limits are not checked.
func (s *PlanFile) Plan(p *Problem) (*Plan, error) {
	nodeNames, contentNames := p.fileNames()
	nodes, contents := newFinder("node", nodeNames), newFinder("content", contentNames)
	plan := &Plan{
		Strategy: s.Strategy, Holders: make([][]int, len(p.Contents)), Separators: s.Separators, GammaK: s.GammaK,
	}
	for _, name := range slices.Sorted(maps.Keys(s.Placement)) {
		var holders []int
		for _, node := range s.Placement[name] {
			holders = append(holders, nodes.index(node))
		}
		k := contents.index(name)
		if err := cmp.Or(contents.err, nodes.err); err != nil {
			return nil, fmt.Errorf("the placement of %.100q: %w", name, err)
		}
		slices.Sort(holders)
		plan.Holders[k] = slices.Compact(holders)
	}
	if len(s.Detours) > 0 {
		plan.Detours = map[Request]int{}
	}
	for _, d := range s.Detours {
		plan.Detours[Request{nodes.index(d.Node), contents.index(d.Content)}] = nodes.index(d.Server)
	}
	s.readPartitions(plan, nodes)
	err := s.readColors(plan, nodes, contents)
	if err := cmp.Or(err, contents.err, nodes.err); err != nil {
		return nil, err
	}
	return plan, p.checkSteering(plan)
}

func (s *PlanFile) readPartitions(plan *Plan, nodes *finder) {
	for _, part := range s.Partitions {
		servers := slices.Repeat([]int{None}, len(nodes.byName))
		for node, server := range part.Servers {
			servers[nodes.index(node)] = nodes.index(server)
		}
		plan.Partitions = append(plan.Partitions, Partition{part.Class, part.First, part.Last, servers})
	}
	slices.SortStableFunc(plan.Partitions, func(a, b Partition) int {
		return cmp.Or(cmp.Compare(a.Class, b.Class), cmp.Compare(a.First, b.First))
	})
}

func (s *PlanFile) readColors(plan *Plan, nodes, contents *finder) error {
	if len(s.ColorTables) == 0 {
		return nil
	}
	if len(s.Partitions) > 0 {
		return errors.New("a plan steers by color_tables or by partitions, not by both")
	}
	plan.ColorTables = make([][]ColorRoute, len(nodes.byName))
	plan.Colors = slices.Repeat([]int{None}, len(nodes.byName))
	for _, node := range slices.Sorted(maps.Keys(s.ColorTables)) {
		from := nodes.index(node)
		for _, route := range s.ColorTables[node] {
			server := nodes.index(route.Server)
			plan.ColorTables[from] = append(plan.ColorTables[from], ColorRoute{route.Color, server})
			// A plan without a list of nodes gives their colors only here.
			plan.Colors[server] = route.Color
		}
	}
	for _, n := range s.Nodes {
		if n.Color != nil {
			plan.Colors[nodes.index(n.Name)] = *n.Color
		}
	}
	plan.Tags = make([]uint16, len(contents.byName))
	for name, digits := range s.Tags {
		tag, err := strconv.ParseUint(digits, 2, address.MaxColors)
		if err != nil {
			return fmt.Errorf("the tag of %.100q is %.20q; write up to 16 binary digits", name, digits)
		}
		k := contents.index(name)
		if contents.err != nil {
			return contents.err
		}
		plan.Tags[k] = uint16(tag)
	}
	return nil
}
