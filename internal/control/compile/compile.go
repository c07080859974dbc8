// Package compile turns a plan of any strategy into each switch's tables and
// each cache's assignment. The controller, the simulator and `plan` share it,
// so it has no clock and no I/O.
//
// Read compile.go first. rules.go and content.go make a switch's tables, assign.go a cache's
// assignment, and homes.go adds the homes to both.
package compile

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/directory"
	"huecache/solver"
)

// State says what a node's cache can take.
type State uint8

// The states.
const (
	Up       State = iota
	Draining       // finishes its connections and gets no new ones
	Down           // loses its connections too
	Absent         // an ordinary router, with neither switch nor cache
)

func (s State) String() string { return [...]string{"up", "draining", "down", "absent"}[s] }

// Node is what a plan does not say about a node.
type Node struct {
	// ID is the node field of its addresses; 0 means its index plus one.
	ID    address.Node
	State State
	// ContentEntries is the size of its content table; 0 means the default.
	ContentEntries int
	Routes         map[netip.Prefix]steer.Route
	// Clients add to Settings.Clients on this node's switch.
	Clients []netip.Prefix
	// NoSwitch marks a cache to which no switch can send a connection.
	NoSwitch bool

	// The rest matters under Settings.Homes. Capacity is the whole cache's, in bytes.
	Capacity int64
	Abilities
	// Unproven marks a cache that is only presumed to be up. It is no home.
	Unproven bool
}

// Abilities are a cache's kind and settings, as far as assignments depend on them.
type Abilities struct {
	Directory  bool // it keeps a directory as a home, and asks other homes
	Links      bool // it probes its peers, has TLS, and keeps a log of purges
	PlacedOnly bool // it stores only what a plan gives it
	Titles     bool // it locates titles as a home, and counts a direct viewer at the viewer's node
	Direct     bool // it has a listener for direct clients
}

// Install says which placed contents get an entry in a switch.
type Install uint8

// The choices. Under each, a hash given to Compiler.Content gets one too.
const (
	InstallAll      Install = iota
	InstallDemanded         // those that the switch's own node has asked for
	InstallNone             // none: proxies name the holder in the address
)

// Settings are what a plan does not say. The zero value is usable.
type Settings struct {
	Site     address.Site // address.DefaultSite if zero
	MTU      uint16
	PeerPort uint16
	Rules    address.Rules
	DSCP     map[address.Class]uint8
	// Clients and Servers select the flows to intercept. A server prefix with
	// AnyNode goes to each switch's own cache.
	Clients []netip.Prefix
	Servers map[netip.Prefix]address.Node
	// Nodes is nil, or parallel to the network's nodes.
	Nodes   []Node
	Install Install
	// Redirects are the relocations by rule that are in force, by content index.
	// They matter under InstallNone only.
	Redirects map[int]Redirect

	// Homes gives every content a home. OriginDelay is that of content without an
	// entry, and WholePlan is as in nodeinfo.Assignment.
	Homes, WholePlan bool
	OriginDelay      float64

	// OffSite says that some caches are reached at ordinary addresses. Every cache must then
	// be told which peer its switch would pick for each content.
	OffSite bool
}

// Redirect holds, by proxy, the former holder that it still addresses. That
// holder's switch has a rule that sends the content's flows on.
type Redirect map[int]int

// Compiler compiles one plan. Nodes are given as indexes into the problem's
// network. It is safe for concurrent use.
type Compiler struct {
	*index
	Settings
	router   *solver.Router
	networks []*directory.Network // by node; nil without homes
}

// index is the part of the work that does not depend on the settings.
type index struct {
	problem *solver.Problem
	plan    *solver.Plan
	hashes  []address.Hash
	// placed is sorted by hash. Of contents with one hash it has the busiest.
	placed   []int32
	requests []float64 // by content
	asked    [][]row   // by node: its demand for placed content
	held     [][]int32 // by node
	tags     map[address.Hash]address.Mask
}

type row struct {
	content  int32
	requests float64
}

// New prepares to compile a plan that was made for p. Neither may change
// afterwards.
func New(p *solver.Problem, plan *solver.Plan, s Settings) *Compiler {
	return (&Compiler{index: newIndex(p, plan)}).With(s)
}

// With returns a compiler of the same plan under other settings. It is cheap.
func (c *Compiler) With(s Settings) *Compiler {
	s.Site = cmp.Or(s.Site, address.DefaultSite)
	nodes := make([]Node, len(c.problem.Network.Nodes))
	copy(nodes, s.Nodes)
	for i := range nodes {
		nodes[i].ID = cmp.Or(nodes[i].ID, address.Node(i+1))
	}
	s.Nodes = nodes
	next := &Compiler{index: c.index, Settings: s, router: solver.NewRouter(c.problem, c.plan)}
	next.findHomes()
	return next
}

// WithContentSize is With for one node's ContentEntries.
func (c *Compiler) WithContentSize(node, entries int) *Compiler {
	sized := *c
	sized.Nodes = slices.Clone(c.Nodes)
	sized.Nodes[node].ContentEntries = entries
	return &sized
}

