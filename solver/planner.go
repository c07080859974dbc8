package solver

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
)

// Strategy names a [Planner]: one of those below, one given to [Register], or a
// program, as exec:PROGRAM.
type Strategy string

// The built-in strategies.
const (
	Auto       Strategy = "auto"        // prices and local search; the default
	RA         Strategy = "ra"          // the linear relaxation, rounded
	HA         Strategy = "ha"          // greedy over circular convex sets
	LG         Strategy = "lg"          // every node keeps its own favourites
	LGG        Strategy = "lgg"         // one copy of each favourite
	GA         Strategy = "ga"          // a genetic algorithm
	Exact      Strategy = "exact"       // the integer program
	SingleCopy Strategy = "single-copy" // the integer program with one copy and relocation cost
	Color      Strategy = "color"       // color tags
	CPHR       Strategy = "cphr"        // hash partitions per egress
	HBR        Strategy = "hbr"         // hash routing modulo the number of colors
)

// Planner makes plans. It gets a valid problem, which it must not change, and may
// be called from several goroutines at once. It need fill in only Plan.Holders:
// [Solve] checks the plan against the capacities and limits, and adds the bound.
type Planner interface {
	Plan(ctx context.Context, p *Problem, options Options) (*Plan, error)
}

// PlannerFunc makes a [Planner] of a function.
type PlannerFunc func(ctx context.Context, p *Problem, options Options) (*Plan, error)

// Plan calls f.
func (f PlannerFunc) Plan(ctx context.Context, p *Problem, options Options) (*Plan, error) {
	return f(ctx, p, options)
}

// solveFunc returns a strategy's best try, which may break a limit.
type solveFunc func(ctx context.Context, in *instance, options Options) (*Plan, error)

var registry = struct {
	sync.RWMutex
	names []Strategy
	solve map[Strategy]solveFunc
}{
	names: []Strategy{Auto, RA, HA, LG, LGG, GA, Exact, SingleCopy, Color, CPHR, HBR},
	solve: map[Strategy]solveFunc{
		Auto: solveAuto, RA: solveRA, HA: solveHA, LG: solveLG, LGG: solveLGG, GA: solveGA, Exact: solveExact,
		SingleCopy: solveSingleCopy, Color: solveColor, CPHR: solveCPHR, HBR: solveHBR,
	},
}

var strategyName = regexp.MustCompile(`^[a-z][a-z0-9-]*$`)

// Register adds a strategy to this program, for [Solve] and for a controller's
// plan.strategy. The name is new, and made of lower-case letters, digits and hyphens.
func Register(name Strategy, planner Planner) error {
	registry.Lock()
	defer registry.Unlock()
	if !strategyName.MatchString(string(name)) || registry.solve[name] != nil || planner == nil {
		return fmt.Errorf("strategy %q needs a planner, and a new name of lower-case letters, digits and hyphens", name)
	}
	registry.names = append(registry.names, name)
	registry.solve[name] = checked(name, planner)
	return nil
}

// checked holds a planner from outside this package to what the built-in ones keep by design.
func checked(name Strategy, planner Planner) solveFunc {
	return func(ctx context.Context, in *instance, options Options) (*Plan, error) {
		plan, err := planner.Plan(ctx, in.Problem, options)
		if err == nil {
			err = in.checkRegistered(plan)
		}
		if err != nil {
			return nil, fmt.Errorf("strategy %s: %w", name, err)
		}
		return new(*plan), nil
	}
}

// Strategies returns every strategy, the default first.
func Strategies() []Strategy {
	registry.RLock()
	defer registry.RUnlock()
	return slices.Clone(registry.names)
}

// ParseStrategy reads a strategy's name. The empty name is [Auto].
func ParseStrategy(name string) (Strategy, error) {
	if line, isProgram := strings.CutPrefix(strings.TrimSpace(name), execPrefix); isProgram {
		if _, err := findProgram(line); err != nil {
			return "", fmt.Errorf("strategy %q: %w", name, err)
		}
		return Strategy(execPrefix + line), nil
	}
	s := cmp.Or(Strategy(strings.ToLower(strings.TrimSpace(name))), Auto)
	if !slices.Contains(Strategies(), s) {
		return "", fmt.Errorf("unknown strategy %q; use one of %s, or exec:PROGRAM",
			name, strings.Trim(fmt.Sprint(Strategies()), "[]"))
	}
	return s, nil
}

// NeedsLP reports whether a strategy needs Options.LP.
func (s Strategy) NeedsLP() bool { return s == RA || s == Exact || s == SingleCopy }

// Plan makes every strategy a [Planner], on which another can build. It is [Solve].
func (s Strategy) Plan(ctx context.Context, p *Problem, options Options) (*Plan, error) {
	return Solve(ctx, p, s, options)
}

func (in *instance) solve(ctx context.Context, strategy Strategy, options Options) (*Plan, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if line := strategy.Program(); line != "" {
		return checked(strategy, commandPlanner(line))(ctx, in, options)
	}
	registry.RLock()
	solve := registry.solve[strategy]
	registry.RUnlock()
	return solve(ctx, in, options)
}
