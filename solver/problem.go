package solver

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"huecache/internal/address"
)

// Content is an object, or a group of objects that is placed as one.
type Content struct {
	Name string
	Size float64
	// OriginDelay is the delay of a miss, the same at every node.
	OriginDelay float64
	// Hash is the 48-bit hash in the content's address; 0 means that of Name.
	Hash uint64
	// Class, from 0 to 15, selects an egress node and a partition table.
	Class uint8
}

// Demand is the number of requests for a content at a node in one period.
type Demand struct {
	Node, Content int32
	Requests      float64
}

// Objective says what a plan's utility measures.
type Objective int

const (
	// SaveDelay counts requests times the milliseconds saved: the time utility
	// of "SDN-Based Big Data Caching in ISP Networks".
	SaveDelay Objective = iota
	// SaveTraffic counts size times the links not crossed. The link from an
	// egress node to the origin counts as Problem.TransitCost.
	SaveTraffic
)

// The defaults of `huecache plan`, `huecache simulate` and the controller. A
// [Problem] has them only if it is given them.
const (
	DefaultObjective   = SaveTraffic
	DefaultTransitCost = 4.0
)

// MaxTransitCost is the highest price. At it, links already count for nothing.
const MaxTransitCost = 1e6

// String returns the name that [ParseObjective] reads.
func (o Objective) String() string {
	if o < 0 || int(o) >= len(objectiveNames) {
		return fmt.Sprint(int(o))
	}
	return objectiveNames[o]
}

// ParseObjective reads "delay" or "traffic".
func ParseObjective(name string) (Objective, error) {
	if i := slices.Index(objectiveNames, name); i >= 0 {
		return Objective(i), nil
	}
	return 0, fmt.Errorf("unknown objective %q; use traffic or delay", name)
}

var objectiveNames = []string{SaveDelay: "delay", SaveTraffic: "traffic"}

// Problem is what every strategy solves. The solver never changes it.
type Problem struct {
	Network  *Network
	Contents []Content
	// Demand may come in any order, and repeated rows add up. Rows sorted by
	// content and then node are used without a copy.
	Demand    []Demand
	Objective Objective
	// TransitCost is what a byte from an origin costs under SaveTraffic, in bytes
	// over one link; nil means 1.
	TransitCost *float64
	// Period is the number of seconds that Demand covers, which converts a link's
	// bandwidth into traffic; 0 means 1.
	Period float64
	// ClassEgress names the egress node of a class. Other classes leave through
	// the egress nearest to the node that asks the origin.
	ClassEgress map[uint8]int
	// Current lists the nodes that hold each content now. It is nil, or as long
	// as Contents.
	Current [][]int
	// MoveCost is the utility that a copy which is not in Current must earn, per
	// unit of size, to be worth making. Where it is nil, Auto takes a fifth of
	// what room is worth at the margin, SingleCopy the cost of the path that the
	// copy travels, and Exact nothing. The other strategies ignore it.
	MoveCost *float64

	// MaxTransit limits the traffic from origins in one period (ρΨ).
	MaxTransit *float64
	// MaxCopies limits the copies of one content; 0 is no limit.
	MaxCopies int
	// MaxStretch limits, in ms, how much longer the way to the egress is through
	// the serving cache than direct.
	MaxStretch *float64
}

// Traffic returns the total of requests times size: the transit without caches.
func (p *Problem) Traffic() float64 {
	total := 0.0
	for _, d := range p.Demand {
		total += d.Requests * p.Contents[d.Content].Size
	}
	return total
}

func (p *Problem) transitCost() float64 { return *cmp.Or(p.TransitCost, new(1.0)) }

// linkLimit is the traffic that one direction of a link carries in a period, or
// 0 for no limit.
func (p *Problem) linkLimit(link int) float64 {
	return p.Network.Links[link].Bandwidth * cmp.Or(p.Period, 1)
}

func (c *Content) slice() int {
	hash := c.Hash
	if hash == 0 {
		hash = uint64(address.HashKey(c.Name))
	}
	return int(hash / (uint64(address.MaxHash+1) / Slices))
}

func (p *Problem) validate() error {
	if p.Network == nil || p.Network.partOf == nil {
		return errors.New("the problem needs a network made by NewNetwork")
	}
	if n := len(p.Network.Nodes); n > int(address.MaxNode) {
		return fmt.Errorf("the network has %d nodes, and an address can name %d; plan it in regions",
			n, address.MaxNode)
	}
	for _, node := range p.Network.Nodes {
		if !isAmount(node.Capacity) {
			return fmt.Errorf("node %q: capacity %v must be finite and not negative", node.Name, node.Capacity)
		}
	}
	for _, c := range p.Contents {
		if !isAmount(c.Size) || !isAmount(c.OriginDelay) {
			return fmt.Errorf("content %q: size and origin delay must be finite and not negative", c.Name)
		}
		if c.Class > uint8(address.MaxClass) || c.Hash > uint64(address.MaxHash) {
			return fmt.Errorf("content %q: the class must fit 4 bits and the hash 48", c.Name)
		}
	}
	for r, d := range p.Demand {
		if !p.Network.has(int(d.Node)) || d.Content < 0 || int(d.Content) >= len(p.Contents) || !isAmount(d.Requests) {
			return fmt.Errorf("demand row %d, %+v, needs a known node, "+
				"a known content and finite requests that are not negative", r, d)
		}
	}
	return p.validateSettings()
}

func (p *Problem) validateSettings() error {
	if p.Objective != SaveDelay && p.Objective != SaveTraffic {
		return fmt.Errorf("unknown objective %d", p.Objective)
	}
	if cost := p.transitCost(); !(cost >= 0 && cost <= MaxTransitCost) {
		return fmt.Errorf("the transit cost is %v; give a number from 0 to %.0f", cost, MaxTransitCost)
	}
	for class, egress := range p.ClassEgress {
		if !p.Network.has(egress) {
			return fmt.Errorf("class %d leaves through unknown node %d", class, egress)
		}
	}
	if p.Current != nil {
		if err := p.checkHolders(p.Current); err != nil {
			return fmt.Errorf("current placement: %w", err)
		}
	}
	for _, limit := range []*float64{&p.Period, p.MaxTransit, p.MaxStretch, p.MoveCost, new(float64(p.MaxCopies))} {
		if limit != nil && !isAmount(*limit) {
			return fmt.Errorf("the period, the cost of moving and the limits on transit, "+
				"copies and stretch must be finite and not negative, but one is %v", *limit)
		}
	}
	return nil
}

func (p *Problem) checkHolders(holders [][]int) error {
	if len(holders) != len(p.Contents) {
		return fmt.Errorf("it has %d contents, and the problem has %d", len(holders), len(p.Contents))
	}
	for k, nodes := range holders {
		for _, j := range nodes {
			if !p.Network.has(j) {
				return fmt.Errorf("content %q is at unknown node %d", p.Contents[k].Name, j)
			}
		}
	}
	return nil
}
