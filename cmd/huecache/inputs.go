package main

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/address"
	"huecache/internal/inputs/demand"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/topology"
	"huecache/internal/inputs/trace"
	"huecache/internal/units"
	"huecache/solver"
)

// inputFlags are the flags of the commands that read a network and its demand.
// A command adds the groups that it needs. Loaders print their own warnings.
type inputFlags struct {
	cmd *cobra.Command

	encoding     string
	decimal      decimalMark
	topology     string
	defaultDelay milliseconds
	rateUnit     string

	capacity    units.Size
	origins     []string
	originDelay milliseconds

	demand  string
	traces  []string
	clients string
	baseURL string
	rules   address.Rules
	// rulesFile is the caches' own.
	rulesFile string
	log       trace.Options
	// inBytes is set once problem has read a demand whose sizes are bytes.
	inBytes bool
}

// addReading adds the flags that say how files are read.
func (in *inputFlags) addReading(cmd *cobra.Command) {
	in.cmd, in.defaultDelay = cmd, topology.DefaultDelayMS
	f := cmd.Flags()
	f.Var(&in.defaultDelay, "default-delay-ms", "delay of links that have no delay, length or coordinates")
	f.StringVar(&in.rateUnit, "bandwidth-unit", "", "`unit` of the map's bandwidths that have none, such as Gbps")
	f.StringVar(&in.encoding, "encoding", "", "code page of files that are not Unicode, such as windows-1252")
	f.Var(&in.decimal, "decimal", "decimal mark in CSV files: point or comma (default: found from the file)")
}

func (in *inputFlags) addTopology(cmd *cobra.Command) {
	in.addReading(cmd)
	cmd.Flags().StringVar(&in.topology, "topology", "",
		"network `file`: CSV, GML, GraphML, Rocketfuel, node-link JSON or YAML; - is standard input")
}

// addCapacity takes the default capacity from in.capacity.
func (in *inputFlags) addCapacity(cmd *cobra.Command) {
	f := cmd.Flags()
	f.Var(&in.capacity, "capacity",
		"size of each cache that the topology gives none: 500MB, a number in the demand's unit, or 10% of all content")
	f.StringArrayVar(&in.origins, "origin", nil,
		"`node` through which origins are reached; may be repeated (default: the topology's, or the most central node)")
	f.Var(&in.originDelay, "origin-delay-ms",
		"delay of a miss where the demand gives none (default: the longest way to the origin)")
}

func (in *inputFlags) addDemand(cmd *cobra.Command) {
	cmd.Flags().StringVar(&in.demand, "demand", "",
		"CSV `file` with the columns node,content,requests,size and optionally origin_delay_ms")
}

func (in *inputFlags) options(e *env) input.Options {
	return input.Options{Stdin: e.stdin, Encoding: in.encoding, Decimal: byte(in.decimal)}
}

func (in *inputFlags) loadTopology(e *env) (*topology.Topology, error) {
	if in.topology == "" {
		return nil, errors.New("no network is given; pass --topology FILE")
	}
	if err := in.checkStdin(); err != nil {
		return nil, err
	}
	t, err := topology.Load(in.topology, topology.Options{
		Options: in.options(e), DefaultDelayMS: new(float64(in.defaultDelay)), BandwidthUnit: in.rateUnit,
	})
	if err != nil {
		return nil, err
	}
	reportTableRead(e, t.Account, t.Warnings)
	return t, nil
}

func (in *inputFlags) checkStdin(others ...string) error {
	readers := 0
	for _, path := range slices.Concat([]string{in.topology, in.demand, in.clients}, in.traces, others) {
		if path == "-" || strings.HasSuffix(path, "=-") {
			readers++
		}
	}
	if readers > 1 {
		return errors.New("only one file can come from standard input; give paths for the others")
	}
	return nil
}

// hasDemand reports whether loadDemand has anything to read.
func (in *inputFlags) hasDemand() bool { return in.demand != "" || len(in.traces) > 0 }

// loadDemand reads --demand or --trace.
func (in *inputFlags) loadDemand(e *env, t *topology.Topology) (*demand.Table, error) {
	switch {
	case !in.hasDemand():
		return nil, errors.New("no demand is given; pass --demand FILE or --trace FILE")
	case in.demand != "" && len(in.traces) > 0:
		return nil, errors.New("--demand and --trace exclude each other; pass one")
	case in.demand == "":
		log, err := in.loadTrace(e, t, false)
		if err != nil {
			return nil, err
		}
		return log.Totals(in.cmd.Context())
	}
	naming, err := in.naming()
	if err != nil {
		return nil, err
	}
	f, err := input.Open(in.demand, in.options(e))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	table, err := demand.Read(in.cmd.Context(), f, t.Names(), naming)
	if err != nil {
		return nil, err
	}
	reportTableRead(e, table.Account, table.Warnings)
	return table, nil
}

// checkCapacity fails where the command takes --capacity and no cache has any.
func (in *inputFlags) checkCapacity(t *topology.Topology) error {
	if f := in.cmd.Flag("capacity"); f != nil && !f.Changed && in.capacity.Value == 0 && !t.HasCapacities() {
		return errors.New("the caches have no size; pass one, such as --capacity 500MB or --capacity 10%")
	}
	return nil
}

// network applies --capacity and --origin. Percentages are of totalSize.
func (in *inputFlags) network(t *topology.Topology, totalSize float64) (*solver.Network, error) {
	if err := in.checkCapacity(t); err != nil {
		return nil, err
	}
	return t.Network(in.capacity.Of(totalSize), totalSize, in.origins)
}

func (in *inputFlags) problemOf(t *topology.Topology, table *demand.Table) (*solver.Problem, error) {
	network, err := in.network(t, table.TotalSize())
	if err != nil {
		return nil, err
	}
	return table.Problem(network, func() float64 {
		if in.cmd.Flags().Changed("origin-delay-ms") {
			return float64(in.originDelay)
		}
		return t.MissDelay(network)
	}), nil
}

// problem reads everything that the flags name.
func (in *inputFlags) problem(e *env) (*solver.Problem, error) {
	t, err := in.loadTopology(e)
	if err != nil {
		return nil, err
	}
	if err := in.checkCapacity(t); err != nil { // before a long read
		return nil, err
	}
	table, err := in.loadDemand(e, t)
	if err != nil {
		return nil, err
	}
	in.inBytes = table.InBytes
	return in.problemOf(t, table)
}

// size prints an amount of the demand, with a unit if that is known.
func (in *inputFlags) size(amount float64) string {
	if in.inBytes && amount < math.MaxInt64 {
		return units.Bytes(math.Round(amount)).Human()
	}
	return planNumber(amount)
}

// indented keeps the further lines of a message under its first.
func indented(message string) string { return strings.ReplaceAll(message, "\n", "\n  ") }

// reportRead says how a file was understood, and what had to be assumed.
func reportRead(e *env, account string, warnings []string) {
	if account != "" {
		fmt.Fprintln(e.stderr, "read", indented(account))
	}
	e.warnAll(warnings)
}

// reportTableRead is reportRead for a map or a table. Under --json it gives only the warnings,
// as scripts may take any other output about a clean file for a failure.
func reportTableRead(e *env, account string, warnings []string) {
	if e.json {
		account = ""
	}
	reportRead(e, account, warnings)
}
