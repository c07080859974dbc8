package controlplane

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"

	"github.com/zeebo/xxh3"

	"huecache/internal/address"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/rules"
	"huecache/internal/inputs/topology"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
	"huecache/solver"
)

// network is a configuration that has been checked, in the forms that the
// controller uses. It never changes. Places are numbered as in the topology.
type network struct {
	Config
	topology *topology.Topology
	graph    *solver.Network // without capacities
	nodes    []*Node         // by place; nil for an ordinary router
	routes   []map[netip.Prefix]steer.Route
	byName   map[string]int
	byID     map[address.Node]int

	rulesFile   *rules.Source // follows its file; nil without one
	service     nodeinfo.Service
	rules       address.Rules
	namer       *address.Namer
	dscp        map[address.Class]uint8
	classEgress map[uint8]int
	objective   solver.Objective
	transitCost float64
	missDelay   float64
	digest      uint64 // see basis

	given *placement // of plan.file; nil without one
}

func newNetwork(config Config) (*network, error) {
	n := &network{Config: config, byName: map[string]int{}, byID: map[address.Node]int{}}
	n.Nodes = slices.Clone(n.Nodes)
	for _, step := range []func() error{n.checkSettings, n.checkChannels, n.readPlaces,
		n.readNodes, n.readClasses, n.readRules, n.checkIntercept, n.readService, n.checkExchange, n.readGivenPlan} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	n.digest = n.basis()
	return n, nil
}

func (n *network) readPlaces() (err error) {
	t := &topology.Topology{}
	if n.Topology != "" {
		t, err = topology.Load(n.Topology, topology.Options{})
		if err != nil {
			return at("topology").errorf("%w", err)
		}
	}
	for i, place := range t.Nodes {
		n.byName[place.Name] = i
	}
	place := func(name string) int {
		if _, ok := n.byName[name]; !ok {
			n.byName[name] = len(t.Nodes)
			t.Nodes = append(t.Nodes, topology.Node{Name: name})
		}
		return n.byName[name]
	}
	for i, l := range n.Links {
		if !isName(l.A) || !isName(l.B) || l.A == l.B {
			return at("links", i).errorf("name two different places as a and b")
		}
		if !isAmount(l.DelayMS) {
			return at("links", i, "delay_ms").errorf("give a delay of 0 or more")
		}
		a, b := place(l.A), place(l.B)
		t.Links = append(t.Links, topology.Link{A: min(a, b), B: max(a, b), DelayMS: l.DelayMS, Bandwidth: l.Bandwidth})
	}
	if len(n.Nodes) == 0 {
		return at("nodes").errorf("list at least one node, with its name and id")
	}
	if len(t.Nodes) == 0 {
		if len(n.Nodes) > 1 {
			return at("nodes").errorf("say how the nodes are joined, with topology or links")
		}
		place(n.Nodes[0].Name)
	}
	n.topology = t
	return nil
}

func (n *network) find(name string) (int, error) {
	if i, ok := n.byName[name]; ok {
		return i, nil
	}
	return topology.NewIndex(n.topology.Names()).Find(name)
}

// findNode is find for the places that are nodes.
func (n *network) findNode(name string) (int, error) {
	i, err := n.find(name)
	if err == nil && n.nodes[i] == nil {
		err = fmt.Errorf("%q is an ordinary router; name one of the nodes", name)
	}
	return i, err
}