func newIndex(p *solver.Problem, plan *solver.Plan) *index {
	n := len(p.Network.Nodes)
	x := &index{
		problem: p, plan: plan, asked: make([][]row, n), held: make([][]int32, n),
		hashes: make([]address.Hash, len(p.Contents)), requests: make([]float64, len(p.Contents)),
	}
	for _, d := range p.Demand {
		if d.Requests > 0 && len(plan.Holders[d.Content]) > 0 {
			x.requests[d.Content] += d.Requests
			x.asked[d.Node] = append(x.asked[d.Node], row{d.Content, d.Requests})
		}
	}
	for k, content := range p.Contents {
		x.hashes[k] = address.Hash(content.Hash)
		if content.Hash == 0 {
			x.hashes[k] = address.HashKey(content.Name)
		}
		if len(plan.Holders[k]) > 0 {
			x.placed = append(x.placed, int32(k))
		}
		for _, j := range plan.Holders[k] {
			x.held[j] = append(x.held[j], int32(k))
		}
	}
	slices.SortFunc(x.placed, func(a, b int32) int {
		return cmp.Or(cmp.Compare(x.hashes[a], x.hashes[b]), cmp.Compare(x.requests[b], x.requests[a]),
			cmp.Compare(a, b))
	})
	x.placed = slices.CompactFunc(x.placed, func(a, b int32) bool { return x.hashes[a] == x.hashes[b] })
	if plan.Tags != nil {
		x.tags = make(map[address.Hash]address.Mask, len(x.placed))
		for _, k := range x.placed {
			x.tags[x.hashes[k]] = address.Mask(plan.Tags[k])
		}
	}
	return x
}

// Find returns the placed content with a hash.
func (x *index) Find(h address.Hash) (content int, ok bool) {
	i, ok := slices.BinarySearchFunc(x.placed, h,
		func(k int32, h address.Hash) int { return cmp.Compare(x.hashes[k], h) })
	if !ok {
		return solver.None, false
	}
	return int(x.placed[i]), true
}

// Has reports whether the plan places the content with a hash.
func (x *index) Has(h address.Hash) bool {
	_, ok := x.Find(h)
	return ok
}

// Held counts the contents that the plan puts at a node.
func (x *index) Held(node int) int { return len(x.held[node]) }

// Address returns the address, with no node, of a content's requests.
func (x *index) Address(content int) address.Content {
	h := x.hashes[content]
	return address.Content{Class: address.Class(x.problem.Contents[content].Class), Mask: x.tags[h], Hash: h}
}

// Tables returns all of a switch's tables, and a warning for each that is too
// small for the plan.
func (c *Compiler) Tables(node int) (*steer.Tables, []string) {
	t, warnings := c.Small(node)
	var omitted int
	t.Content, omitted = c.Content(node, nil)
	if omitted > 0 {
		warnings = append(warnings, c.Overflow(node, omitted))
	}
	return t, warnings
}

// Overflow words the warning for the entries that Content omitted.
func (c *Compiler) Overflow(node, omitted int) string {
	size := c.contentSize(node)
	return fmt.Sprintf("the plan has %d content entries for switch %q, whose table holds %d; "+
		"the most valuable are installed. Enlarge the table, or use the color strategy",
		size+omitted, c.problem.Network.Nodes[node].Name, size)
}

func (c *Compiler) up(node int) bool { return c.Nodes[node].State == Up }

func (c *Compiler) serves(from, j int) bool {
	return c.up(j) && c.problem.Network.Hops(from, j) != solver.None
}

// part lists the nodes that a node can reach.
func (c *Compiler) part(node int) []int {
	parts := c.problem.Network.Parts()
	return slices.Clone(parts[slices.IndexFunc(parts, func(part []int) bool { return slices.Contains(part, node) })])
}

// nearest returns the nearest of some nodes that is up and within reach, or solver.None.
func (c *Compiler) nearest(from int, nodes []int) int {
	best := solver.None
	for _, j := range nodes {
		if c.serves(from, j) && (best == solver.None || c.compare(from, j, best) < 0) {
			best = j
		}
	}
	return best
}

// nearestWithSwitch returns the nearest cache that is up and to which a node's switch
// can send connections, or solver.None.
func (c *Compiler) nearestWithSwitch(node int) int {
	return c.nearest(node, slices.DeleteFunc(c.part(node), func(j int) bool { return !c.tunnels(node, j) }))
}

// tunnels reports whether one node's switch can send connections to another node, or to its own.
func (c *Compiler) tunnels(from, to int) bool { return to == from || !c.Nodes[to].NoSwitch }

// compare orders two nodes by their distance from a third.
func (c *Compiler) compare(from, a, b int) int {
	n := c.problem.Network
	return cmp.Or(cmp.Compare(n.Delay(from, a), n.Delay(from, b)), cmp.Compare(n.Hops(from, a), n.Hops(from, b)))
}
