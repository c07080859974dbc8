// Package simconfig writes the configuration of a controller that does what a
// simulation did.
//
// Start with Write in simconfig.go. settings.go goes the other way, from a configuration to a
// simulation.
package simconfig

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"huecache/controlplane"
	"huecache/internal/address"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/policy/evict"
	"huecache/internal/simulator/sim"
	"huecache/internal/units"
	"huecache/solver"
)

// firstPort keeps the switches' ports clear of the controller's own.
const firstPort = p4rt.DefaultPort + 10_000

// Check reports a strategy that no controller can follow.
func Check(strategy sim.Strategy) error {
	if _, err := solver.ParseStrategy(string(strategy)); err != nil {
		return fmt.Errorf("a controller has no strategy %q; simulate one of %v", strategy, solver.Strategies())
	}
	return nil
}

// Write writes the configuration for one strategy of a study's outcome, at the sweep's
// last value. It holds the map itself, and only settings that differ from the defaults.
func Write(
	w io.Writer, study *sim.Study, outcome *sim.Outcome, strategy sim.Strategy, rules address.Rules, rulesFile string,
) error {
	scene, err := study.LastScene()
	if err != nil {
		return err
	}
	rows := outcome.LastRows()
	row := rows[slices.IndexFunc(rows, func(r sim.Row) bool { return r.Strategy == strategy })]
	config := controlplane.DefaultConfig()
	defaults := controlplane.DefaultConfig()
	config.Keys = controlplane.Keys{IgnoreQuery: rules.IgnoreQuery, Groups: rules.Groups}
	if rulesFile != "" {
		config.Rules, err = filepath.Abs(rulesFile)
		if err != nil {
			return err
		}
	}
	if err := setNetwork(&config, scene.Network, row); err != nil {
		return err
	}
	setPlanning(&config, scene, row)
	// These are written even where they are the defaults, which may change.
	defaults.Version, defaults.Plan.Strategy, defaults.Plan.Objective = 0, "", ""

	var document, usual yaml.Node
	if err := cmp.Or(document.Encode(config), usual.Encode(defaults)); err != nil {
		return err
	}
	prune(&document, &usual)
	document.HeadComment = comment(scene.Settings)
	out := yaml.NewEncoder(w)
	out.SetIndent(2)
	return cmp.Or(out.Encode(&document), out.Close())
}

// setNetwork lists as nodes the places with a cache, with clients or with an egress.
// The others are ordinary routers.
func setNetwork(config *controlplane.Config, network *solver.Network, row sim.Row) error {
	linked := map[int]bool{}
	egresses := network.Egresses()
	for _, l := range network.Links {
		linked[l.A], linked[l.B] = true, true
		config.Links = append(config.Links, controlplane.Link{
			A: network.Nodes[l.A].Name, B: network.Nodes[l.B].Name, DelayMS: l.Delay,
			Bandwidth: controlplane.Rate(8 * l.Bandwidth),
		})
	}
	for i, node := range network.Nodes {
		capacity := rounded(node.Capacity)
		if capacity == 0 && egresses[i] != i && row.Caches[i].Requests == 0 {
			continue
		}
		if !linked[i] && len(network.Nodes) > 1 {
			return fmt.Errorf("node %q is on no link, which a controller does not allow; remove it", node.Name)
		}
		config.Nodes = append(config.Nodes, controlplane.Node{
			Name: node.Name, ID: controlplane.NodeID(i + 1), Capacity: capacity, NoCache: capacity == 0,
			Egress: egresses[i] == i, Switch: controlplane.Switch{Address: fmt.Sprintf("127.0.0.1:%d", firstPort+i)},
		})
	}
	return nil
}

// rounded gives a share of a catalogue four digits, so that it is written with a unit.
func rounded(size float64) controlplane.Bytes {
	exact := controlplane.Bytes(min(size*(1+1e-12), 1<<62))
	if _, unit := units.Split(exact.String()); exact < 1e6 || unit != "" && len(exact.String()) <= len("1000GiB") {
		return exact
	}
	step := controlplane.Bytes(math.Pow(10, math.Floor(math.Log10(float64(exact)))-3))
	return exact / step * step
}