func (n *network) readNodes() (err error) {
	places := len(n.topology.Nodes)
	n.nodes, n.routes = make([]*Node, places), make([]map[netip.Prefix]steer.Route, places)
	switches := map[string]string{}
	for i := range n.Nodes {
		node, here := &n.Nodes[i], at("nodes", i)
		if !isName(node.Name) {
			return here.and("name").errorf("give the node a name of printable characters")
		}
		place, err := n.find(node.Name)
		if err != nil {
			return here.and("name").errorf("it is on no link: %w", err)
		}
		node.Name = n.topology.Nodes[place].Name
		other, taken := n.byID[node.ID]
		switch {
		case n.nodes[place] != nil:
			return here.and("name").errorf("%q is listed twice; remove one", node.Name)
		case node.ID == address.AnyNode || node.ID > address.MaxNode:
			return here.and("id").errorf("give a number from 1 to %d, and keep it: it names the node's pool",
				address.MaxNode)
		case taken:
			return here.and("id").errorf("%q has id %d too; choose another", n.nodes[other].Name, node.ID)
		case node.Capacity < 0:
			return here.and("capacity").errorf("give a size of 0 or more")
		}
		if _, err := node.peerAddress(); err != nil {
			return here.and("peer_address").errorf("%w", err)
		}
		n.nodes[place], n.byID[node.ID] = node, place
		if err := n.readSwitch(here, place, switches); err != nil {
			return err
		}
	}
	n.graph, err = n.topology.Network(0, 0, nil)
	if err != nil {
		return at("topology").errorf("%w", err)
	}
	for i, node := range n.nodes {
		n.graph.Nodes[i].Egress = n.graph.Nodes[i].Egress || node != nil && node.Egress
	}
	for i := range n.graph.Links {
		if !n.Plan.LinkLimits {
			n.graph.Links[i].Bandwidth = 0
		}
	}
	n.missDelay = cmp.Or(n.Plan.OriginDelayMS, n.topology.MissDelay(n.graph))
	return nil
}

// readSwitch checks the switch of the node at a place. taken has the node of each switch so far.
func (n *network) readSwitch(here path, place int, taken map[string]string) (err error) {
	node := n.nodes[place]
	s := &node.Switch
	if !node.hasSwitch() {
		switch {
		case s.DeviceID != 0 || s.Insecure || len(s.Routes) > 0:
			return here.and("switch").errorf("give the address of its P4Runtime server, or leave the switch out")
		case node.NoCache:
			return here.and("no_cache").errorf("the node has neither a cache nor a switch; give it one, or remove it")
		}
		return nil
	}
	s.Address = nodeapi.WithPort(s.Address, fmt.Sprint(p4rt.DefaultPort))
	s.DeviceID = cmp.Or(s.DeviceID, p4rt.DefaultDeviceID)
	device := fmt.Sprint(s.Address, " ", s.DeviceID)
	if name, ok := taken[device]; ok {
		return here.and("switch").errorf("%q has this switch too; give each node its own", name)
	}
	taken[device] = node.Name
	if _, err := n.switchConfig(node); err != nil {
		return here.and("switch").errorf("%w", err)
	}
	n.routes[place], err = readRoutes(here.and("switch", "routes"), s.Routes)
	return err
}

func (n *Node) hasSwitch() bool { return n.Switch.Address != "" }

// switchConfig says how to reach a node's switch, which must prove to be it.
func (n *network) switchConfig(node *Node) (p4rt.Config, error) {
	security := n.security()
	if node.Switch.Insecure {
		security = pki.Config{Insecure: true}
	}
	credentials, err := security.DialOption(node.Switch.Address, pki.Identity{Role: pki.Switch, Name: node.Name})
	return p4rt.Config{Address: node.Switch.Address, DeviceID: node.Switch.DeviceID, Credentials: credentials}, err
}

func (c *Config) security() pki.Config { return pki.Config{Cert: c.Cert, Insecure: c.Insecure} }

