//go:build linux

// Package testbed runs a whole network on one machine: an origin, a switch and a
// cache for each node, and a controller, joined by veths between namespaces. It
// sends real HTTP through them and checks every body.
//
// Start with Run in testbed.go. network.go starts the switches, and compare.go and viewers.go are
// the two plain replays. Each scenario has a file of its own, and fault.go has what those with
// faults share.
package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"huecache/internal/inputs/workload"
	"huecache/solver"
)

// Config describes a run. Its zero value is the built-in demo on XDP.
type Config struct {
	// Backend is one of Backends; "xdp" if empty.
	Backend string
	// Mode is the XDP mode: "auto", "native" or "generic".
	Mode string
	// Scenario is one of Scenarios. Without one, the requests are replayed through
	// caches that work alone, and through caches that cooperate. Viewers of titles
	// connect to content addresses, and any other client to its own node.
	Scenario string
	Strategy solver.Strategy
	// Colors is the number of colors of the color strategy; 0 is its default.
	Colors int

	Topology *Topology
	// Origins name the nodes through which the origin is reached.
	Origins []string
	// Trace was read for replay. Without one, Workload is generated. If that is
	// empty, it is DefaultViewers, or with a Strategy or an Input DefaultWorkload.
	Trace    *Trace
	Workload string
	// Requests, unless 0, cuts the replay short.
	Requests int
	// Capacity is each cache's; 5% of the catalogue if zero, and more in a paper's scenario.
	Capacity Size

	// Progress is told of each step and of the share of it that is done.
	Progress func(step string, done, total int)
	// Logger receives the logs of switches, caches and the controller.
	Logger *slog.Logger
	// Input, if set, makes a back end with a prompt run it after the replay, and
	// print to Output.
	Input  io.Reader
	Output io.Writer
}

// scenario is a run other than the plain replay.
type scenario struct {
	about string
	run   func(context.Context, *Config) (*Result, error)
}

var scenarios = map[string]scenario{
	"sccn":       {"SCCN and its simulation: HA, a limit on transit, entries on demand", paper("sccn")},
	"color-tags": {"color tags and its simulation: a fitted gamma law, the hybrid store", paper("color-tags")},
	"cphr":       {"CPHR and its simulation: hash partitions within a limit on stretch", paper("cphr")},
	"inter-isp":  {"Inter-ISP and its simulation: three ISPs, thresholds and an exchange", paper("inter-isp")},
	"lte":        {"LTE and its simulation: single copies, moved by proxy or rule; needs CBC", paper("lte")},
	"direct": {
		"clients connect to content addresses over HTTPS; ffmpeg plays while the title moves", runDirect,
	},
	"exchange": {"three ISPs of two nodes each, without and with an exchange point", exchangePoint},
	"flash-crowd": {
		"a new object draws a crowd, is placed in full caches, and stops loading the origin", flashCrowd,
	},
	"intercept": {
		"curl is served by a cache that it knows nothing of, over IPv6 and IPv4, until that cache dies", runIntercept,
	},
	"kill-cache": {"the cache that holds the content dies in mid-download, and comes back", killCache},
	"kill-controller": {
		"the controller dies under load, and restarts with its state and rewrites nothing", killController,
	},
	"kill-switch-agent": {"every XDP switch's agent dies and restarts; no packet and no entry is lost", killAgents},
	"relocate":          {"the placement flips 20 times during long downloads, five times by each method", relocate},
	"stock-cache": {
		"half of the caches are stock nginx, planned for from their access logs; one then stops", runStock,
	},
}

// Scenarios says what each scenario shows, by name.
func Scenarios() map[string]string {
	about := map[string]string{}
	for name, s := range scenarios {
		about[name] = s.about
	}
	return about
}

// Backends lists the kinds of switch.
func Backends() []string { return slices.Sorted(maps.Keys(backends)) }

// Run builds the network, runs the requests and removes the network again, also
// when ctx ends early. It needs root.
func Run(ctx context.Context, c Config) (*Result, error) {
	if c.Scenario == "" && c.Trace == nil && c.Workload == "" && c.Strategy == "" && c.Input == nil {
		c.Workload = DefaultViewers
	}
	if err := c.setDefaults(); err != nil {
		return nil, err
	}
	// Whoever generates the requests reports a wrong workload.
	if spec, err := workload.Parse(c.Workload); err == nil && spec.Shape == workload.Titles && c.Trace == nil {
		if c.Scenario != "" || c.Input != nil {
			return nil, errors.New("a workload of titles goes with neither a scenario nor a prompt")
		}
		return compareViewers(ctx, &c, spec)
	}
	run := compare
	if c.Scenario != "" {
		s, ok := scenarios[c.Scenario]
		if !ok {
			return nil, fmt.Errorf("unknown scenario %q; choose one of %s", c.Scenario,
				strings.Join(slices.Sorted(maps.Keys(scenarios)), ", "))
		}
		run = s.run
	}
	return run(ctx, &c)
}

func (c *Config) setDefaults() (err error) {
	c.Backend = cmp.Or(c.Backend, "xdp")
	c.Strategy = cmp.Or(c.Strategy, solver.Auto)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.Progress == nil {
		c.Progress = func(string, int, int) {}
	}
	if _, ok := backends[c.Backend]; !ok {
		return fmt.Errorf("unknown back end %q; choose one of %s", c.Backend, strings.Join(Backends(), ", "))
	}
	if c.Topology == nil {
		c.Topology, err = DefaultTopology()
	}
	return err
}
