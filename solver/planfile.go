package solver

import (
	"cmp"
	"fmt"
	"slices"
)

// planVersion is the format of a [PlanFile].
const planVersion = 1

// PlanFile is a plan and its score, with nodes and contents by name. Its JSON is
// what `huecache plan --json` prints, and what [ReadPlanFile] reads.
type PlanFile struct {
	Version   int      `json:"version"`
	Strategy  Strategy `json:"strategy"`
	Objective string   `json:"objective"`
	// TransitCost is the price in the utility, under the objective traffic.
	TransitCost *float64 `json:"transit_cost,omitempty"`
	Utility     float64  `json:"utility"`
	UpperBound  float64  `json:"upper_bound"`
	// Gap is the share of the upper bound that the plan may fall short of the best.
	Gap               float64 `json:"gap"`
	TimedOut          bool    `json:"timed_out,omitempty"`
	AccelerationRatio float64 `json:"acceleration_ratio"`
	TrafficRatio      float64 `json:"traffic_ratio"`
	NormalizedTraffic float64 `json:"normalized_traffic"`
	LocalHits         float64 `json:"local_hits"`
	RemoteHits        float64 `json:"remote_hits"`
	Misses            float64 `json:"misses"`
	Transit           float64 `json:"transit"`
	Internal          float64 `json:"internal"`
	StretchMS         float64 `json:"stretch_ms"`
	Contents          int     `json:"contents"`
	Copies            int     `json:"copies"`
	NewCopies         int     `json:"new_copies"`
	Moved             float64 `json:"moved"`

	Nodes []PlanNode `json:"nodes"`
	Links []PlanLink `json:"links"`

	// These say where requests go, when that is not simply to the nearest copy.
	Detours    []PlanDetour `json:"detours,omitempty"`
	Separators []int        `json:"separators,omitempty"`
	GammaK     float64      `json:"gamma_k,omitempty"`
	GammaTable []PlanRanks  `json:"gamma_table,omitempty"`
	// Tags are written with the highest color first, and ColorTables nearest first.
	Tags        map[string]string           `json:"tags,omitempty"`
	ColorTables map[string][]PlanColorRoute `json:"color_tables,omitempty"`
	Partitions  []PlanPartition             `json:"partitions,omitempty"`

	// Placement names the holders of each placed content.
	Placement map[string][]string `json:"placement"`

	// Problem has only the contents that the plan names. Plans of earlier releases lack it.
	Problem *ProblemFile `json:"problem,omitempty"`
	Keys    PlanKeys     `json:"keys,omitzero"`
}

// PlanKeys say how the contents' names were turned into keys. [NewPlanFile] leaves them to its caller.
type PlanKeys struct {
	// BaseURL was put before bare paths.
	BaseURL     string   `json:"base_url,omitempty"`
	Groups      []string `json:"groups,omitempty"`
	IgnoreQuery bool     `json:"ignore_query,omitempty"`
}

// PlanNode is what a cache holds and serves.
type PlanNode struct {
	Name     string  `json:"name"`
	Capacity float64 `json:"capacity"`
	Stored   float64 `json:"stored"`
	Copies   int     `json:"copies"`
	Served   float64 `json:"served"`
	Color    *int    `json:"color,omitempty"`
}

// PlanLink is the traffic on a link.
type PlanLink struct {
	A    string  `json:"a"`
	B    string  `json:"b"`
	AToB float64 `json:"a_to_b"`
	BToA float64 `json:"b_to_a"`
	// Limit is what each direction can carry in the period.
	Limit float64 `json:"limit,omitempty"`
}

// NewPlanFile scores a plan that was made for p. The table may be nil.
func NewPlanFile(p *Problem, plan *Plan, table *GammaTable) (*PlanFile, error) {
	s, err := Evaluate(p, plan)
	if err != nil {
		return nil, err
	}
	r := &PlanFile{
		Version: planVersion, Strategy: plan.Strategy, Objective: p.Objective.String(), TimedOut: plan.TimedOut,
		// The two sums round differently where the plan is the best.
		Utility: s.Utility, UpperBound: max(plan.UpperBound, s.Utility),
		AccelerationRatio: s.AccelerationRatio, TrafficRatio: s.TrafficRatio, NormalizedTraffic: s.NormalizedTraffic,
		LocalHits: s.LocalHits, RemoteHits: s.RemoteHits, Misses: s.Misses, Transit: s.Transit, StretchMS: s.Stretch,
		Contents: len(p.Contents), Copies: s.Copies, NewCopies: s.NewCopies, Moved: s.Moved,
		Links: []PlanLink{}, Placement: map[string][]string{},
	}
	r.Gap = (r.UpperBound - r.Utility) / cmp.Or(r.UpperBound, 1)
	r.Internal = s.Internal
	if p.Objective == SaveTraffic {
		r.TransitCost = new(p.transitCost())
	}
	r.addSteering(p, plan, table)
	r.Problem = newProblemFile(p, plan.names())
	for j, n := range p.Network.Nodes {
		r.Nodes = append(r.Nodes,
			PlanNode{Name: n.Name, Capacity: n.Capacity, Stored: s.Stored[j], Served: s.Served[j]})
		if plan.Colors != nil && plan.Colors[j] != None {
			r.Nodes[j].Color = &plan.Colors[j]
		}
	}
	for l, link := range p.Network.Links {
		r.Links = append(r.Links, PlanLink{
			r.Nodes[link.A].Name, r.Nodes[link.B].Name, s.LinkLoad[l][0], s.LinkLoad[l][1], link.Bandwidth * p.Period,
		})
	}
	for k, holders := range plan.Holders {
		for _, j := range holders {
			r.Nodes[j].Copies++
			r.Placement[p.Contents[k].Name] = append(r.Placement[p.Contents[k].Name], r.Nodes[j].Name)
		}
	}
	return r, nil
}

