// Package policy prices the ways that a request can take, and so gives a copy its
// value. The solver, the compiler and the simulator share it; package evict
// decides what a cache keeps. Neither has a clock or any I/O. All of it is in value.go.
package policy

import "math"

// Paths measures shortest paths. Delay is +Inf where there is none.
type Paths interface {
	Delay(from, to int) float64
	Hops(from, to int) int
}

// Costs prices one request: in links crossed under Traffic, and else in ms.
type Costs struct {
	Paths   Paths
	Traffic bool
	// Transit is what the way from an egress to an origin costs, in links.
	Transit float64
}

// Hit is the cost of asking a cache, or +Inf if it is out of reach.
func (c *Costs) Hit(node, server int) float64 {
	delay := c.Paths.Delay(node, server)
	if c.Traffic && !math.IsInf(delay, 1) {
		return float64(c.Paths.Hops(node, server))
	}
	return delay
}

// Miss is the cost of asking the origin through an egress.
func (c *Costs) Miss(node, egress int, originDelay float64) float64 {
	if c.Traffic {
		return float64(c.Paths.Hops(node, egress)) + c.Transit
	}
	return originDelay
}

// Weight turns the cost of a request for so many bytes into utility.
func (c *Costs) Weight(size float64) float64 {
	if c.Traffic {
		return size
	}
	return 1
}

// Saving is what a copy saves one request: the cost of the best other source less that of the
// copy, or nothing if the other source is cheaper. Every value of a copy is a sum of these.
func Saving[Cost float32 | float64](other, atCopy Cost) Cost { return max(0, other-atCopy) }

// Value is what a copy at server saves one request whose best other source has a
// cost. The value of a copy is the sum of this over the requests of all nodes.
func (c *Costs) Value(node, server int, size, other float64) float64 {
	return c.Weight(size) * Saving(other, c.Hit(node, server))
}
