package solver

import (
	"context"
	"fmt"
	"math"
	"slices"
)

// GammaTable holds separator ranks that were searched in advance for demand
// whose popularity follows a gamma law. It stays valid while the network, the
// capacities and the number of colors stay the same.
type GammaTable struct {
	// Theta is the law's scale, in ranks.
	Theta float64
	Rows  []GammaRow
}

// GammaRow holds the separator ranks for one shape of the law.
type GammaRow struct {
	K          float64
	Separators []int
}

// NewGammaTable searches the separator ranks for the shapes 0.1 to 0.9, as in
// Table 2 of the color-tag paper. Of the problem's demand it uses only the number
// of contents, their mean size and origin delay, and each node's share.
func NewGammaTable(ctx context.Context, p *Problem, theta float64, options Options) (*GammaTable, error) {
	if err := p.validate(); err != nil {
		return nil, err
	}
	if !isAmount(theta) || theta == 0 {
		return nil, fmt.Errorf("the gamma law's scale is %v; use a number above 0", theta)
	}
	model, shares := meanProblem(p)
	table := &GammaTable{Theta: theta}
	for tenths := 1; tenths <= 9; tenths++ {
		row := GammaRow{K: float64(tenths) / 10}
		model.Demand = model.Demand[:0]
		for k, popularity := range gammaShares(len(p.Contents), row.K, theta)[:len(model.Contents)] {
			for i, share := range shares {
				if share > 0 {
					model.Demand = append(model.Demand, Demand{int32(i), int32(k), popularity * share})
				}
			}
		}
		coloring, err := newColoring(newInstance(model), options)
		if err != nil {
			return nil, err
		}
		row.Separators, err = coloring.searchSeparators(ctx)
		if err != nil {
			return nil, err
		}
		table.Rows = append(table.Rows, row)
	}
	return table, nil
}

// meanProblem returns a problem without demand whose contents are all the mean
// one, as many as colors can hold, and each node's requests.
func meanProblem(p *Problem) (model *Problem, requests []float64) {
	mean, count, largest := Content{Hash: 1}, float64(len(p.Contents)), 0.0
	for _, c := range p.Contents {
		mean.Size, mean.OriginDelay = mean.Size+c.Size, mean.OriginDelay+c.OriginDelay
	}
	mean.Size, mean.OriginDelay = ratio(mean.Size, count), ratio(mean.OriginDelay, count)
	for _, node := range p.Network.Nodes {
		largest = max(largest, node.Capacity)
	}
	if mean.Size > 0 {
		count = min(count, math.Ceil(16*largest/mean.Size))
	}
	requests = make([]float64, len(p.Network.Nodes))
	for _, d := range p.Demand {
		requests[d.Node] += d.Requests
	}
	return &Problem{Network: p.Network, Contents: slices.Repeat([]Content{mean}, int(count)),
		Objective: p.Objective, TransitCost: p.TransitCost, MaxStretch: p.MaxStretch}, requests
}

// Lookup returns the separator ranks of the row nearest to a shape.
func (t *GammaTable) Lookup(k float64) []int {
	var nearest []int
	least := math.Inf(1)
	for _, row := range t.Rows {
		if d := math.Abs(row.K - k); d < least {
			nearest, least = row.Separators, d
		}
	}
	return slices.Clone(nearest)
}

// FitGamma returns the shape, from 0.01 to 2, of the gamma law with a given
// scale that fits the contents' request counts with the least squared residuals.
// It searches by golden section. The counts may come in any order.
func FitGamma(requests []float64, theta float64) float64 {
	measured, total := slices.Clone(requests), 0.0
	slices.Sort(measured)
	slices.Reverse(measured)
	for _, count := range measured {
		total += count
	}
	residuals := func(k float64) (sum float64) {
		for r, share := range gammaShares(len(measured), k, theta) {
			d := share - ratio(measured[r], total)
			sum += d * d
		}
		return sum
	}
	low, high := 0.01, 2.0
	a, b := high-(high-low)/math.Phi, low+(high-low)/math.Phi
	atA, atB := residuals(a), residuals(b)
	for high-low > 1e-4 {
		if atA < atB {
			high, b, atB = b, a, atA
			a = high - (high-low)/math.Phi
			atA = residuals(a)
		} else {
			low, a, atA = a, b, atB
			b = low + (high-low)/math.Phi
			atB = residuals(b)
		}
	}
	return (low + high) / 2
}

// gammaShares returns the gamma density at the ranks from 1, scaled to sum to 1.
func gammaShares(contents int, k, theta float64) []float64 {
	shares, total := make([]float64, contents), 0.0
	for r := range shares {
		shares[r] = math.Exp((k-1)*math.Log(float64(r+1)) - float64(r)/theta)
		total += shares[r]
	}
	for r := range shares {
		shares[r] /= total
	}
	return shares
}