func readRoutes(here path, routes []Route) (map[netip.Prefix]steer.Route, error) {
	if size := steer.RouteTable.DefaultSize(); len(routes) > size {
		return nil, here.errorf("a switch holds %d routes; merge some", size)
	}
	table := map[netip.Prefix]steer.Route{}
	for i, r := range routes {
		if _, repeated := table[r.Prefix.Masked()]; repeated || !r.Prefix.Addr().Is6() {
			return nil, here.and(i, "prefix").errorf("give an IPv6 prefix that no other route has")
		}
		source, _ := net.ParseMAC(r.Source)
		destination, _ := net.ParseMAC(r.Destination)
		if len(source) != len(steer.MAC{}) || len(destination) != len(steer.MAC{}) {
			return nil, here.and(i).errorf("give source and destination as MAC addresses, such as 02:00:00:00:00:01")
		}
		table[r.Prefix.Masked()] = steer.Route{
			Port: r.Port, Source: steer.MAC(source), Destination: steer.MAC(destination),
		}
	}
	return table, nil
}

func (n *network) readClasses() (err error) {
	n.rules = address.Rules{IgnoreQuery: n.Keys.IgnoreQuery, Groups: n.Keys.Groups, Secret: n.Keys.Secret}
	if _, err := address.NewNamer(n.rules); err != nil {
		return at("keys", "groups").errorf("%w", err)
	}
	n.dscp, n.classEgress = map[address.Class]uint8{}, map[uint8]int{}
	for i, c := range n.Classes {
		here := at("classes", i)
		if c.Class > address.MaxClass ||
			slices.ContainsFunc(n.Classes[:i], func(o Class) bool { return o.Class == c.Class }) {
			return here.and("class").errorf("give a number from 0 to %d that no other class has", address.MaxClass)
		}
		for j, match := range c.Match {
			rule := address.ClassRule{Match: match, Class: c.Class}
			if _, err := address.NewNamer(address.Rules{Classes: []address.ClassRule{rule}}); err != nil {
				return here.and("match", j).errorf("%w", err)
			}
			n.rules.Classes = append(n.rules.Classes, rule)
		}
		if c.DSCP != nil {
			if *c.DSCP > steer.MaxDSCP {
				return here.and("dscp").errorf("give a code point from 0 to %d", steer.MaxDSCP)
			}
			n.dscp[c.Class] = *c.DSCP
		}
		if c.Egress != "" {
			n.classEgress[uint8(c.Class)], err = n.find(c.Egress)
			if err != nil {
				return here.and("egress").errorf("%w", err)
			}
		}
	}
	n.namer, err = address.NewNamer(n.rules)
	return err
}

// withCapacities returns the solver's network.
func (n *network) withCapacities(capacities []float64) *solver.Network {
	nodes := slices.Clone(n.graph.Nodes)
	for i := range nodes {
		nodes[i].Capacity = capacities[i]
	}
	graph, _ := solver.NewNetwork(nodes, n.graph.Links) // the same links have passed before
	return graph
}

func isName(s string) bool {
	clean, err := input.CleanName(s)
	return err == nil && clean != "" && clean == s
}

func isAmount(x float64) bool { return x >= 0 && !math.IsInf(x, 1) }

// place finds a node. It reports false for one that has left.
func (n *network) place(name string) (int, bool) {
	i, ok := n.byName[name]
	return i, ok && n.nodes[i] != nil
}

// problem returns a problem with the network's settings and no contents.
func (n *network) problem(graph *solver.Network) *solver.Problem {
	return &solver.Problem{
		Network: graph, Objective: n.objective, TransitCost: &n.transitCost, ClassEgress: n.classEgress,
		MaxCopies: n.Plan.MaxCopies, MaxStretch: n.Plan.MaxStretchMS,
	}
}

// basis digests the settings whose change calls for a new plan at once.
func (n *network) basis() uint64 {
	type share struct {
		Name           string
		Capacity       int64
		NoCache, Drain bool
	}
	var shares []share
	for _, node := range n.nodes {
		if node != nil {
			shares = append(shares, share{node.Name, int64(node.Capacity), node.NoCache, node.Drain})
		}
	}
	// Marshal cannot fail: every number is finite.
	text, _ := json.Marshal([]any{n.Plan, n.rules, n.classEgress, n.graph.Nodes, n.graph.Links, shares})
	return xxh3.Hash(text)
}
