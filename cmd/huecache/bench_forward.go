//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"huecache/internal/measure/bench"
)

func benchForwardCommand(e *env) *cobra.Command {
	var (
		o                bench.ForwardOptions
		entries, csvPath string
		goFormat         bool
	)
	cmd := &cobra.Command{
		Use:   "forward",
		Short: "Count real frames through veths, beside the kernel's own ways to steer",
		Long: `Send the smallest frames from a tester through a switch and back, in namespaces, and count them on their
return. The tester shares the cores with the switch; the generator row is its rate without one.`,
		Example: "  sudo huecache bench forward\n  sudo huecache bench forward --path redirect,color --cores 1",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			o.Entries, err = parseEntries(entries)
			if err != nil {
				return err
			}
			if _, err := exec.LookPath("nft"); err != nil && !cmd.Flags().Changed("path") {
				e.warn("nft is not on PATH, so the nftables row is left out; install the package nftables")
				o.Paths = slices.DeleteFunc(slices.Clone(o.Paths), func(p string) bool { return p == "nftables" })
			}
			if err := checkForward(o); err != nil {
				return err
			}
			var result *bench.ForwardResult
			files := benchFiles(csvPath, func() [][]any { return forwardRows(result) })
			if err := files.check(e, nil); err != nil {
				return err
			}
			progress := steps{out: e.stderr}
			o.Progress = progress.report
			result, err = bench.Forward(cmd.Context(), o)
			progress.finish()
			if err != nil {
				return err
			}
			return finishBench(e, files, result, func(w io.Writer) { printForward(w, result, goFormat) })
		},
	}
	f := cmd.Flags()
	f.StringSliceVar(&o.Paths, "path", bench.ForwardPaths, "`paths` to measure")
	f.StringVar(&entries, "entries", "1Mi", "`count` of contents")
	f.IntSliceVar(&o.Cores, "cores", []int{1, 2}[:min(2, runtime.NumCPU())], "`numbers` of cores to send on")
	f.IntVar(&o.Rounds, "rounds", 5, "runs of each path, of which the median counts")
	f.DurationVar(&o.Duration, "duration", 500*time.Millisecond, "length of each run")
	f.StringVar(&csvPath, "csv", "", csvUsage)
	f.BoolVar(&goFormat, "benchstat", false, goFormatUsage)
	return cmd
}

func checkForward(o bench.ForwardOptions) error {
	if len(o.Cores) == 0 || slices.Min(o.Cores) < 1 || slices.Max(o.Cores) > runtime.NumCPU() {
		return fmt.Errorf("--cores takes numbers from 1 to %d", runtime.NumCPU())
	}
	if o.Rounds < 1 || o.Duration <= 0 {
		return errors.New("--rounds and --duration must be positive")
	}
	return checkPaths(o.Paths, bench.ForwardPaths)
}

func checkPaths(paths, known []string) error {
	for _, path := range paths {
		if !slices.Contains(known, path) {
			return fmt.Errorf("unknown path %q; choose from %s", path, strings.Join(known, ", "))
		}
	}
	return nil
}

func forwardRows(r *bench.ForwardResult) [][]any {
	rows := [][]any{{"path", "entries", "cores", "packets_per_second", "min_per_second", "max_per_second"}}
	for _, row := range r.Rows {
		rows = append(rows, []any{row.Path, r.Entries, row.Cores, row.PacketsPerSec, row.MinPerSec, row.MaxPerSec})
	}
	return rows
}

func printForward(w io.Writer, r *bench.ForwardResult, goFormat bool) {
	if goFormat {
		printGoHeader(w, r.Machine)
		for _, row := range r.Rows {
			for _, rate := range row.Samples {
				fmt.Fprintf(w, "BenchmarkForward/path=%s/entries=%d-%d\t1\t%.2f ns/op\n",
					row.Path, r.Entries, row.Cores, 1e9/rate)
			}
		}
		return
	}
	fmt.Fprintf(w, "%s contents, on %s, Linux %s\n\nPATH\tCORES\tMILLION FRAMES/S\tLEAST-MOST\n",
		entriesText(r.Entries), r.Machine.CPU, r.Machine.Kernel)
	for _, row := range r.Rows {
		fmt.Fprintf(w, "%s\t%d\t%.2f\t%.2f-%.2f",
			row.Path, row.Cores, row.PacketsPerSec/1e6, row.MinPerSec/1e6, row.MaxPerSec/1e6)
		if row.WritesPerSecond > 0 {
			fmt.Fprintf(w, ", with %.0f writes a second", row.WritesPerSecond)
		}
		fmt.Fprintln(w)
	}
}
