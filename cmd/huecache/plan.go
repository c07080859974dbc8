package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"huecache/internal/control/lp"
	"huecache/internal/planning"
	"huecache/solver"
)

type planFlags struct {
	inputFlags
	limits    planLimits
	p4runtime p4runtimeFlags

	strategy    string
	options     solver.Options
	routing     string
	separators  string
	theta       float64
	lp          lp.Solver
	exportModel string
	list        bool
}

func planCommand(e *env) *cobra.Command {
	var p planFlags
	cmd := &cobra.Command{
		Use:   "plan --topology FILE (--demand FILE | --trace FILE) --capacity SIZE",
		Short: "Decide which cache holds which content",
		Long: `Decide which cache holds which content, and say how far from the best that can be.

Strategies:
  auto         prices and local search; needs no solver (the default)
  ha           greedy over circular convex sets
  ra           the linear relaxation, rounded; needs clp, cbc or highs
  exact        the integer program, for small cases; needs cbc or highs
  single-copy  one copy of each content, with relocation cost; needs cbc or highs
  color        color tags: at most 16 entries in a switch
  cphr, hbr    hash partitions per egress; plain hash routing
  lg, lgg, ga  baselines: no cooperation; no replicas; a genetic algorithm
  exec:PROGRAM your own, which reads the problem and writes a plan, both as JSON`,
		Example: `  huecache plan --topology network.csv --trace access.log.gz --capacity 500MB
  huecache plan --topology network.csv --demand demand.csv --capacity 10% --json > plan.json
  huecache plan --topology network.csv --demand today.csv --capacity 10% --current plan.json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return p.run(cmd.Context(), e) },
	}
	p.addTopology(cmd)
	p.addDemand(cmd)
	p.addTrace(cmd)
	p.addCapacity(cmd)
	f := cmd.Flags()
	p.limits.add(f)
	f.StringVar(&p.strategy, "strategy", string(solver.Auto), "`name` of the strategy")
	f.Uint64Var(&p.options.Seed, "seed", 0, "seed of auto and ga")
	f.IntVar(&p.options.Colors, "colors", 0, "`number` of colors for color, and of groups for hbr (default 4)")
	f.StringVar(&p.routing, "routing", "nearest", "where color looks for a cache: nearest or shortest-path")
	f.StringVar(&p.separators, "separators", "search",
		"color's separator `ranks`: search, gamma (fit a gamma law and look them up), or a list such as 22,26,47,305")
	f.Float64Var(&p.theta, "gamma-theta", planning.DefaultTheta, "`scale` of the gamma law, in ranks")
	addSolverFlags(f, &p.options, &p.lp)
	f.StringVar(&p.exportModel, "export-model", "",
		"write the strategy's program to a `file` (.lp or .mps) and do not solve it")
	f.BoolVar(&p.list, "list", false, "list the holders of every content, and not just of the first")
	p.p4runtime.add(f)
	return cmd
}

// addSolverFlags adds the flags that plan and simulate share.
func addSolverFlags(f *pflag.FlagSet, options *solver.Options, program *lp.Solver) {
	f.Float64Var(&options.Effort, "effort", 1, "`factor` on the steps that auto and ga search for")
	f.Float64Var(&options.LeastServed, "least-served", 0.7,
		"`share` of a partition's traffic that cphr's caches must be able to serve")
	f.StringVar(&program.Program, "solver", "",
		"`program` for ra, exact and single-copy: clp, cbc or highs (default: found on PATH)")
	f.DurationVar(&program.TimeLimit, "time-limit", lp.DefaultTimeLimit, "time that the solver gets for one program")
}

// costFlags say what plans save. They are the same for plan and simulate.
type costFlags struct {
	objective   string
	transitCost float64
}

func (c *costFlags) add(f *pflag.FlagSet) {
	f.StringVar(&c.objective, "objective", solver.DefaultObjective.String(),
		"what to save: traffic (size times links, and transit at its cost) or delay (requests times ms)")
	f.Float64Var(&c.transitCost, "transit-cost", solver.DefaultTransitCost,
		"what a byte from an origin costs, in `bytes` over one internal link")
}

func (c *costFlags) parse() (solver.Objective, *float64, error) {
	objective, err := solver.ParseObjective(c.objective)
	if err != nil {
		err = fmt.Errorf("--objective is %q; use delay or traffic", c.objective)
	} else if !(c.transitCost >= 0 && c.transitCost <= solver.MaxTransitCost) {
		err = fmt.Errorf("--transit-cost is %v; give a number from 0 to %.0f", c.transitCost, solver.MaxTransitCost)
	}
	return objective, &c.transitCost, err
}

func (p *planFlags) run(ctx context.Context, e *env) error {
	strategy, err := p.check()
	if err != nil {
		return err
	}
	problem, err := p.problem(e)
	if err != nil {
		return err
	}
	if err := p.limits.apply(e, &p.inputFlags, problem); err != nil {
		return err
	}
	if p.exportModel != "" {
		return p.export(e, problem, strategy)
	}
	start := time.Now()
	if strategy == solver.Color {
		p.options, err = planning.WithSeparators(ctx, problem, p.options, p.separators, p.theta)
		if err != nil {
			return err
		}
	}
	plan, err := solver.Solve(ctx, problem, strategy, p.options)
	if infeasible, ok := errors.AsType[*solver.InfeasibleError](err); ok {
		return explainInfeasible(infeasible, problem, p.size)
	}
	if err != nil {
		return err
	}
	if took := time.Since(start); took > 5*time.Second {
		e.logger().Info("planned", "took", took.Round(time.Second/10).String())
	}
	if plan.TimedOut {
		e.warn("the solver's time ended before it had proved this plan the best; raise --time-limit, " +
			"or try --strategy auto")
	}
	file, err := solver.NewPlanFile(problem, plan, p.options.GammaTable)
	if err != nil {
		return err
	}
	file.Keys = solver.PlanKeys{BaseURL: p.baseURL, Groups: p.rules.Groups, IgnoreQuery: p.rules.IgnoreQuery}
	if err := p.p4runtime.write(ctx, e, problem, plan); err != nil {
		return err
	}
	return e.print(file, func(w io.Writer) { (&planReport{file, problem, plan, p.size}).write(w, p.list) })
}

// check finds the mistakes in flags before a long read.
func (p *planFlags) check() (solver.Strategy, error) {
	strategy, err := solver.ParseStrategy(p.strategy)
	switch {
	case err != nil:
		return "", err
	case p.routing != "nearest" && p.routing != "shortest-path":
		return "", fmt.Errorf("--routing is %q; use nearest or shortest-path", p.routing)
	case p.lp.TimeLimit <= 0 || p.options.Effort <= 0 || p.options.LeastServed <= 0:
		return "", errors.New("--time-limit, --effort and --least-served must be above 0")
	case p.cmd.Flags().Changed("colors") && p.options.Colors < 1:
		return "", errors.New("--colors must be 1 or more")
	}
	p.options.OnPath = p.routing == "shortest-path"
	p.options.LP = p.lp
	if _, err := planning.ParseSeparators(p.separators); err != nil {
		return "", fmt.Errorf("--separators: %w", err)
	}
	if err := p.lp.Check(strategy); err != nil && p.exportModel == "" {
		return "", fmt.Errorf("--strategy %s: %w", strategy, err)
	}
	return strategy, p.limits.check(&p.inputFlags)
}

func (p *planFlags) export(e *env, problem *solver.Problem, strategy solver.Strategy) error {
	model, err := solver.NewModel(problem, strategy)
	if err != nil {
		return err
	}
	if err := lp.WriteFile(p.exportModel, model); err != nil {
		return fmt.Errorf("--export-model: %w", err)
	}
	// The variables are named by these indexes.
	var contents, nodes []string
	for _, c := range problem.Contents {
		contents = append(contents, c.Name)
	}
	for _, n := range problem.Network.Nodes {
		nodes = append(nodes, n.Name)
	}
	result := map[string]any{"model": p.exportModel, "variables": len(model.Variables),
		"constraints": len(model.Constraints), "contents": contents, "nodes": nodes}
	return e.print(result, func(w io.Writer) {
		fmt.Fprintf(w, "model\t%s\nvariables\t%d\nconstraints\t%d\n",
			p.exportModel, len(model.Variables), len(model.Constraints))
	})
}
