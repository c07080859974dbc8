//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"huecache/internal/dataplane/xdp"
	"huecache/internal/measure/bench"
)

const lineModeUsage = "XDP `mode`: native or generic"

func benchLineCommand(e *env) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "line",
		Short: "Measure packets a second on a NIC, between two cabled hosts",
		Long: `One host runs the switch on a port. The other sends it the smallest TCP frames of a million flows, and
another for each tunnel that comes back. Use ports that are not in service; they need no addresses.`,
		Example: "  sudo huecache bench line switch --interface eth1\n  sudo huecache bench line send --interface eth1",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(benchLineSwitchCommand(e), benchLineSendCommand(e))
	return cmd
}

func benchLineSwitchCommand(e *env) *cobra.Command {
	var iface, mode string
	cmd := &cobra.Command{
		Use:     "switch",
		Short:   "Steer the sender's frames back to it, until interrupted",
		Example: "  sudo huecache bench line switch --interface eth1",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := checkLinePort(iface, xdp.Mode(mode)); err != nil {
				return err
			}
			s, err := bench.OpenLineSwitch(iface, xdp.Mode(mode))
			if err != nil {
				return err
			}
			defer s.Close()
			fmt.Fprintf(e.stderr, "Steering on %s. Run 'huecache bench line send' on the other host.\n", iface)
			<-cmd.Context().Done()
			steered, err := s.Steered()
			if err != nil {
				return err
			}
			return e.print(map[string]uint64{"steered": steered},
				func(w io.Writer) { fmt.Fprintf(w, "%d frames steered\n", steered) })
		},
	}
	cmd.Flags().StringVar(&iface, "interface", "", "the `port` to measure")
	cmd.Flags().StringVar(&mode, "mode", string(xdp.Native), lineModeUsage)
	return cmd
}

func benchLineSendCommand(e *env) *cobra.Command {
	var o bench.LineOptions
	var csvPath string
	cmd := &cobra.Command{
		Use:     "send",
		Short:   "Keep the switch busy, and count what comes back",
		Example: "  sudo huecache bench line send --interface eth1 --frames 2048",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if err := checkLine(o); err != nil {
				return err
			}
			var r *bench.LineResult
			files := benchFiles(csvPath, func() [][]any { return lineRows(r) })
			if err := files.check(e, nil); err != nil {
				return err
			}
			progress := steps{out: e.stderr}
			o.Progress = progress.report
			r, err = bench.SendLine(cmd.Context(), o)
			progress.finish()
			if err != nil {
				return err
			}
			return finishBench(e, files, r, func(w io.Writer) { printLine(w, r) })
		},
	}
	f := cmd.Flags()
	f.StringVar(&o.Interface, "interface", "", "the `port` that is cabled to the switch")
	f.StringVar((*string)(&o.Mode), "mode", string(xdp.Native), lineModeUsage)
	f.IntVar(&o.Frames, "frames", 512, "`number` of frames on their way at once")
	f.IntVar(&o.Rounds, "rounds", 5, "runs, of which the median counts")
	f.DurationVar(&o.Duration, "duration", 2*time.Second, "length of each run")
	f.StringVar(&csvPath, "csv", "", csvUsage)
	return cmd
}

func checkLinePort(name string, mode xdp.Mode) error {
	if name == "" {
		return errors.New("name the port that is cabled to the other host, with --interface")
	}
	if mode != xdp.Native && mode != xdp.Generic {
		return fmt.Errorf("--mode is native or generic, not %q", mode)
	}
	return nil
}

func checkLine(o bench.LineOptions) error {
	if o.Frames < 1 || o.Frames > 1<<16 || o.Rounds < 1 || o.Duration <= 0 {
		return errors.New("--frames is from 1 to 65536, and --rounds and --duration must be positive")
	}
	return checkLinePort(o.Interface, o.Mode)
}

func lineRows(r *bench.LineResult) [][]any {
	return [][]any{
		{"driver", "frames", "lost", "packets_per_second", "min_per_second", "max_per_second", "line_rate_per_second"},
		{r.Driver, r.Frames, r.Lost, r.PacketsPerSec, r.MinPerSec, r.MaxPerSec, r.LineRate},
	}
}

func printLine(w io.Writer, r *bench.LineResult) {
	fmt.Fprintf(w, "Million frames a second, counted at %s (%s)\n\n", r.Interface, r.Driver)
	fmt.Fprintf(w, "steered and back\t%.3f (%.3f-%.3f)\n", r.PacketsPerSec/1e6, r.MinPerSec/1e6, r.MaxPerSec/1e6)
	if r.LineRate > 0 {
		fmt.Fprintf(w, "line rate\t%.3f, of which that is %.0f%%\n", r.LineRate/1e6, 100*r.PacketsPerSec/r.LineRate)
	}
	if r.Lost > 0 {
		fmt.Fprintf(w, "\nA run lost %d of its %d frames, so a queue was full or the link is faulty.\n",
			r.Lost, r.Frames)
	} else if r.PacketsPerSec < 0.98*r.LineRate {
		fmt.Fprintln(w, "\nNo frame was lost. Raise --frames until the rate stops growing.")
	}
}
