package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/inputs/input"
	"huecache/internal/tools/entries"
)

type loadFlags struct {
	*tableFlags
	node         string
	add, replace bool
	settings     p4runtimeFlags
}

func (t *tableFlags) loadCommand() *cobra.Command {
	l := loadFlags{tableFlags: t}
	cmd := &cobra.Command{
		Use:   "load FILE",
		Short: "Write a file's entries, and install the pipeline if there is none",
		Long: `Load what 'table dump' writes as text or JSON, a file of 'plan --p4runtime', or one node's
part of the output of 'plan --json'. The file may be compressed, and - is standard input.

A file with entries for both site and nodes describes a whole switch, and replaces what the
switch holds; its routes stay if the file has none. Any other file is added to it. If an entry
is wrong or finds no room, none is written.`,
		Example: "  huecache table load out/1-tokyo.txtpb\n  huecache table load plan.json --node tokyo",
		Args:    cobra.ExactArgs(1),
		RunE:    func(cmd *cobra.Command, args []string) error { return l.run(cmd.Context(), args[0]) },
	}
	f := cmd.Flags()
	f.StringVar(&l.node, "node", "", "the `node` whose entries to take from a plan's JSON")
	f.BoolVar(&l.add, "add", false, "delete no entry, whatever the file holds")
	f.BoolVar(&l.replace, "replace", false, "delete the entries that the file lacks, whatever it holds")
	cmd.MarkFlagsMutuallyExclusive("add", "replace")
	l.settings.addSettings(f, 0)
	return cmd
}

func (l *loadFlags) run(ctx context.Context, path string) error {
	k, err := l.known.loadAll(l.env)
	if err != nil {
		return err
	}
	name, text, err := l.known.readFile(l.env, path)
	if err != nil {
		return err
	}
	if entries.IsPlan(text) {
		return l.loadPlan(ctx, k, name, text)
	}
	file, err := k.Read(name, text)
	switch {
	case err != nil:
		return err
	case l.node != "":
		return input.Errorf(name, 0, "has the entries of one switch, so --node does not apply")
	case file.Len() == 0 && !l.replace:
		return input.Errorf(name, 0, "has no entries; to empty the switch, pass --replace")
	}
	return l.remote.write(ctx, k, func(client *p4rt.Client) error { return l.load(ctx, client, file) })
}

func (l *loadFlags) loadPlan(ctx context.Context, k *known, name string, text []byte) error {
	if err := k.usePlan(name, text); err != nil {
		return err
	}
	plan, err := k.compile(l.settings)
	if err != nil {
		return err
	}
	if node := k.configuredNode(l.remote.address); l.node == "" && node != nil {
		l.node = node.Name
	}
	if l.node == "" {
		return input.Errorf(name, 0, "is the plan of a whole network; say with --node whose switch this is")
	}
	place, err := plan.place(l.node)
	if err != nil {
		return fmt.Errorf("--node: %w", err)
	}
	return l.remote.write(ctx, k, func(client *p4rt.Client) error {
		// As under a controller, the most valuable entries get the room that the switch has.
		sizes, installed, err := entries.Prepare(ctx, client)
		if err != nil {
			return err
		}
		room := sizes[steer.ContentTable]
		if l.settings.size > 0 {
			room = min(room, int(l.settings.size))
		}
		tables, warnings := plan.WithContentSize(place, room).Tables(place)
		l.warnAll(warnings)
		file := entries.NewFile(name)
		for e := range tables.Entries() {
			if err := file.Add(0, e); err != nil {
				return input.Errorf(name, 0, "%w", err)
			}
		}
		written, err := entries.Load(ctx, client, file, !l.add)
		written.InstalledPipeline = installed
		return l.report(written, err)
	})
}

func (l *loadFlags) load(ctx context.Context, client *p4rt.Client, file *entries.File) error {
	return l.report(entries.Load(ctx, client, file, l.replace || !l.add && file.IsWhole()))
}

func (t *tableFlags) report(written entries.Written, err error) error {
	if err != nil {
		return err
	}
	t.warnAll(written.Warnings)
	return t.print(written, func(w io.Writer) {
		if written.InstalledPipeline {
			fmt.Fprintln(w, "installed the pipeline")
		}
		fmt.Fprintf(w, "inserted %d, modified %d, deleted %d\n", written.Inserted, written.Modified, written.Deleted)
	})
}

// entryWords takes an entry as several arguments, or as one in quotes.
func entryWords(args []string) ([]string, error) {
	if len(args) == 1 {
		return entries.Words(args[0])
	}
	return args, nil
}

func (t *tableFlags) setCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "set TABLE KEY [FIELD=VALUE]...",
		Short: "Insert or modify one entry",
		Long:  "Insert or modify one entry. An entry of each table:\n\n  " + strings.Join(entries.Forms[:], "\n  "),
		Example: "  huecache table set content ee9661e73678 node=2\n" +
			"  huecache table set failover osaka node=tokyo --plan plan.json",
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return t.set(cmd.Context(), args) },
	}
}

func (t *tableFlags) set(ctx context.Context, args []string) error {
	k, errKnown := t.known.loadAll(t.env)
	words, errWords := entryWords(args)
	if err := errors.Join(errKnown, errWords); err != nil {
		return err
	}
	e, err := k.Parse(words)
	if err != nil {
		return err
	}
	return t.remote.write(ctx, k, func(client *p4rt.Client) error { return t.report(entries.Set(ctx, client, e)) })
}

func (t *tableFlags) deleteCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "delete TABLE KEY [FIELD=VALUE]...",
		Short: "Delete one entry",
		Long: `Delete one entry, given as for 'table set'. Its action may be left out. A color entry's
priority and a partition's class belong to its key.`,
		Example: "  huecache table delete content http://origin.example/film.mp4\n" +
			"  huecache table delete color 0x0001/0x0001 priority=16",
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return t.delete(cmd.Context(), args) },
	}
}

func (t *tableFlags) delete(ctx context.Context, args []string) error {
	k, errKnown := t.known.loadAll(t.env)
	words, errWords := entryWords(args)
	if err := errors.Join(errKnown, errWords); err != nil {
		return err
	}
	key, err := k.ParseKey(words)
	if err != nil {
		return err
	}
	return t.remote.write(ctx, k, func(client *p4rt.Client) error { return t.report(entries.Delete(ctx, client, key)) })
}
