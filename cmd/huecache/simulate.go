package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/control/lp"
	"huecache/internal/inputs/topology"
	"huecache/internal/inputs/workload"
	"huecache/internal/policy/evict"
	"huecache/internal/simulator/report"
	"huecache/internal/simulator/sim"
	"huecache/internal/simulator/simconfig"
	"huecache/internal/simulator/verdict"
	"huecache/internal/units"
	"huecache/solver"
)

const maxSeeds = 1000

type simulateFlags struct {
	inputFlags
	study sim.Study
	lp    lp.Solver

	costs                   costFlags
	exchange                simulatedExchange
	workload, sweep         string
	strategies, clientNodes []string
	maxTransit              units.Size
	maxStretch              milliseconds
	csv, loadCSV, report    string

	verdict bool
	price   verdict.Price
	config  string
	subject sim.Strategy
}

func simulateCommand(e *env) *cobra.Command {
	var s simulateFlags
	cmd := &cobra.Command{
		Use:   "simulate",
		Short: "Replay a log or a workload, and say what cooperation would save",
		Long: `Replay a request log or a generated workload over a topology. The result begins with
what cooperation saves over independent caches, and then compares the strategies.
Plans are made only from the requests already seen, or from a workload's stated
distribution. Caches start empty, and what fills them counts as traffic.

A workload is zipf:alpha=A or gamma:k=K,theta=T, with any of contents=N, requests=N,
rate=N (a second), size=SIZE, spread=S (of log-normal sizes), drift=N (changes of rank
per content and hour), new=N and new-at=SHARE (sudden content), users=N and stay=TIME.
The workload titles has viewers of titles that appear and fade. It takes contents=N,
segments=N (of each title), size=SIZE (of a segment) and span=TIME.`,
		Example: `  huecache simulate --topology net.csv --trace access.log --clients clients.csv --capacity 2TB \
    --transit-price EUR0.25 --write-config controller.yaml
  huecache simulate --topology net.csv --trace access.log --capacity 5% --strategy auto,color,lru \
    --report out.html
  huecache simulate --topology net.csv --workload zipf:alpha=0.9,contents=10000 --strategy auto,lru \
    --sweep capacity=1%,5%,10% --seeds 5`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return s.run(e) },
	}
	s.addTopology(cmd)
	s.addCapacity(cmd)
	s.addTrace(cmd)
	f, settings := cmd.Flags(), &s.study.Settings
	f.StringVar(&s.workload, "workload", "",
		"generate requests from a `distribution`, such as zipf:alpha=0.8,contents=1000")
	f.StringArrayVar(&s.clientNodes, "client-node", nil,
		"`node` at which a workload's requests arrive; may be repeated (default: all)")
	f.StringSliceVar(&s.strategies, "strategy",
		[]string{"auto"}, fmt.Sprintf("`names` to compare, from %v", sim.Strategies()))
	f.StringVar(&s.sweep, "sweep", "",
		"`NAME=A,B,...` gives capacity, colors, rho, skew, origin-delay or period several values")
	f.Uint64Var(&s.study.Seed, "seed", 1, "first seed of the workload and the solvers")
	f.IntVar(&s.study.Seeds, "seeds", 1, "runs to average for each row")
	f.Float64Var(&settings.Warmup, "warmup", 0, "`share` of the requests to replay before counting")

	f.StringVar((*string)(&settings.Routing), "routing", string(sim.Nearest),
		"where plans send a request: the nearest copy, or along the shortest-path to the origin")
	f.BoolVar(&settings.Direct, "direct", false,
		"connect viewers to content addresses, so that the switch picks their cache (default: through their own node)")
	s.costs.add(f)
	f.IntVar(&settings.Solver.Colors, "colors", 4, "number of colors for color, and of groups for hbr")
	f.Var(&s.maxTransit, "rho", "share of the traffic that plans may leave to origins, such as 0.5 or 50%")
	f.Var(&s.maxStretch, "max-stretch-ms", "longest detour to a cache that plans may make")
	f.IntVar(&settings.MaxCopies, "max-copies", 0, "most copies of one content (default: no limit)")

	f.StringVar((*string)(&settings.Cache.Policy), "policy", "", fmt.Sprintf("eviction under a plan and for nrr, "+
		"from %v (default: placed; hybrid for color, and with no split for cphr and hbr)", evict.Policies))
	f.BoolVar(&settings.PlacedOnly, "placed-only", false, "let caches hold only what the plan gives them")
	addSolverFlags(f, &settings.Solver, &s.lp)
	f.Float64Var(&settings.Cache.Split, "split", evict.DefaultSplit,
		"`share` of a hybrid cache that follows recent requests")
	f.IntVar(&settings.Cache.Jump, "jump", 0,
		"`ranks` by which modified LRU promotes an object (default: half of its area)")
	f.StringVar((*string)(&settings.Fill), "fill", string(sim.OnDemand),
		"when planned copies are made: on-demand, or eager from the nearest copy")
	f.DurationVar(&settings.Period, "period", 0,
		"time between plans (default: one plan for a steady workload, else a twentieth of the run)")
	f.BoolVar(&settings.Adaptive, "adaptive", false,
		"lengthen the period when a plan gains little, and shorten it otherwise")
	f.Float64Var(&settings.Memory, "memory", sim.DefaultMemory, "`share` of the counted demand that outlives a period")
	f.Int64Var(&settings.Crowd, "crowd", 0,
		"plan at once when an unplaced content gets this many `requests` in a tenth of a period")
	s.exchange.add(f)

	f.BoolVar(&s.verdict, "verdict", true, "begin with what auto, or else the first cooperating strategy, would save")
	f.Var(&s.price, "transit-price",
		"what transit costs for a Mbit/s and a month, such as 0.25 or EUR0.25; or by volume, such as 2USD/TB")
	f.StringVar(&s.config, "write-config", "",
		"write the controller's configuration for the verdict's strategy to a `file`; - is standard output")
	f.StringVar(&s.csv, "csv", "", "write every figure to a CSV `file`; - is standard output")
	f.StringVar(&s.loadCSV, "load-csv", "",
		"write the load of every link and cache to a CSV `file`; - is standard output")
	f.StringVar(&s.report, "report", "", "write an HTML `file` with charts and maps; - is standard output")
	return cmd
}

