//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/units"
	"huecache/solver"
	"huecache/testbed"
)

type demoFlags struct {
	inputFlags
	config      testbed.Config
	strategy    string
	verbose     bool
	interactive bool
}

func demoCommand(e *env) *cobra.Command {
	var d demoFlags
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run a whole network in namespaces, and check every byte",
		Long: `Build a network from namespaces and veths, with a switch and a cache at each node, an origin
and a controller. It needs root, and changes nothing outside its own namespaces.

Viewers of new titles watch over real HTTP, three times: through independent caches, and then
straight to content addresses, under the default strategy and under color. With --trace,
--workload, --strategy or --interactive, clients ask their own node, which first works alone
and then cooperates.

Scenarios:
` + scenarioList(),
		Example: `  sudo huecache demo
  sudo huecache demo --topology Abilene.gml --trace access.log --strategy color
  sudo huecache demo --scenario relocate
  sudo huecache demo --scenario lte --backend bmv2`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return d.run(e) },
	}
	d.addTopology(cmd)
	d.addTrace(cmd)
	d.capacity = units.Size{Value: 5, Percent: true}
	f := cmd.Flags()
	f.Var(&d.capacity, "capacity", "size of each cache: 500MB, or a share of the catalogue's bytes")
	f.StringArrayVar(&d.config.Origins, "origin", nil,
		"`node` at which the origin is attached; may be repeated (default: the topology's, or the most central node)")
	f.StringVar(&d.config.Backend, "backend", "xdp", "`kind` of switch: "+strings.Join(testbed.Backends(), ", "))
	f.StringVar(&d.config.Mode, "mode", "auto", "XDP `mode`: auto, native or generic")
	f.StringVar(&d.config.Scenario, "scenario", "", "run the scenario of this `name` instead of the replay")
	f.StringVar(&d.strategy, "strategy", string(solver.Auto), "placement `strategy`; see 'huecache plan --help'")
	f.IntVar(&d.config.Colors, "colors", 4, "number of colors of the color strategy, from 1 to 16")
	f.StringVar(&d.config.Workload, "workload", testbed.DefaultWorkload,
		"requests to generate in place of the viewers; see 'huecache simulate --help'")
	f.IntVar(&d.config.Requests, "requests", 0, "replay only this many requests")
	f.BoolVar(&d.interactive, "interactive", false, "leave the network up at Mininet's prompt")
	f.BoolVar(&d.verbose, "verbose", false, "print the logs of the switches, the caches and the controller")
	// The origin makes up its own objects, so these have nothing to act on.
	for _, name := range []string{"base-url", "group", "ignore-query"} {
		f.Lookup(name).Hidden = true
	}
	return cmd
}

func scenarioList() string {
	var list strings.Builder
	about := testbed.Scenarios()
	for _, name := range slices.Sorted(maps.Keys(about)) {
		fmt.Fprintf(&list, "  %-18s %s\n", name, about[name])
	}
	return strings.TrimRight(list.String(), "\n")
}

func (d *demoFlags) run(e *env) (err error) {
	c, changed := d.config, d.cmd.Flags().Changed
	switch {
	case changed("base-url") || changed("group") || changed("ignore-query"):
		return errors.New(
			"the demo takes only sizes and order from a log, so --base-url, --group and --ignore-query do not apply")
	case changed("workload") && changed("trace"):
		return errors.New("--workload and --trace exclude each other; pass one")
	case c.Requests < 0 || d.capacity.Value <= 0:
		return errors.New("--requests and --capacity must be positive")
	case d.interactive && c.Scenario != "":
		return errors.New("--interactive is Mininet's prompt after the replay; use it with no --scenario")
	}
	c.Strategy, err = solver.ParseStrategy(d.strategy)
	if err != nil {
		return err
	}
	if !changed("strategy") {
		c.Strategy = ""
	}
	if changed("capacity") {
		c.Capacity = d.capacity
	}
	if !changed("workload") {
		c.Workload = "" // a scenario may have its own
	}
	if d.topology == "" {
		c.Topology, err = testbed.DefaultTopology()
	} else {
		c.Topology, err = d.loadTopology(e)
	}
	if err != nil {
		return err
	}
	if len(d.traces) > 0 {
		c.Trace, err = d.loadTrace(e, c.Topology, true)
		if err != nil {
			return err
		}
		defer c.Trace.Close()
	}
	if d.verbose {
		c.Logger = e.logger()
	}
	if d.interactive {
		c.Input, c.Output = e.stdin, e.stderr
	}
	progress := steps{out: e.stderr}
	c.Progress = progress.report
	result, err := testbed.Run(d.cmd.Context(), c)
	progress.finish()
	if err != nil {
		return err
	}
	if err := e.print(result, func(w io.Writer) { printDemo(w, result) }); err != nil {
		return err
	}
	for _, counts := range []*testbed.Counts{&result.Counts, result.Independent, result.Color} {
		if counts != nil && counts.Failed+counts.Corrupt > 0 {
			return fmt.Errorf("%d requests failed and %d were corrupt; the first: %s",
				counts.Failed, counts.Corrupt, counts.FirstError)
		}
	}
	return nil
}
