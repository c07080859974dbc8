package solver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"slices"

	"huecache/internal/address"
)

const defaultColors = 4

// coloring is a colored network with its contents in order of popularity.
type coloring struct {
	*instance
	colors []int
	tables [][]ColorRoute
	budget []float64  // by color: the capacity of its smallest server
	cycles [][]uint16 // by popularity class
	ranked []int
}

func newColoring(in *instance, options Options) (*coloring, error) {
	count, err := colorCount(in, options)
	if err != nil {
		return nil, err
	}
	p := &coloring{instance: in, colors: colorServers(in, count), ranked: in.ranking(), budget: make([]float64, count)}
	p.tables = colorTables(in, p.colors, options.OnPath)
	for _, j := range in.caches {
		c := p.colors[j]
		p.budget[c] = min(cmp.Or(p.budget[c], math.Inf(1)), in.capacity(j))
	}
	for class := range count {
		p.cycles = append(p.cycles, tagCycle(count, count-class))
	}
	return p, nil
}

// colorCount never exceeds the number of caches: a color needs a server.
func colorCount(in *instance, options Options) (int, error) {
	count := cmp.Or(options.Colors, len(options.Separators), defaultColors)
	if count < 1 || count > address.MaxColors {
		return 0, fmt.Errorf("%d colors were asked for; use 1 to %d", count, address.MaxColors)
	}
	return min(count, max(1, len(in.caches))), nil
}

// solveColor is the scheme of color tags: servers have one color, contents have
// more colors the more popular they are, and a request goes to the nearest
// server whose color its tag has.
func solveColor(ctx context.Context, in *instance, options Options) (*Plan, error) {
	p, err := newColoring(in, options)
	if err != nil {
		return nil, err
	}
	separators, shape := options.Separators, 0.0
	if table := options.GammaTable; separators == nil && table != nil {
		if len(table.Rows) == 0 {
			return nil, errors.New("the table of separator ranks is empty")
		}
		shape = FitGamma(in.popularity(), table.Theta)
		separators = table.Lookup(shape)
	}
	if separators == nil {
		separators, err = p.searchSeparators(ctx)
		if err != nil {
			return nil, err
		}
	} else if len(separators) != len(p.budget) || !slices.IsSorted(separators) || separators[0] < 0 {
		return nil, fmt.Errorf("separator ranks %v must be %d numbers, one per color, "+
			"that start at 0 or more and never fall", separators, len(p.budget))
	}
	plan := p.plan(separators)
	plan.GammaK = shape
	return plan, nil
}

func (p *coloring) plan(separators []int) *Plan {
	plan := &Plan{Tags: p.tag(separators), Colors: p.colors, ColorTables: p.tables, Separators: separators}
	plan.Holders = make([][]int, len(p.Contents))
	for k, tag := range plan.Tags {
		if tag == 0 {
			continue
		}
		for _, j := range p.caches {
			if tag>>p.colors[j]&1 != 0 {
				plan.Holders[k] = append(plan.Holders[k], j)
			}
		}
	}
	return plan
}

// tag hands out each class's tags round robin. Cycles and sizes do not divide evenly,
// so a color that is full gives way to the one with most room: a tag never sends
// a request to a server that cannot hold the content.
func (p *coloring) tag(separators []int) []uint16 {
	tags := make([]uint16, len(p.Contents))
	room := slices.Clone(p.budget)
	first := 0
	for class, last := range separators {
		last = min(last, len(p.ranked))
		cycle := p.cycles[class]
		for i, k := range p.ranked[first:last] {
			tags[k] = p.fitTag(cycle[i%len(cycle)], p.size(k), room)
		}
		first = last
	}
	return tags
}

func (p *coloring) fitTag(wanted uint16, size float64, room []float64) (tag uint16) {
	free := func(c int) bool { return tag>>c&1 == 0 && p.budget[c] > 0 && size <= room[c]+p.budget[c]*rounding/2 }
	take := func(c int) { tag, room[c] = tag|1<<c, room[c]-size }
	for c := range room {
		if wanted>>c&1 != 0 && free(c) {
			take(c)
		}
	}
	for colorsIn(tag) < colorsIn(wanted) {
		roomiest := None
		for c := range room {
			if free(c) && (roomiest == None || room[c] > room[roomiest]) {
				roomiest = c
			}
		}
		if roomiest == None {
			break
		}
		take(roomiest)
	}
	return tag
}

func colorsIn(tag uint16) int { return bits.OnesCount16(tag) }
