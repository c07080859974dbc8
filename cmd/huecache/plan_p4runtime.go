package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"

	"github.com/spf13/pflag"

	"huecache/internal/address"
	"huecache/internal/control/compile"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/p4"
	"huecache/solver"
)

// p4runtimeFlags write a plan as each switch's entries.
type p4runtimeFlags struct {
	dir  string
	site address.Site
	mtu  uint16
	size uint
}

func (o *p4runtimeFlags) add(f *pflag.FlagSet) {
	f.StringVar(&o.dir, "p4runtime", "",
		"write each switch's entries to this `directory` as P4Runtime text, with the P4Info and the BMv2 program")
	o.addSettings(f, uint(p4rt.BMv2Size(steer.ContentTable)))
}

// addSettings adds what a plan does not say of its entries. A size of 0 is the switch's own.
func (o *p4runtimeFlags) addSettings(f *pflag.FlagSet, size uint) {
	f.TextVar(&o.site, "site", address.DefaultSite, "site `prefix` of a plan's entries")
	f.Uint16Var(&o.mtu, "mtu", steer.DefaultMTU, "smallest `MTU` between the switches, for a plan's entries")
	f.UintVar(&o.size, "content-entries", size, "most content `entries` that a switch gets of a plan")
}

const maxContentEntries = 1 << 30

// compiler gives each switch the entries that a controller would.
func (o *p4runtimeFlags) compiler(problem *solver.Problem, plan *solver.Plan) (*compile.Compiler, error) {
	if o.size > maxContentEntries || o.mtu < steer.MinMTU {
		return nil, fmt.Errorf("--content-entries is at most %d, and --mtu at least %d",
			maxContentEntries, steer.MinMTU)
	}
	settings := compile.PlannedSettings(problem, plan)
	settings.Site, settings.MTU = o.site, o.mtu
	for i := range settings.Nodes {
		settings.Nodes[i].ContentEntries = int(o.size)
	}
	return compile.New(problem, plan, settings), nil
}

func (o *p4runtimeFlags) write(ctx context.Context, e *env, problem *solver.Problem, plan *solver.Plan) error {
	dir, nodes := o.dir, problem.Network.Nodes
	if dir == "" {
		return nil
	}
	if o.size == 0 {
		return errors.New("--p4runtime needs --content-entries of 1 or more")
	}
	compiler, err := o.compiler(problem, plan)
	if err != nil {
		return err
	}
	err = errors.Join(os.MkdirAll(dir, 0o755),
		os.WriteFile(filepath.Join(dir, "huecache.p4info.txtpb"), p4.Info(), 0o644),
		os.WriteFile(filepath.Join(dir, "huecache.json"), p4.BMv2(), 0o644))
	for i := 0; i < len(nodes) && err == nil; i++ {
		tables, warnings := compiler.Tables(i)
		for _, warning := range warnings {
			e.warn(warning)
		}
		err = errors.Join(writeEntries(dir, nodes[i].Name, tables), ctx.Err())
	}
	if err != nil {
		return fmt.Errorf("--p4runtime: %w", err)
	}
	return nil
}

var notInFileName = regexp.MustCompile(`[^\pL\pN]+`)

// writeEntries starts the file's name with the node's ID, which keeps apart nodes
// whose names differ only in what a file name cannot hold.
func writeEntries(dir, node string, tables *steer.Tables) error {
	f, err := os.Create(filepath.Join(dir,
		fmt.Sprintf("%d-%.40s.txtpb", tables.Self, notInFileName.ReplaceAllString(node, "_"))))
	if err != nil {
		return err
	}
	return errors.Join(p4rt.WriteText(f, p4rt.DefaultDeviceID, tables.Entries()), f.Close())
}