// names returns a test for the contents that a plan says anything about.
func (p *Plan) names() func(content int) bool {
	detoured := map[int]bool{}
	for request := range p.Detours {
		detoured[request.Content] = true
	}
	return func(k int) bool { return len(p.Holders[k]) > 0 || detoured[k] || k < len(p.Tags) && p.Tags[k] != 0 }
}

// PlanDetour is an exception to the nearest copy.
type PlanDetour struct {
	Node    string `json:"node"`
	Content string `json:"content"`
	// Server is the node itself where it asks the origin.
	Server string `json:"server"`
}

// PlanRanks is a row of a [GammaTable].
type PlanRanks struct {
	K          float64 `json:"k"`
	Separators []int   `json:"separators"`
}

// PlanColorRoute sends a color to a cache.
type PlanColorRoute struct {
	Color  int    `json:"color"`
	Server string `json:"server"`
}

// PlanPartition gives the cache that each node asks for some slices.
type PlanPartition struct {
	Class   uint8             `json:"class"`
	First   int               `json:"first_slice"`
	Last    int               `json:"last_slice"`
	Servers map[string]string `json:"servers"`
}

func (s *PlanFile) addSteering(p *Problem, plan *Plan, table *GammaTable) {
	name := func(node int) string { return p.Network.Nodes[node].Name }
	s.Separators, s.GammaK = plan.Separators, plan.GammaK
	s.Tags, s.ColorTables = map[string]string{}, map[string][]PlanColorRoute{}
	for request, server := range plan.Detours {
		s.Detours = append(s.Detours, PlanDetour{name(request.Node), p.Contents[request.Content].Name, name(server)})
	}
	slices.SortFunc(s.Detours, func(a, b PlanDetour) int {
		return cmp.Or(cmp.Compare(a.Content, b.Content), cmp.Compare(a.Node, b.Node))
	})
	if table != nil {
		for _, row := range table.Rows {
			s.GammaTable = append(s.GammaTable, PlanRanks(row))
		}
	}
	for k, tag := range plan.Tags {
		if tag != 0 {
			s.Tags[p.Contents[k].Name] = fmt.Sprintf("%0*b", len(plan.Separators), tag)
		}
	}
	for node, routes := range plan.ColorTables {
		for _, route := range routes {
			s.ColorTables[name(node)] = append(s.ColorTables[name(node)], PlanColorRoute{route.Color, name(route.Node)})
		}
	}
	for _, partition := range plan.Partitions {
		servers := map[string]string{}
		for node, server := range partition.Servers {
			if server != None {
				servers[name(node)] = name(server)
			}
		}
		if len(servers) > 0 {
			s.Partitions = append(s.Partitions,
				PlanPartition{partition.Class, partition.First, partition.Last, servers})
		}
	}
}

// ReadPlacement reads a [PlanFile]'s JSON as a value for p.Current. Contents that p
// lacks are dropped. So are copies at nodes that it lacks: gone names the node of each.
func ReadPlacement(data []byte, p *Problem) (holders [][]int, gone []string, err error) {
	file, err := ReadPlanFile(data)
	if err != nil {
		return nil, nil, err
	}
	nodes := map[string]int{}
	for j, n := range p.Network.Nodes {
		nodes[n.Name] = j
	}
	holders = make([][]int, len(p.Contents))
	for k, c := range p.Contents {
		for _, name := range file.Placement[c.Name] {
			if j, known := nodes[name]; known {
				holders[k] = append(holders[k], j)
			} else {
				gone = append(gone, name)
			}
		}
		slices.Sort(holders[k])
		holders[k] = slices.Compact(holders[k])
	}
	return holders, gone, nil
}
