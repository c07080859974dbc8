package planning

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"huecache/solver"
)

// The ways to find the color strategy's separator ranks, besides listing them.
const (
	SearchSeparators = "search" // on the measured demand
	GammaSeparators  = "gamma"  // fit a gamma law to it, and look them up
)

// DefaultTheta is the gamma law's scale in the color tags paper, in ranks.
const DefaultTheta = 170.6067

// ParseSeparators returns the ranks of a list such as 22,26,47,305, and nil for a way
// to find them. The empty text is SearchSeparators.
func ParseSeparators(text string) (ranks []int, _ error) {
	if text == "" || text == SearchSeparators || text == GammaSeparators {
		return nil, nil
	}
	for field := range strings.SplitSeq(text, ",") {
		rank, err := strconv.Atoi(strings.TrimSpace(field))
		ranks = append(ranks, rank)
		if err != nil || rank < 0 || !slices.IsSorted(ranks) {
			return nil, fmt.Errorf("%q gives no separators; use search, gamma, or rising ranks such as 22,26,47,305",
				text)
		}
	}
	return ranks, nil
}

// WithSeparators returns the options under which the color strategy finds its separator
// ranks as a text says. A theta of 0 is DefaultTheta. The table of a gamma law is made
// for each plan, since it depends on the caches that are up and on the mean size.
func WithSeparators(
	ctx context.Context, p *solver.Problem, o solver.Options, text string, theta float64,
) (_ solver.Options, err error) {
	if text != GammaSeparators {
		o.Separators, err = ParseSeparators(text)
	} else if len(p.Contents) > 0 {
		o.GammaTable, err = solver.NewGammaTable(ctx, p, cmp.Or(theta, DefaultTheta), o)
	}
	return o, err
}
