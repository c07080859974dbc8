package main

import (
	"cmp"
	"errors"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"huecache/controlplane"
	"huecache/internal/address"
	"huecache/internal/control/compile"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/planfile"
	"huecache/internal/inputs/topology"
	"huecache/internal/tools/entries"
	"huecache/solver"
)

// knownFlags name the files that say which nodes and contents a switch's numbers stand for.
type knownFlags struct {
	inputFlags
	plan, config, urls string
}

func (k *knownFlags) add(cmd *cobra.Command, f *pflag.FlagSet) {
	k.cmd, k.defaultDelay = cmd, topology.DefaultDelayMS
	f.StringVar(&k.plan, "plan", "", "`file` from 'huecache plan --json', for the names of nodes and contents")
	f.StringVar(&k.config, "config", "", "the controller's `file`, for the nodes' names and numbers and the key rules")
	f.StringVar(&k.topology, "topology", "", "network `file`, for the names of nodes numbered from 1 in its order")
	f.StringVar(&k.urls, "urls", "", "`file` with one URL a line, for the names of contents")
	f.StringVar(&k.baseURL, "base-url", "", "`URL` put before bare paths")
	f.StringArrayVar(&k.rules.Groups, "group", nil, "`regexp` whose match ends a content's key; may be repeated")
	f.BoolVar(&k.rules.IgnoreQuery, "ignore-query", false, "leave the query out of a content's key")
	f.StringVar(&k.encoding, "encoding", "", "code page of files that are not Unicode, such as windows-1252")
}

// known is what those files say: the names, and the configuration and the plan if they were given.
type known struct {
	entries.Names
	config *controlplane.Config
	plan   *solver.PlanFile
	// planName is the plan's file, for messages.
	planName string
	// inPlan holds the plan's names of its contents.
	inPlan map[address.Hash]string
	flags  *knownFlags
}

// load reads every file but --plan, which is the caller's to hand to usePlan.
func (k *knownFlags) load(e *env) (*known, error) {
	out := &known{Names: entries.Names{Nodes: map[address.Node]string{}, Contents: map[address.Hash]string{}}}
	out.flags = k
	if k.topology != "" {
		t, err := topology.Load(k.topology, topology.Options{Options: k.options(e)})
		if err != nil {
			return nil, err
		}
		out.numberNodes(t.Names())
	}
	if err := k.loadConfig(out); err != nil {
		return nil, err
	}
	var err error
	out.Naming, err = k.naming()
	if err != nil || k.urls == "" {
		return out, err
	}
	return out, k.loadURLs(e, out)
}

// loadAll is load with --plan.
func (k *knownFlags) loadAll(e *env) (*known, error) {
	out, err := k.load(e)
	if err != nil || k.plan == "" {
		return out, err
	}
	name, text, err := k.readFile(e, k.plan)
	if err != nil {
		return nil, err
	}
	return out, out.usePlan(name, text)
}

func (k *knownFlags) readFile(e *env, path string) (name string, text []byte, _ error) {
	f, err := input.Open(path, k.options(e))
	if err != nil {
		return "", nil, err
	}
	defer f.Close()
	text, err = f.Text(planfile.MaxSize)
	return f.Name, text, err
}

func (k *knownFlags) loadConfig(out *known) error {
	if k.config == "" {
		return nil
	}
	if len(k.rules.Groups) > 0 || k.rules.IgnoreQuery {
		return errors.New("--config has the key rules; leave out --group and --ignore-query")
	}
	config, err := controlplane.LoadConfig(k.config)
	if err != nil {
		return err
	}
	out.config, k.rulesFile = &config, config.Rules
	clear(out.Nodes)
	for _, node := range config.Nodes {
		out.Nodes[node.ID] = node.Name
	}
	k.rules, err = controlplane.KeyRules(config)
	return err
}

func (k *knownFlags) loadURLs(e *env, out *known) error {
	f, err := input.Open(k.urls, k.options(e))
	if err != nil {
		return err
	}
	defer f.Close()
	for {
		line, number, err := f.Line()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		url := input.Trim(string(line))
		if url == "" || url[0] == '#' {
			continue
		}
		if _, err := out.Learn(url); err != nil {
			return f.Errorf(number, "%w", err)
		}
	}
}