func (s *simulateFlags) run(e *env) error {
	if err := s.parse(); err != nil {
		return err
	}
	var result simulation
	files := outputs{
		{s.csv, func(w io.Writer) error { return report.CSV(w, result.Outcome) }},
		{s.loadCSV, func(w io.Writer) error { return report.LoadCSV(w, result.Outcome) }},
		{s.report, func(w io.Writer) error {
			return report.HTML(w, result.Outcome, result.Verdict, s.study.Topology, s.describe())
		}},
		{s.config, func(w io.Writer) error {
			return simconfig.Write(w, &s.study, result.Outcome, s.subject, s.rules, s.rulesFile)
		}},
	}
	if err := files.check(e, s.inputPaths()); err != nil {
		return err
	}
	if err := s.load(e); err != nil {
		return err
	}
	if s.study.Log != nil {
		defer s.study.Log.Close()
	}
	s.study.Settings.Sampled = s.verdict && s.subject != "" && (s.report != "" || !files.useStdout())
	result, err := s.simulate(e)
	if err != nil {
		return err
	}
	for _, row := range result.Rows {
		if row.PlansOverLimit > 0 {
			e.warn(fmt.Sprintf("%s: %g of %g plans could not meet a limit. As in the controller, --rho is then "+
				"raised, but a plan over --max-copies or a link's bandwidth is not used, and the last one stays",
				result.Label(row), row.PlansOverLimit, row.Plans))
		}
	}
	if !files.useStdout() {
		err = e.print(result, func(w io.Writer) {
			if result.Verdict != nil {
				report.Verdict(w, result.Verdict)
			}
			report.Table(w, result.Outcome)
		})
	}
	return errors.Join(err, files.write(e))
}