func setPlanning(config *controlplane.Config, scene sim.Scene, row sim.Row) {
	s, p := &scene.Settings, &config.Plan
	p.Strategy = solver.Strategy(row.Strategy)
	p.Objective = s.Objective.String()
	p.TransitCost = s.TransitCost
	p.OriginDelayMS, p.MaxCopies, p.MaxStretchMS = s.OriginDelay, s.MaxCopies, s.MaxStretch
	p.OnPath = s.Routing == sim.ShortestPath
	p.Prefetch = s.Fill == sim.Eager
	p.Effort = cmp.Or(s.Solver.Effort, 1)
	p.PlacedOnly = s.PlacedOnly
	s.Strategy = row.Strategy
	p.LinkLimits = s.LimitsLinks() &&
		slices.ContainsFunc(scene.Network.Links, func(l solver.Link) bool { return l.Bandwidth > 0 })
	if p.Strategy == solver.Color || p.Strategy == solver.HBR {
		p.Colors = s.Solver.Colors
	}
	if p.Strategy == solver.Color && s.Cache.Policy == "" && s.Cache.Split != evict.DefaultSplit {
		p.Split = s.Cache.Split
	}
	if p.OnPath && p.Strategy != solver.Color {
		p.MaxStretchMS = new(0.0)
	}
	if s.MaxTransit != nil {
		// The controller's limit is a rate, of which 0 is none.
		mean := 8 * row.Bytes / ((1 - s.Warmup) * scene.Source.Span.Seconds())
		p.MaxTransit = controlplane.Rate(max(1, *s.MaxTransit*mean))
	}
	// A twentieth of a short log is no period for a live network.
	times, replans := scene.Times()
	if !replans || s.Period == 0 && times.First < config.Period.Min {
		return
	}
	round := func(d time.Duration) time.Duration { return max(time.Second, d.Round(time.Second)) }
	config.Period.Min = round(times.Period.Min)
	config.Period.Max = round(times.Period.Max)
	if s.Adaptive {
		config.Period.Increase = round(times.Period.Increase)
		config.Period.Decrease, config.Period.Tolerance = times.Period.Decrease, times.Period.Tolerance
	}
	config.Demand.HalfLife = round(times.HalfLife)
	config.FlashCrowd.Requests = s.Crowd
	if s.Crowd > 0 {
		config.FlashCrowd.Window = round(times.CrowdWindow)
	}
}

func comment(s sim.Settings) string {
	flags := []string{"--name and --capacity as below"}
	if s.Cache.Policy != "" {
		flags = append(flags, "--policy "+string(s.Cache.Policy))
	}
	if s.Cache.Policy == evict.Hybrid {
		flags = append(flags, fmt.Sprintf("--split %g --jump %d", s.Cache.Split, s.Cache.Jump))
	}
	return "What huecache simulate measured, for huecache controller --config.\n" +
		"It runs as it is, with every switch on this host. For a real network, give each\n" +
		"switch its address, and set listen and cert (huecache certs makes one).\n" +
		"Start each cache with " + strings.Join(flags, ", ") + "."
}

// prune removes from a mapping what the usual one has too. Without a usual one, as for
// an entry of a list, it removes zero values. Entries of lists get a line each.
func prune(n, usual *yaml.Node) {
	var kept []*yaml.Node
	for i := 0; i+1 < len(n.Content); i += 2 {
		value := n.Content[i+1]
		other := valueOf(usual, n.Content[i].Value)
		switch value.Kind {
		case yaml.MappingNode:
			prune(value, other)
		case yaml.SequenceNode:
			for _, entry := range value.Content {
				if entry.Kind == yaml.MappingNode {
					prune(entry, nil)
					entry.Style = yaml.FlowStyle
				}
			}
		}
		isZero := slices.Contains([]string{"", "0", "0bps", "false", "null"}, value.Value) &&
			!slices.Contains([]string{"name", "a", "b"}, n.Content[i].Value)
		if len(value.Content) > 0 || other == nil && !isZero || other != nil && other.Value != value.Value {
			kept = append(kept, n.Content[i], value)
		}
	}
	n.Content = kept
}

func valueOf(mapping *yaml.Node, key string) *yaml.Node {
	for i := 0; mapping != nil && i+1 < len(mapping.Content); i += 2 {
		if mapping.Content[i].Value == key {
			return mapping.Content[i+1]
		}
	}
	return nil
}
