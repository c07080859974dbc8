package compile

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/protocol/nodeinfo"
	"huecache/solver"
)

func randomProblem(t *testing.T, random *rand.Rand) *solver.Problem {
	nodes := make([]solver.Node, 3+random.IntN(6))
	var links []solver.Link
	for i := range nodes {
		nodes[i] = solver.Node{Name: fmt.Sprint("n", i), Capacity: float64(10 * min(2, 4-i%5)), Egress: i < 2}
		if i > 0 {
			links = append(links, solver.Link{A: random.IntN(i), B: i, Delay: float64(1 + random.IntN(5))})
		}
	}
	network, err := solver.NewNetwork(nodes, links)
	if err != nil {
		t.Fatal(err)
	}
	p := &solver.Problem{Network: network, ClassEgress: map[uint8]int{1: 1}}
	for k := range 60 {
		p.Contents = append(p.Contents, solver.Content{
			Name: fmt.Sprint("/", k), Size: float64(1 + random.IntN(4)), OriginDelay: 9, Class: uint8(k % 2),
		})
		for i := range nodes {
			p.Demand = append(p.Demand,
				solver.Demand{Node: int32(i), Content: int32(k), Requests: float64(random.IntN(2 + 200/(k+1)))})
		}
	}
	return p
}

func keeps(a nodeinfo.Assignment, c address.Content) bool {
	return a.Placed[c.Hash] || a.Tags[c.Hash]&a.Color != 0 ||
		slices.ContainsFunc(a.Partitions, func(p nodeinfo.Partition) bool {
			return p.Class == c.Class && p.Prefix>>(48-p.Bits) == c.Hash>>(48-p.Bits)
		})
}

// follow returns the node that answers a request, as a proxy and its switch find it.
func follow(c *Compiler, node, content int) (server int, kept bool) {
	a, dst := c.Assignment(node), c.Address(content)
	if keeps(a, dst) && c.up(node) {
		return node, true
	}
	tables, _ := c.Tables(node)
	dst.Node = a.Via[dst.Hash]
	server = int(tables.Decide(dst).Node) - 1
	return server, keeps(c.Assignment(server), dst)
}

func TestTheTablesDoWhatTheEvaluatorScored(t *testing.T) {
	for seed, strategy := range slices.Repeat(solver.Strategies(), 2) {
		if strategy.NeedsLP() {
			continue
		}
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		p := randomProblem(t, random)
		plan, err := solver.Solve(t.Context(), p, strategy, solver.Options{Effort: 0.01, SkipBound: true})
		if err != nil {
			t.Fatal(strategy, err)
		}
		router, c := solver.NewRouter(p, plan), New(p, plan, Settings{})
		nodes := make([]Node, len(p.Network.Nodes))
		dead := random.IntN(len(nodes))
		nodes[dead].State = Down
		ways := map[string]*Compiler{"all": c, "demanded": c.With(Settings{Install: InstallDemanded}),
			"proxied": c.With(Settings{Install: InstallNone})}
		for _, d := range p.Demand {
			node, content := int(d.Node), int(d.Content)
			want, hit := router.Route(node, content)
			for name, way := range ways {
				if got, kept := follow(way, node, content); d.Requests > 0 && (got != want || hit && !kept) {
					t.Fatalf("%s, %s: node %d asks node %d (keeps: %t) for content %d, and the plan says %d (hit: %t)",
						strategy, name, node, got, kept, content, want, hit)
				}
			}
			if got, _ := follow(c.With(Settings{Nodes: nodes}), node, content); got == dead {
				t.Fatalf("%s: node %d asks the dead node for content %d", strategy, node, content)
			}
		}
		for node := range nodes {
			tables, _ := c.Tables(node)
			for e := range tables.Entries() {
				if err := e.Validate(); err != nil {
					t.Fatal(strategy, err)
				}
			}
		}
	}
}

func TestASmallTableAndACollision(t *testing.T) {
	network, _ := solver.NewNetwork([]solver.Node{{Name: "a"}, {Name: "b"}, {Name: "c"}},
		[]solver.Link{{A: 0, B: 1, Delay: 1}, {A: 1, B: 2, Delay: 8}})
	p := &solver.Problem{Network: network}
	// Content 0 is the busiest but saves least; 3 has the hash of 2.
	for k, requests := range []float64{20, 5, 4, 1} {
		p.Contents = append(p.Contents, solver.Content{Hash: uint64(1000 + min(k, 2)), OriginDelay: 10})
		p.Demand = append(p.Demand, solver.Demand{Content: int32(k), Requests: requests})
	}
	c := New(p, &solver.Plan{Holders: [][]int{{2}, {1}, {1}, {2}}}, Settings{Nodes: []Node{{ContentEntries: 2}}})
	tables, warnings := c.Tables(0)
	if want := []steer.ContentEntry{steer.NewContentEntry(1001, 2),
		steer.NewContentEntry(1002, 2)}; !slices.Equal(tables.Content, want) {
		t.Errorf("got %x, want %x", tables.Content, want)
	}
	if len(warnings) != 1 || !strings.Contains(warnings[0], `3 content entries for switch "a", whose table holds 2`) {
		t.Errorf("warnings %q", warnings)
	}
}