// parse checks what needs no file, so that a mistake shows before a long read.
func (s *simulateFlags) parse() (err error) {
	settings := &s.study.Settings
	changed := s.cmd.Flags().Changed
	settings.Objective, settings.TransitCost, err = s.costs.parse()
	switch {
	case (s.workload == "") == (len(s.traces) == 0):
		return errors.New("pass either --trace FILE or a workload, such as --workload zipf:alpha=0.8,contents=1000")
	case s.workload == "" && s.clientNodes != nil:
		return errors.New("--client-node is for workloads; place a log's clients with --clients FILE")
	case err != nil:
		return err
	case s.study.Seeds < 1 || s.study.Seeds > maxSeeds:
		return fmt.Errorf("--seeds must be from 1 to %d", maxSeeds)
	case settings.Solver.Colors < 1:
		return errors.New("--colors must be from 1 to 16")
	case s.lp.TimeLimit <= 0 || !(settings.Solver.Effort > 0 && settings.Solver.LeastServed > 0):
		return errors.New("--time-limit, --effort and --least-served must be above 0")
	case len(s.strategies) == 0:
		return errors.New("--strategy is empty; name one, such as auto")
	}
	s.study.Capacity, s.study.Origins = s.capacity, s.origins
	if changed("rho") {
		settings.MaxTransit = new(s.maxTransit.Of(1))
	}
	if changed("max-stretch-ms") {
		settings.MaxStretch = new(float64(s.maxStretch))
	}
	if changed("origin-delay-ms") {
		s.study.OriginDelay = new(float64(s.originDelay))
	}
	s.study.Strategies, err = sim.ParseStrategies(s.strategies)
	if err != nil {
		return err
	}
	if err := cmp.Or(s.parseExchange(), s.checkSubject()); err != nil {
		return err
	}
	settings.Solver.LP = s.lp
	for _, strategy := range s.study.Strategies {
		if err := s.lp.Check(solver.Strategy(strategy)); err != nil {
			return fmt.Errorf("--strategy %s: %w", strategy, err)
		}
	}
	if s.sweep != "" {
		s.study.Sweep, err = sim.ParseSweep(s.sweep)
		if err != nil {
			return err
		}
	}
	if s.workload != "" {
		s.study.Workload, err = workload.Parse(s.workload)
		if err != nil {
			return err
		}
	}
	return settings.Validate()
}

func (s *simulateFlags) load(e *env) error {
	t, err := s.loadTopology(e)
	if err != nil {
		return err
	}
	s.study.Topology = t
	if s.study.Sweep.Parameter != "capacity" && !slices.Equal(s.study.Strategies, []sim.Strategy{sim.None}) {
		if err := s.checkCapacity(t); err != nil {
			return err
		}
	}
	if _, err := t.Network(0, 0, s.origins); err != nil {
		return err
	}
	index := topology.NewIndex(t.Names())
	for _, name := range s.clientNodes {
		node, err := index.Find(name)
		if err != nil {
			return fmt.Errorf("--client-node: %w", err)
		}
		s.study.Clients = append(s.study.Clients, node)
	}
	slices.Sort(s.study.Clients)
	s.study.Clients = slices.Compact(s.study.Clients)
	if s.workload == "" {
		s.study.Log, err = s.loadTrace(e, t, true)
	}
	return err
}

func (s *simulateFlags) inputPaths() []string {
	paths := []string{s.topology, s.clients, s.rulesFile}
	for _, source := range traceSources(s.traces) {
		paths = append(paths, source.Path)
	}
	return paths
}

// describe lists the inputs for the report.
func (s *simulateFlags) describe() []string {
	t := s.study.Topology
	said := append([]string{t.Account}, t.Warnings...)
	if log := s.study.Log; log != nil {
		said = slices.Concat(said, []string{log.Account}, log.Warnings)
	}
	for i, text := range said {
		said[i] = strings.ReplaceAll(text, "\n", "; ")
	}
	return append(said, commandLine(s.cmd))
}
