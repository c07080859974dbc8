package main

import (
	"context"
	"fmt"
	"iter"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/tools/entries"
)

// tableFlags are those of every table command.
type tableFlags struct {
	*env
	remote remoteFlags
	known  knownFlags
}

func tableCommand(e *env) *cobra.Command {
	t := &tableFlags{env: e}
	cmd := &cobra.Command{
		Use:   "table",
		Short: "Read and write a switch's entries, and show its changes, pins and counters",
		Long: `Read and write the tables of an XDP or BMv2 switch, with no controller. A switch holds only
numbers; --plan, --config, --topology and --urls give them names. An entry of each table:

  ` + strings.Join(entries.Forms[:], "\n  "),
		Example: `  huecache table load plan.json --node tokyo --switch 127.0.0.1:9559
  huecache table dump --plan plan.json --switch unix:/tmp/s1.sock
  huecache table set content http://origin.example/film.mp4 node=2`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	t.remote.add(cmd.PersistentFlags(), fmt.Sprintf("127.0.0.1:%d", p4rt.DefaultPort))
	t.known.add(cmd, cmd.PersistentFlags())
	cmd.AddCommand(t.dumpCommand(), t.loadCommand(), t.setCommand(), t.deleteCommand(),
		t.countCommand(), t.countersCommand(), t.changesCommand(), t.pinsCommand())
	return cmd
}

// reading is the body of a command that only reads a switch.
func (t *tableFlags) reading(ctx context.Context, f func(*p4rt.Client, *known) error) error {
	k, err := t.known.loadAll(t.env)
	if err != nil {
		return err
	}
	return t.remote.read(ctx, k, func(client *p4rt.Client) error { return f(client, k) })
}

func (t *tableFlags) dumpCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "dump [TABLE]",
		Short:   "Print the entries, in the form that load reads",
		Example: "  huecache table dump > saved.txt\n  huecache table dump content --plan plan.json --json",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			read := (*p4rt.Client).Tables
			if len(args) == 1 {
				table, err := entries.ParseTable(args[0])
				if err != nil {
					return err
				}
				read = readOneTable(table)
			}
			return t.reading(cmd.Context(), func(client *p4rt.Client, k *known) error {
				tables, err := read(client, cmd.Context())
				if err != nil {
					return err
				}
				return t.printEntries(k, entries.Sorted(tables))
			})
		},
	}
}

func readOneTable(table steer.Table) func(*p4rt.Client, context.Context) (*steer.Tables, error) {
	return func(client *p4rt.Client, ctx context.Context) (_ *steer.Tables, err error) {
		tables := steer.Collect(func(yield func(steer.Entry) bool) {
			err = client.Read(ctx, table, func(e steer.Entry) { yield(e) })
		})
		return tables, err
	}
}

func (t *tableFlags) printEntries(k *known, all iter.Seq[steer.Entry]) error {
	if t.json {
		return k.WriteJSON(t.stdout, all)
	}
	return k.WriteText(t.stdout, all)
}
