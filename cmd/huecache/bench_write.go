//go:build linux

package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"huecache/internal/measure/bench"
)

func benchWriteCommand(e *env) *cobra.Command {
	var entries, csvPath string
	var goFormat bool
	cmd := &cobra.Command{
		Use:     "write",
		Short:   "Time writing an XDP switch's content table over P4Runtime",
		Example: "  sudo huecache bench write --entries 1Mi",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			count, err := parseEntries(entries)
			if err != nil {
				return err
			}
			var r *bench.WriteResult
			files := benchFiles(csvPath, func() [][]any {
				return [][]any{{"entries", "write_seconds", "read_seconds"}, {r.Entries, r.WriteSeconds, r.ReadSeconds}}
			})
			if err := files.check(e, nil); err != nil {
				return err
			}
			r, err = bench.Write(cmd.Context(), count)
			if err != nil {
				return err
			}
			return finishBench(e, files, r, func(w io.Writer) {
				if !goFormat {
					fmt.Fprintf(w, "%d entries written in %.2f s, and read back in %.2f s\n",
						r.Entries, r.WriteSeconds, r.ReadSeconds)
					return
				}
				printGoHeader(w, r.Machine)
				perEntry := 1e9 / float64(count)
				fmt.Fprintf(w, "BenchmarkWrite\t%d\t%.0f ns/op\nBenchmarkRead\t%[1]d\t%.0[3]f ns/op\n",
					count, r.WriteSeconds*perEntry, r.ReadSeconds*perEntry)
			})
		},
	}
	cmd.Flags().StringVar(&entries, "entries", "1Mi", "`count` of entries")
	cmd.Flags().StringVar(&csvPath, "csv", "", csvUsage)
	cmd.Flags().BoolVar(&goFormat, "benchstat", false, goFormatUsage)
	return cmd
}
