package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"huecache/internal/address"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/topology"
	"huecache/internal/units"
	"huecache/solver"
)

// planLimits are the flags that complete a problem.
type planLimits struct {
	costs           costFlags
	period          time.Duration
	maxTransit      units.Size
	transitRate     string
	transitShare    float64
	maxCopies       int
	maxStretch      milliseconds
	ignoreBandwidth bool
	egresses        []string
	current         string
	moveCost        float64
}

const assumedPeriod = time.Hour

func (l *planLimits) add(f *pflag.FlagSet) {
	l.costs.add(f)
	f.DurationVar(&l.period, "period", 0,
		"time that the demand covers, for bandwidths (default: the log's span, or 1h)")
	f.Var(&l.maxTransit, "max-transit", "most traffic from origins in the period: 200GB, or 40% of all traffic")
	f.StringVar(&l.transitRate, "transit-bandwidth", "",
		"`rate` of the transit link, such as 10Gbps; sets the limit on transit")
	f.Float64Var(&l.transitShare, "transit-share", 1, "`share` of --transit-bandwidth that may be used")
	f.IntVar(&l.maxCopies, "max-copies", 0, "most copies of one content (default: no limit)")
	f.Var(&l.maxStretch, "max-stretch-ms", "most that a cache may lengthen the way to the origin (default: no limit)")
	f.BoolVar(&l.ignoreBandwidth, "ignore-bandwidth", false, "treat the topology's links as unlimited")
	f.StringArrayVar(&l.egresses, "egress", nil,
		"`REGEXP=NODE`: the contents that match come through that node; may be repeated")
	f.StringVar(&l.current, "current", "", "`file` with an earlier plan's JSON; auto and single-copy then move little")
	f.Float64Var(&l.moveCost, "move-cost", 0,
		"`utility` that a new copy must earn per unit of size (default: the strategy's own)")
}

func (l *planLimits) check(in *inputFlags) error {
	changed := in.cmd.Flags().Changed
	_, _, err := l.costs.parse()
	switch {
	case err != nil:
		return err
	case changed("period") && l.period <= 0:
		return errors.New("--period must be above 0, such as 1h")
	case l.maxCopies < 0 || !(l.moveCost >= 0):
		return errors.New("--max-copies and --move-cost must be 0 or more")
	case !(l.transitShare >= 0 && l.transitShare <= 1) || changed("transit-share") && l.transitRate == "":
		return errors.New("--transit-share takes a share from 0 to 1, and needs --transit-bandwidth")
	case changed("max-transit") && l.transitRate != "":
		return errors.New("--max-transit and --transit-bandwidth exclude each other; pass one")
	case len(l.egresses) > int(address.MaxClass):
		return fmt.Errorf("--egress is given %d times, and an address has room for %d; "+
			"join the patterns of one node with |", len(l.egresses), address.MaxClass)
	}
	return in.checkStdin(l.current)
}

func (l *planLimits) apply(e *env, in *inputFlags, p *solver.Problem) (err error) {
	changed := in.cmd.Flags().Changed
	p.MaxCopies = l.maxCopies
	p.Objective, p.TransitCost, _ = l.costs.parse() // check has read them
	if changed("max-stretch-ms") {
		p.MaxStretch = new(float64(l.maxStretch))
	}
	if changed("move-cost") {
		p.MoveCost = &l.moveCost
	}
	if changed("max-transit") {
		p.MaxTransit = new(l.maxTransit.Of(p.Traffic()))
	}
	if l.current != "" {
		p.Current, err = readCurrent(e, l.current, in.options(e), p)
		if err != nil {
			return err
		}
	}
	return errors.Join(l.applyRates(e, p), l.applyEgresses(p))
}

