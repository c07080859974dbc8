package sim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"huecache/internal/address"
	"huecache/internal/planning"
	"huecache/internal/policy/evict"
	"huecache/solver"
)

// Strategy is one of the solver's strategies, or one of those below, which make
// no plan.
type Strategy string

// The strategies without a plan.
const (
	None    Strategy = "none"     // no caches
	LRU     Strategy = "lru"      // every node caches for its own clients only
	LFU     Strategy = "lfu"      // the same, evicting by frequency
	LRUPath Strategy = "lru-path" // every cache on the way to the origin is asked, and keeps a copy
	LFUPath Strategy = "lfu-path" // the same, evicting by frequency
	NRR     Strategy = "nrr"      // an oracle finds the nearest replica; the client's node keeps a copy
)

var unplanned = []Strategy{None, LRU, LFU, LRUPath, LFUPath, NRR}

// Strategies lists every strategy.
func Strategies() []Strategy {
	all := slices.Clone(unplanned)
	for _, s := range solver.Strategies() {
		all = append(all, Strategy(s))
	}
	return all
}

// ParseStrategies reads names, and drops repeats.
func ParseStrategies(names []string) (list []Strategy, _ error) {
	for _, name := range names {
		s := Strategy(strings.ToLower(strings.TrimSpace(name)))
		if strings.HasPrefix(string(s), "exec:") {
			program, err := solver.ParseStrategy(name)
			if err != nil {
				return nil, err
			}
			s = Strategy(program)
		} else if !slices.Contains(Strategies(), s) {
			return nil, fmt.Errorf("unknown strategy %q; use one of %v, or exec:PROGRAM", name, Strategies())
		}
		if !slices.Contains(list, s) {
			list = append(list, s)
		}
	}
	return list, nil
}

// Planned reports whether the solver makes the strategy's placement.
func (s Strategy) Planned() bool { return !slices.Contains(unplanned, s) }

// Routing says which caches a plan may send a request to.
type Routing string

// The routings.
const (
	Nearest      Routing = "nearest"       // any
	ShortestPath Routing = "shortest-path" // those on a shortest path to the origin
)

// Fill says when a cache gets the copies that a plan gives it.
type Fill string

// The ways to fill.
const (
	OnDemand Fill = "on-demand" // from the origin, on the first request
	Eager    Fill = "eager"     // with the plan, from the nearest copy or else the origin
)

// Settings describe one run. Zero values are the defaults, but for Memory.
type Settings struct {
	Strategy Strategy
	Routing  Routing
	Fill     Fill
	// Cache is every cache's policy; its capacity comes from the network. The
	// default is the strategy's own; see planning.Eviction.
	Cache evict.Config
	// PlacedOnly makes caches hold nothing but what the plan in force gives them.
	PlacedOnly bool
	// Linger lets a copy that has lost its place stay until its room is needed, as it does live.
	Linger bool
	// EnRoute asks every cache on the way to the origin, and offers each the response,
	// in place of the one cache that the plan names. A live network cannot.
	EnRoute bool
	// Direct connects viewers to content addresses, so that a switch picks their cache.
	// Otherwise they ask their own node. Strategies without a plan ignore it.
	Direct bool
	// OriginDelay is what a miss adds, in ms.
	OriginDelay float64
	// Warmup is the share of the requests that are replayed but not counted.
	Warmup float64
	// Sampled also measures the traffic over time, for Result.Series.
	Sampled bool

	Objective solver.Objective
	// TransitCost is as in solver.Problem: nil means 1.
	TransitCost *float64
	Solver      solver.Options
	// Separators and GammaTheta are as for planning.WithSeparators.
	Separators string
	GammaTheta float64
	// Demanded gives a switch a content's entry only once its node has asked for it.
	Demanded bool
	Exchange *Exchange
	// MaxTransit is the share of the demand's traffic that may come from origins (ρ).
	MaxTransit *float64
	MaxStretch *float64
	MaxCopies  int

	// Period is the time between plans. Under 0, a steady workload is planned
	// once and anything else defaultPlans times.
	Period time.Duration
	// Adaptive lets the period follow how much each plan gains.
	Adaptive bool
	// Memory is the share of the counted demand that outlives a period.
	Memory float64
	// Crowd is the number of requests for an unplaced content, within a tenth of
	// the period, that starts a plan at once; 0 is never.
	Crowd int64
	// Plan, if set, is followed throughout. It indexes the source's contents.
	Plan *solver.Plan

	// Moved, if set, hears of each content whose only copy a plan moves.
	Moved func(Move)
	// Progress, if set, hears of each batch of requests replayed.
	Progress func(requests int64)
}

// Move is the relocation of a content's only copy, by the plan of this number.
type Move struct {
	Plan, Content, From, To int
	// Askers are the nodes that have asked for it in the remembered demand.
	Askers []int
}

// DefaultMemory is a Settings.Memory that suits most logs.
const DefaultMemory = 0.8

const defaultPlans = 20

// planSettings returns the settings as package planning takes them.
func (s *Settings) planSettings() *planning.Settings {
	options := s.Solver
	options.SkipBound = true
	options.OnPath = s.Routing == ShortestPath
	return &planning.Settings{
		Strategy: solver.Strategy(s.Strategy), Options: options, Separators: s.Separators, GammaTheta: s.GammaTheta,
		TransitShare: s.MaxTransit, PlanAlone: !s.Online(),
	}
}

// LimitsLinks reports whether plans keep within the links' bandwidths. A plan of the hot set
// does not, since it decides only a part of the traffic.
func (s *Settings) LimitsLinks() bool { return !s.planSettings().PlansHotSet() }

// Uncounted returns how many of a source's requests the warm-up takes.
func (s *Settings) Uncounted(source *Source) int64 { return int64(s.Warmup * float64(source.Requests)) }

// Validate reports the first setting that is out of range.
func (s *Settings) Validate() error {
	switch {
	case s.Routing != "" && s.Routing != Nearest && s.Routing != ShortestPath:
		return fmt.Errorf("unknown routing %q; use %s or %s", s.Routing, Nearest, ShortestPath)
	case s.Fill != "" && s.Fill != OnDemand && s.Fill != Eager:
		return fmt.Errorf("unknown fill %q; use %s or %s", s.Fill, OnDemand, Eager)
	case !(s.Warmup >= 0 && s.Warmup < 1):
		return fmt.Errorf("the warm-up is %v; give a share of the requests from 0 to below 1", s.Warmup)
	case !(s.Memory >= 0 && s.Memory <= 1):
		return fmt.Errorf("the memory is %v; give a share from 0 to 1", s.Memory)
	case s.MaxTransit != nil && !(*s.MaxTransit >= 0 && *s.MaxTransit <= 1):
		return fmt.Errorf("the transit limit is %v; give a share of the traffic from 0 to 1", *s.MaxTransit)
	case s.Solver.Colors < 0 || s.Solver.Colors > address.MaxColors:
		return fmt.Errorf("%d colors were asked for; use 1 to %d", s.Solver.Colors, address.MaxColors)
	case s.Exchange != nil && s.Plan != nil:
		return errors.New("an exchange's members make their own plans; give either the exchange or a plan")
	case s.Period < 0 || s.Crowd < 0 || s.MaxCopies < 0:
		return fmt.Errorf("the period (%v), the crowd (%d) and the copy limit (%d) must not be negative",
			s.Period, s.Crowd, s.MaxCopies)
	}
	return cmp.Or(s.Exchange.validate(), s.Cache.Validate())
}
