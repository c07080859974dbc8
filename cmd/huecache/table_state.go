package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/inputs/input"
)

type tableCount struct {
	Table   string `json:"table"`
	Entries int    `json:"entries"`
	Size    int    `json:"size"`
}

func (t *tableFlags) countCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "count",
		Short: "Count each table's entries, beside its size",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return t.reading(cmd.Context(), func(client *p4rt.Client, _ *known) error {
				sizes, err := client.Sizes(cmd.Context())
				if err != nil {
					return err
				}
				var counts []tableCount
				for table := range steer.NumTables {
					count := tableCount{Table: table.String(), Size: sizes[table]}
					if err := client.Read(cmd.Context(), table, func(steer.Entry) { count.Entries++ }); err != nil {
						return err
					}
					counts = append(counts, count)
				}
				return t.print(map[string]any{"tables": counts}, func(w io.Writer) {
					fmt.Fprintln(w, "TABLE\tENTRIES\tSIZE")
					for _, c := range counts {
						fmt.Fprintf(w, "%s\t%d\t%d\n", c.Table, c.Entries, c.Size)
					}
				})
			})
		},
	}
}

type counterRow struct {
	Name    string `json:"name"`
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

func (t *tableFlags) countersCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "counters",
		Short: "Show the packets and bytes of each outcome, and of each stage",
		Long: `Show the packets and bytes of each outcome, and of each stage. A stage also has the pinned
packets whose address it matches, so XDP and BMv2 count alike there. An XDP switch knows the
stage of a pinned packet only under 'huecache switch --count-stages'; the others are unknown.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return t.reading(cmd.Context(), func(client *p4rt.Client, _ *known) error {
				counters, stages, err := client.CountersByStage(cmd.Context())
				if err != nil {
					return err
				}
				var outcomes []counterRow
				for c, count := range counters {
					outcomes = append(outcomes, counterRow{steer.Counter(c).String(), count.Packets, count.Bytes})
				}
				var byStage []counterRow
				for stage, count := range stages.All() {
					byStage = append(byStage, counterRow{stage, count.Packets, count.Bytes})
				}
				return t.print(map[string]any{"counters": outcomes, "stages": byStage}, func(w io.Writer) {
					writeCounters(w, "COUNTER", outcomes)
					writeCounters(w, "\nSTAGE", byStage)
				})
			})
		},
	}
}

func writeCounters(w io.Writer, heading string, rows []counterRow) {
	fmt.Fprintf(w, "%s\tPACKETS\tBYTES\n", heading)
	for _, row := range rows {
		fmt.Fprintf(w, "%s\t%d\t%d\n", row.Name, row.Packets, row.Bytes)
	}
}

func (t *tableFlags) changesCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "changes",
		Short: "Show the changes in force, during which connections keep their earlier node",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return t.reading(cmd.Context(), func(client *p4rt.Client, k *known) error {
				changes, err := t.remote.changes(cmd.Context(), k, client)
				if err != nil {
					return err
				}
				rows := k.ChangeRows(changes)
				return t.print(map[string]any{"changes": rows}, func(w io.Writer) {
					fmt.Fprintln(w, "TABLE\tKEY\tBEFORE\tNOW\tUNNEEDED FOR\tNAME")
					for _, r := range rows {
						fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%.0fs\t%s\n", r.Table, r.What(), k.Result(r.Before),
							k.Result(r.Now), r.IdleSeconds, input.Printable(r.Name))
					}
				})
			})
		},
	}
}

type pinRow struct {
	inspect.Pin
	NodeName string `json:"node_name,omitempty"`
}

func (t *tableFlags) pinsCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "pins",
		Short: "Show the pins that keep flows on their nodes",
		Long: `Show the pins that keep flows on their nodes. An XDP switch holds only a fingerprint of each
flow; 'huecache trace --flags ack --source ADDRESS:PORT' shows where a given flow goes.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return t.reading(cmd.Context(), func(client *p4rt.Client, k *known) error {
				pins, err := t.remote.pins(cmd.Context(), k, client)
				if err != nil {
					return err
				}
				slices.SortFunc(pins, func(a, b inspect.Pin) int {
					return cmp.Or(cmp.Compare(a.Node, b.Node), cmp.Compare(a.Flow, b.Flow))
				})
				rows := make([]pinRow, len(pins))
				for i, pin := range pins {
					rows[i] = pinRow{pin, k.Nodes[pin.Node]}
				}
				return t.print(map[string]any{"pins": rows}, func(w io.Writer) {
					fmt.Fprintln(w, "FLOW\tNODE\tSTATE\tLASTING\tIDLE FOR")
					for _, p := range pins {
						fmt.Fprintf(w, "%s\t%s\t%s\t%t\t%.0fs\n",
							p.Flow, k.Node(p.Node), p.State, p.Lasting, p.IdleSeconds)
					}
				})
			})
		},
	}
}