func readCurrent(e *env, path string, opts input.Options, p *solver.Problem) ([][]int, error) {
	f, err := input.Open(path, opts)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := f.Text(2 * units.GiB)
	if err != nil {
		return nil, err
	}
	current, gone, err := solver.ReadPlacement(data, p)
	if err != nil {
		return nil, f.Errorf(input.JSONLine(data, err), "%w", err)
	}
	held := 0
	for _, holders := range current {
		held += min(1, len(holders))
	}
	reportTableRead(e, f.Errorf(0, "a plan that holds %d of the demand's %s", held,
		input.Count(len(p.Contents), "content")).Error(), nil)
	if len(gone) > 0 {
		e.warn(fmt.Sprint(f.Errorf(0, "node %.60q is not in the topology; left out what such nodes hold (%d in all)",
			gone[0], len(gone))))
	}
	return current, nil
}

func (l *planLimits) applyRates(e *env, p *solver.Problem) error {
	links := p.Network.Links
	if l.ignoreBandwidth {
		for i := range links {
			links[i].Bandwidth = 0
		}
	}
	if l.period > 0 {
		p.Period = l.period.Seconds()
	}
	if p.Period == 0 &&
		(l.transitRate != "" || slices.ContainsFunc(links, func(l solver.Link) bool { return l.Bandwidth > 0 })) {
		p.Period = assumedPeriod.Seconds()
		e.warn("the demand is taken to cover one hour, and sizes to be bytes, to compare it with bandwidths; " +
			"--period changes that")
	}
	if l.transitRate != "" {
		rate, err := units.Rates.Parse(l.transitRate)
		if err != nil {
			return fmt.Errorf("--transit-bandwidth: %w", err)
		}
		p.MaxTransit = new(l.transitShare * units.Rate(rate).BytesPerSecond() * p.Period)
	}
	return nil
}

// applyEgresses gives each pattern a class. The first that matches wins.
func (l *planLimits) applyEgresses(p *solver.Problem) error {
	names := make([]string, len(p.Network.Nodes))
	for i, n := range p.Network.Nodes {
		names[i] = n.Name
	}
	p.ClassEgress = map[uint8]int{}
	for i, rule := range l.egresses {
		cut := strings.LastIndexByte(rule, '=')
		if cut < 0 {
			return fmt.Errorf("--egress is %q; write it like '^/video/=tokyo'", rule)
		}
		pattern, errPattern := regexp.Compile(rule[:cut])
		node, errNode := topology.NewIndex(names).Find(rule[cut+1:])
		if err := errors.Join(errPattern, errNode); err != nil {
			return fmt.Errorf("--egress: %w", err)
		}
		p.ClassEgress[uint8(i+1)] = node
		for k := range p.Contents {
			if c := &p.Contents[k]; c.Class == 0 && pattern.MatchString(c.Name) {
				c.Class = uint8(i + 1)
			}
		}
	}
	return nil
}

// explainInfeasible words the solver's error in flags and units.
func explainInfeasible(e *solver.InfeasibleError, p *solver.Problem, size func(float64) string) error {
	var lines []string
	for _, x := range e.Excesses {
		switch x.Limit {
		case solver.TransitLimit:
			lines = append(lines, fmt.Sprintf("transit is limited to %s in the period; "+
				"--max-transit %s (%.1f%% of all traffic) would work",
				size(x.Given), units.Size{Value: x.Needed}, 100*x.Needed/p.Traffic()))
		case solver.CopyLimit:
			lines = append(lines,
				fmt.Sprintf("copies are limited to %g; --max-copies %g would work", x.Given, x.Needed))
		case solver.BandwidthLimit:
			link, nodes := p.Network.Links[x.Link], p.Network.Nodes
			lines = append(lines, fmt.Sprintf("link %q-%q has a bandwidth of %s; %s would work",
				nodes[link.A].Name, nodes[link.B].Name, units.Rate(8*x.Given).Exact(),
				units.Rate(8*x.Needed).Exact()))
		}
	}
	remedy := "raise the limits as shown, or try a larger --capacity"
	if e.Strategy != solver.Auto && e.Strategy != solver.Exact {
		remedy += " or --strategy auto"
	}
	return fmt.Errorf("%s found no plan, as %s:\n  %s\n%s",
		e.Strategy, input.Count(len(lines), "limit")+" cannot be met", strings.Join(lines, "\n  "), remedy)
}