// numberNodes gives nodes the numbers that `huecache plan` does, unless a configuration has others.
func (k *known) numberNodes(names []string) {
	if k.config != nil {
		return
	}
	clear(k.Nodes)
	for i, name := range names {
		k.Nodes[address.Node(i+1)] = name
	}
}

func (k *known) usePlan(name string, text []byte) error {
	plan, err := planfile.Parse(name, text)
	if err != nil {
		return err
	}
	k.plan, k.planName = plan, name
	var nodes []string
	for _, node := range plan.Nodes {
		nodes = append(nodes, node.Name)
	}
	if len(nodes) > 0 {
		k.numberNodes(nodes)
	}
	if err := k.useKeys(plan.Keys); err != nil {
		return input.Errorf(name, 0, "%w", err)
	}
	k.inPlan = make(map[address.Hash]string, len(plan.Placement))
	for content := range plan.Placement {
		c := k.Naming.Named(content)
		k.Contents[address.Hash(c.Hash)], k.inPlan[address.Hash(c.Hash)] = c.Name, content
	}
	return nil
}

// useKeys names URLs as the plan did, where no flag and no configuration says otherwise.
func (k *known) useKeys(keys solver.PlanKeys) (err error) {
	in := k.flags.inputFlags
	in.baseURL = cmp.Or(in.baseURL, keys.BaseURL)
	if k.config == nil && len(in.rules.Groups) == 0 && !in.rules.IgnoreQuery {
		in.rules.Groups, in.rules.IgnoreQuery = keys.Groups, keys.IgnoreQuery
	}
	k.Naming, err = in.naming()
	return err
}

// configuredNode returns the node of --config that has a name, or nil.
func (k *known) configuredNode(name string) *controlplane.Node {
	if k.config == nil {
		return nil
	}
	for i, node := range k.config.Nodes {
		if strings.EqualFold(node.Name, name) {
			return &k.config.Nodes[i]
		}
	}
	return nil
}

// compiled is a plan as its switches get it.
type compiled struct {
	*compile.Compiler
	network *solver.Network
}

// compile uses the configuration's numbers, routes and classes, if there is one.
func (k *known) compile(settings p4runtimeFlags) (compiled, error) {
	c, err := k.compilePlan(settings)
	if err != nil {
		return c, input.Errorf(k.planName, 0, "%w", err)
	}
	return c, nil
}

func (k *known) compilePlan(settings p4runtimeFlags) (c compiled, err error) {
	if k.config != nil {
		c.Compiler, c.network, err = controlplane.GivenPlan(*k.config, k.plan)
		return c, err
	}
	if k.plan.Problem == nil {
		return c, errors.New("does not say what network it is for; plan again with this release, or pass --config")
	}
	problem, err := k.plan.Problem.Problem()
	if err != nil {
		return c, err
	}
	plan, err := k.plan.Plan(problem)
	if err != nil {
		return c, err
	}
	compiler, err := settings.compiler(problem, plan)
	return compiled{compiler, problem.Network}, err
}

// place finds a node that has a switch, by its name or else by its number.
func (c compiled) place(node string) (int, error) {
	var names []string
	for _, n := range c.network.Nodes {
		names = append(names, n.Name)
	}
	place, err := topology.NewIndex(names).Find(node)
	if err != nil {
		for i, n := range c.Nodes {
			if n.State != compile.Absent && strconv.Itoa(int(n.ID)) == node {
				return i, nil
			}
		}
		return place, err
	}
	if c.Nodes[place].State == compile.Absent {
		return place, errors.New(strconv.Quote(node) + " is an ordinary router; name one of the nodes")
	}
	return place, nil
}

// planned returns a content's address, with the tag and the class that the plan gives it.
func (k *known) planned(name address.Name) (address.Content, bool) {
	content := address.Content{Class: name.Class, Hash: name.Hash}
	planned, isPlanned := k.inPlan[name.Hash]
	if !isPlanned {
		return content, false
	}
	tag, _ := strconv.ParseUint(k.plan.Tags[planned], 2, address.MaxColors) // 0 without one
	content.Mask = address.Mask(tag)
	if k.config == nil && k.plan.Problem != nil {
		for _, c := range k.plan.Problem.Contents {
			if c.Name == planned {
				content.Class = address.Class(c.Class)
			}
		}
	}
	return content, true
}
