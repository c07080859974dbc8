package controlplane

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"huecache/internal/address"
	"huecache/internal/control/compile"
	demandfile "huecache/internal/inputs/demand"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/planfile"
	"huecache/internal/planning"
	"huecache/solver"
)

// readGivenPlan makes the plan of plan.file the only one that the controller serves.
func (n *network) readGivenPlan() error {
	if n.Plan.File == "" {
		return nil
	}
	file, err := planfile.Load(n.Plan.File, input.Options{})
	if err != nil {
		return at("plan", "file").errorf("%w", err)
	}
	if err := n.give(file); err != nil {
		return at("plan", "file").errorf("%w", input.Errorf(n.Plan.File, 0, "%w", err))
	}
	return nil
}

// inForce returns the given placement, or else the last one in the network's numbering.
func (n *network) inForce(last *placement) *placement {
	if n.given != nil {
		return n.given
	}
	return last.on(n)
}

func (n *network) give(file *solver.PlanFile) error {
	p, err := n.problemOf(file)
	if err != nil {
		return err
	}
	plan, err := file.Plan(p)
	if err != nil {
		return fmt.Errorf("%w; give a plan that was made for this network", err)
	}
	plan.Strategy, plan.UpperBound = cmp.Or(plan.Strategy, "given"), file.UpperBound
	if err := n.checkHolders(p, plan); err != nil {
		return err
	}
	if err := n.nameContents(p, plan, file.Keys.BaseURL); err != nil {
		return err
	}
	// Which copy is the nearest, and how caches evict, are as the plan assumed.
	n.Plan.Manual, n.Plan.Strategy, n.Plan.MaxStretchMS = true, plan.Strategy, p.MaxStretch
	n.objective, n.transitCost = p.Objective, *p.TransitCost
	n.given, err = describe(&view{network: n, placement: new(placement)}, p, plan, planning.OnRequest, time.Now())
	if err != nil {
		return err
	}
	if n.Plan.Prefetch {
		urls := map[address.Hash]string{}
		for _, c := range p.Contents {
			if strings.Contains(c.Name, "://") {
				urls[address.Hash(c.Hash)] = c.Name
			}
		}
		n.given.push(urls)
	}
	return nil
}

// problemOf puts a plan's problem on the network. A plan without one has the network's settings.
func (n *network) problemOf(file *solver.PlanFile) (*solver.Problem, error) {
	if file.Problem != nil {
		for _, node := range file.Problem.Nodes {
			if place, known := n.byName[node.Name]; known && node.Egress {
				n.graph.Nodes[place].Egress = true
			}
		}
		return file.Problem.On(n.graph)
	}
	names := slices.AppendSeq(slices.Collect(maps.Keys(file.Placement)), maps.Keys(file.Tags))
	for _, detour := range file.Detours {
		names = append(names, detour.Content)
	}
	slices.Sort(names)
	p := n.problem(n.graph)
	for _, name := range slices.Compact(names) {
		p.Contents = append(p.Contents, solver.Content{Name: name, OriginDelay: n.missDelay})
	}
	return p, nil
}

func (n *network) checkHolders(p *solver.Problem, plan *solver.Plan) error {
	for k, holders := range plan.Holders {
		for _, place := range holders {
			if node := n.nodes[place]; node == nil || node.NoCache {
				return fmt.Errorf("the plan puts %.100q at %q, which has no cache here; "+
					"list it in nodes, or plan again with a capacity of 0 for it",
					p.Contents[k].Name, n.topology.Nodes[place].Name)
			}
		}
	}
	return nil
}

// nameContents gives each content the key, the hash and the class that the caches will give it.
func (n *network) nameContents(p *solver.Problem, plan *solver.Plan, baseURL string) error {
	naming, err := demandfile.NewNaming(n.rules, baseURL)
	if err != nil {
		return err
	}
	if n.rulesFile != nil {
		naming.Stored = n.rulesFile.Current()
	}
	var withoutOrigin []string
	for k := range p.Contents {
		c := &p.Contents[k]
		name := naming.Named(c.Name)
		moved := c.Hash != 0 && (c.Hash != name.Hash || c.Class != name.Class)
		if moved && plan.Partitions != nil {
			return fmt.Errorf("the plan's partitions need %.100q to have hash %s and class %d, "+
				"but keys and classes here give it %s and %d; plan with the same rules",
				c.Name, address.Hash(c.Hash), c.Class, address.Hash(name.Hash), name.Class)
		}
		c.Name, c.Hash, c.Class = name.Name, name.Hash, name.Class
		if !strings.Contains(c.Name, "://") {
			withoutOrigin = append(withoutOrigin, c.Name)
		}
	}
	if len(withoutOrigin) > 0 {
		n.topology.Warnings = append(n.topology.Warnings, fmt.Sprintf(
			"caches name contents by whole URLs, so no request will match %d of the plan's, such as %.100q; "+
				"plan with --base-url", len(withoutOrigin), withoutOrigin[0]))
	}
	return nil
}

// GivenPlan compiles a plan as the controller of a configuration would while every cache is up.
// It serves the commands that need no running controller, and is no stable interface.
func GivenPlan(config Config, file *solver.PlanFile) (*compile.Compiler, *solver.Network, error) {
	config.Plan.File = ""
	n, err := newNetwork(config)
	if err != nil {
		return nil, nil, err
	}
	if err := n.give(file); err != nil {
		return nil, nil, err
	}
	planned := map[string]float64{}
	for _, node := range file.Nodes {
		planned[node.Name] = node.Capacity
	}
	v := &view{network: n, placement: n.given, states: map[string]nodeState{}}
	for i := range n.Nodes {
		m := member{Node: &n.Nodes[i]}
		m.Alive = true
		as := compile.Planned(cmp.Or(float64(m.Capacity), planned[m.Name], 1))
		v.states[m.Name] = nodeState{State: m.state(), Capacity: as.Capacity, Abilities: as.Abilities}
	}
	return n.given.compiler(n).With(v.settings()), n.graph, nil
}

// KeyRules returns the rules by which the controller of a configuration names contents.
// Like GivenPlan, it is no stable interface.
func KeyRules(config Config) (address.Rules, error) {
	n := &network{Config: config, byName: map[string]int{}}
	if err := n.readPlaces(); err != nil {
		return address.Rules{}, err
	}
	err := n.readClasses()
	return n.rules, err
}
