package solver

import (
	"cmp"
	"context"
	"math"
	"slices"
)

// A channel is something that carries limited traffic: channel 0 is the transit,
// and the others are the directions of the links.
const transitChannel = 0

func linkChannel(link, direction int) int { return 1 + 2*link + direction }

// channelLimits returns what each channel may carry in a period.
func (p *Problem) channelLimits() []float64 {
	limits := slices.Repeat([]float64{math.Inf(1)}, linkChannel(len(p.Network.Links), 0))
	if p.MaxTransit != nil {
		limits[transitChannel] = *p.MaxTransit
	}
	for l := range p.Network.Links {
		if limit := p.linkLimit(l); limit > 0 {
			limits[linkChannel(l, 0)], limits[linkChannel(l, 1)] = limit, limit
		}
	}
	return limits
}

func (p *Problem) limitsTraffic() bool { return !math.IsInf(slices.Min(p.channelLimits()), 1) }

// penalties are the utility charged for a unit of traffic on each channel. A
// strategy that knows nothing of limits meets them when it solves the problem
// under the right penalties.
type penalties []float64

// under returns the instance with penalties added to its costs.
func (in *instance) under(t penalties) *instance {
	out := *in
	out.transitPenalty = t[transitChannel]
	if slices.Max(append(t[1:len(t):len(t)], 0)) == 0 {
		return &out
	}
	pathPenalty := make([]float64, in.nodes*in.nodes)
	for pair := range pathPenalty {
		for hop := range in.Network.Path(pair/in.nodes, pair%in.nodes) {
			pathPenalty[pair] += t[linkChannel(hop.Link, in.Network.responseDirection(hop))]
		}
	}
	// A delay does not grow with size but a penalty does, so contents share a view
	// only with those of a like size. Views are quadratic in the nodes.
	octaves := float64(1 + in.nodes/100)
	type kind struct {
		plain *view
		size  float64
	}
	views := map[kind]*view{}
	out.priced = make([]*view, len(in.Contents))
	for k, c := range in.Contents {
		key := kind{in.views[c.Class], 1}
		if in.Objective == SaveDelay {
			key.size = math.Exp2(math.Round(math.Log2(c.Size)/octaves) * octaves)
		}
		if views[key] == nil {
			views[key] = in.viewOf(
				func(i, j int) float64 { return key.plain.cost[i][j] + key.size*pathPenalty[i*in.nodes+j] },
				func(i int) float64 {
					return key.plain.exit[i] + key.size*pathPenalty[i*in.nodes+in.egress(i, c.Class)]
				})
		}
		out.priced[k] = views[key]
	}
	return &out
}

// meetLimits makes a plan of the placement that comes nearest to the limits on
// traffic, and loses least within them.
func meetLimits(ctx context.Context, in *instance, place func(priced *instance) ([][]int, error)) (*Plan, error) {
	if !in.limitsTraffic() {
		holders, err := place(in)
		return &Plan{Holders: holders}, err
	}
	best, _, err := searchPenalties(ctx, in, 0, place)
	if err != nil {
		return nil, err
	}
	return best.plan(), nil
}

// searchPenalties places under one set of penalties after another, and returns the best
// result with its penalties.
func searchPenalties(
	ctx context.Context, in *instance, rate float64, place func(priced *instance) ([][]int, error),
) (best *routing, bestPenalties penalties, _ error) {
	s := newPenaltySearch(in)
	for round := 0; ; round++ {
		priced := in.under(s.penalties)
		holders, err := place(priced)
		err = cmp.Or(err, ctx.Err())
		if err != nil {
			return nil, nil, err
		}
		r, used := in.route(priced, holders), slices.Clone(s.penalties)
		settled := s.adjust(r.load, r.limits)
		r.mend()
		if best == nil || r.betterThan(best, rate) {
			best, bestPenalties = r, used
		}
		if settled || round >= maxPenaltyRounds || round*len(in.demand) > penaltyRows &&
			(best.overflow() == 0 || round >= maxPenaltyRounds/3) {
			return best, bestPenalties, nil
		}
	}
}

const (
	maxPenaltyRounds = 30
	// penaltyRows shortens the search for a large problem.
	penaltyRows = 20_000_000
)

// penaltySearch looks for every channel's price at once. It multiplies the price of an
// overloaded channel by a factor, and divides that of any other. Whenever a price reverses
// its direction, the search takes the square root of its factor, and so closes in on it.
type penaltySearch struct {
	penalties
	factor   []float64
	rising   []bool
	reversed []bool
	unit     float64
}

func newPenaltySearch(in *instance) *penaltySearch {
	n := len(in.channelLimits())
	return &penaltySearch{make(penalties, n), make([]float64, n), make([]bool, n), make([]bool, n), in.trafficWorth()}
}

// trafficWorth is the mean worth of a unit of traffic, and never 0.
func (in *instance) trafficWorth() float64 {
	worth := 0.0
	for k := range in.Contents {
		worth += in.worth(k)
	}
	return cmp.Or(ratio(worth, in.Traffic()), 1)
}

// adjust moves the prices, and reports whether none is worth moving any more.
func (s *penaltySearch) adjust(load, limits []float64) (settled bool) {
	const first, lowest, highest, precision = 0.25, 1e-3, 1e5, 1.02
	settled = true
	for c, price := range s.penalties {
		over := !within(load[c], limits[c])
		switch {
		case price == 0 && !over, price >= highest*s.unit && over:
			continue
		case price == 0:
			s.penalties[c], s.factor[c], s.rising[c], settled = first*s.unit, 4, true, false
			continue
		case over != s.rising[c]:
			s.factor[c], s.reversed[c] = math.Sqrt(s.factor[c]), true
		case !s.reversed[c] || over:
			// The other prices move too, so the right price may have left the range: take larger steps again.
			s.factor[c] = min(16, math.Pow(s.factor[c], 1.2))
		}
		s.rising[c] = over
		if over {
			s.penalties[c] *= s.factor[c]
		} else {
			s.penalties[c] /= s.factor[c]
			if s.penalties[c] < lowest*s.unit {
				s.penalties[c] = 0
			}
		}
		settled = settled && !over && s.factor[c] < precision
	}
	return settled
}
