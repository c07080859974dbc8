package controlplane

import (
	"slices"
	"time"

	"huecache/internal/address"
	"huecache/internal/control/compile"
	"huecache/internal/control/status"
	"huecache/internal/planning"
	"huecache/solver"
)

// placement is a plan with as much of its problem as compiling needs. It is
// stored before it is rolled out, and never changes. The zero value places
// nothing.
type placement struct {
	// Places names the nodes that the plan's indexes stand for.
	Places     []string
	Capacities []float64
	// Contents and Demand cover placed content only.
	Contents []solver.Content
	Demand   []solver.Demand
	Plan     solver.Plan
	// Rules holds the relocations by rule that are in force, by content.
	Rules map[int]rule
	// Pushed holds the URLs that holders fetch at once, by content.
	Pushed map[int]string
	// Formers holds the nodes from which plan.prefetch moves a content.
	Formers map[address.Hash][]address.Node `json:",omitempty"`
	// Sites holds the node of each intercepted host whose configuration names none.
	Sites map[string]string `json:",omitempty"`
	// HotSet says that it covers only the hot set, in a share of each cache.
	HotSet bool
	// Basis is a digest of the settings under which it was made.
	Basis uint64

	Made        time.Time
	Period      time.Duration
	Summary     status.Plan
	Relocations status.Relocations
}

// newPlacement keeps the placed part of a solved problem.
func newPlacement(n *network, p *solver.Problem, plan *solver.Plan) *placement {
	out := &placement{Places: n.topology.Names(), Basis: n.digest, Made: time.Now()}
	for _, node := range p.Network.Nodes {
		out.Capacities = append(out.Capacities, node.Capacity)
	}
	index := make([]int, len(p.Contents))
	for k, c := range p.Contents {
		index[k] = solver.None
		if len(plan.Holders[k]) > 0 {
			index[k] = len(out.Contents)
			out.Contents = append(out.Contents, c)
		}
	}
	for _, d := range p.Demand {
		if k := index[d.Content]; k != solver.None {
			out.Demand = append(out.Demand, solver.Demand{Node: d.Node, Content: int32(k), Requests: d.Requests})
		}
	}
	out.Plan = *planning.Renumber(plan, index, len(out.Contents))
	return out
}

// on returns the placement in the numbering of a network, less what it had at
// nodes that have left.
func (p *placement) on(n *network) *placement {
	names := n.topology.Names()
	to := make(renumbering, len(p.Places))
	same := len(names) == len(p.Places)
	for old, name := range p.Places {
		place, ok := n.place(name)
		to[old] = place
		if !ok {
			to[old] = solver.None
		}
		same = same && names[old] == name && (ok || p.Capacities[old] == 0)
	}
	if same {
		return p
	}
	out := *p
	out.Places, out.Capacities, out.Demand, out.Rules = names, moved(to, p.Capacities, len(names), 0), nil, nil
	for _, d := range p.Demand {
		d.Node = int32(to[d.Node])
		if d.Node != solver.None {
			out.Demand = append(out.Demand, d)
		}
	}
	out.Plan = to.plan(p.Plan, len(names))
	return &out
}

// renumbering gives each old place its new index, or None.
type renumbering []int

func (to renumbering) node(old int) int {
	if old == solver.None {
		return solver.None
	}
	return to[old]
}

// moved reorders a list that has one value for each place.
func moved[T any](to renumbering, values []T, places int, missing T) []T {
	out := slices.Repeat([]T{missing}, places)
	for old, value := range values {
		if to[old] != solver.None {
			out[to[old]] = value
		}
	}
	return out
}

func (to renumbering) plan(old solver.Plan, places int) solver.Plan {
	plan := old
	plan.Holders, plan.Detours, plan.Partitions = make([][]int, len(old.Holders)), map[solver.Request]int{}, nil
	for k, holders := range old.Holders {
		for _, j := range holders {
			if to[j] != solver.None {
				plan.Holders[k] = append(plan.Holders[k], to[j])
			}
		}
		slices.Sort(plan.Holders[k])
	}
	for request, server := range old.Detours {
		request.Node = to[request.Node]
		if request.Node != solver.None && to[server] != solver.None {
			plan.Detours[request] = to[server]
		}
	}
	if old.ColorTables != nil {
		plan.Colors = moved(to, old.Colors, places, solver.None)
		plan.ColorTables = moved(to, old.ColorTables, places, nil)
		for i, table := range plan.ColorTables {
			plan.ColorTables[i] = nil
			for _, route := range table {
				route.Node = to[route.Node]
				if route.Node != solver.None {
					plan.ColorTables[i] = append(plan.ColorTables[i], route)
				}
			}
		}
	}
	for _, partition := range old.Partitions {
		partition.Servers = moved(to, partition.Servers, places, solver.None)
		for i, server := range partition.Servers {
			partition.Servers[i] = to.node(server)
		}
		plan.Partitions = append(plan.Partitions, partition)
	}
	return plan
}

// compiler prepares a placement that is on n.
func (p *placement) compiler(n *network) *compile.Compiler {
	problem := n.problem(n.graph)
	problem.Contents, problem.Demand = p.Contents, p.Demand
	return compile.New(problem, &p.Plan, compile.Settings{})
}

func (p *placement) last() planning.Last { return planning.Last{Made: p.Made, Period: p.Period} }
