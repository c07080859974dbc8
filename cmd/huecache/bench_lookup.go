//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"

	"github.com/spf13/cobra"

	"huecache/internal/inputs/input"
	"huecache/internal/measure/bench"
	"huecache/internal/tools/tracing"
)

var rowName = regexp.MustCompile(`^[\w.-]+$`)

// lookupFlags are those of bench lookup that need reading or checking.
type lookupFlags struct {
	entries, keys                 []string
	keyFile, pcap, csvPath, chart string
	goFormat                      bool
}

func benchLookupCommand(e *env) *cobra.Command {
	var o bench.LookupOptions
	var l lookupFlags
	cmd := &cobra.Command{
		Use:   "lookup",
		Short: "Time each path of the XDP program",
		Long: `Time each path of the XDP program in the kernel's test run, with a different key in every packet.
The times include the driver that writes the packets (the noop row), and leave out the NIC driver.

--program times another pinned XDP program on established TCP flows from ` + bench.ClientNetwork.String() + `
to ` + bench.Service.String() + `. Set its maps up for that service first.
With --program-contents, each flow goes to a content address of its own.`,
		Example: `  sudo huecache bench lookup
  sudo huecache bench lookup --path noop,steady-content --entries 1Ki,1Mi --program katran=/sys/fs/bpf/katran`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := l.narrow(cmd, &o); err != nil {
				return err
			}
			if err := errors.Join(checkLookup(&o, l.entries, l.keys), l.read(cmd, &o)); err != nil {
				return err
			}
			return l.run(cmd, e, o)
		},
	}
	f := cmd.Flags()
	f.StringSliceVar(&o.Paths, "path", bench.Paths, "`paths` to time")
	f.StringSliceVar(&l.entries, "entries", []string{"1Ki", "1Mi", "4Mi"},
		"`counts` of distinct keys, and of table entries")
	f.StringSliceVar(&l.keys, "keys", []string{string(bench.Uniform), string(bench.Zipf)},
		"`distributions` of the keys")
	f.Float64Var(&o.ZipfExponent, "zipf", 1, "`exponent` of the Zipf keys")
	f.StringVar(&l.keyFile, "key-file", "",
		"take the keys and their order from a `file` with a key or URL on each line")
	f.StringVar(&l.pcap, "pcap", "", "replay the headers in a capture `file`, as the row pcap")
	f.BoolVar(&o.ProgramsGetContents, "program-contents", false, "send content addresses to each --program")
	f.StringVar(&l.csvPath, "csv", "", csvUsage)
	f.StringVar(&l.chart, "chart", "", "draw the rows in an SVG `file`")
	f.StringToStringVar(&o.Programs, "program", nil, "also time the XDP program pinned at `NAME=PATH`; may be repeated")
	f.IntVar(&o.Rounds, "rounds", 7, "runs of each path, of which the median counts")
	f.IntVar(&o.Packets, "packets", 500_000, "packets in each run")
	f.BoolVar(&l.goFormat, "benchstat", false, goFormatUsage)
	return cmd
}

// narrow leaves out the defaults that would bury the rows of a user's own file.
func (l *lookupFlags) narrow(cmd *cobra.Command, o *bench.LookupOptions) error {
	given := cmd.Flags().Changed
	if l.pcap != "" && !given("path") {
		o.Paths = []string{"noop"}
	}
	if l.pcap != "" && !given("entries") {
		l.entries = []string{"1Mi"}
	}
	if l.pcap != "" && !given("keys") {
		l.keys = []string{string(bench.Uniform)}
	}
	if l.keyFile != "" && given("entries") {
		return errors.New("the keys of --key-file set the number of entries; leave out --entries")
	}
	if l.keyFile != "" && !given("keys") {
		l.keys = nil
	}
	return nil
}

func (l *lookupFlags) read(cmd *cobra.Command, o *bench.LookupOptions) (err error) {
	options := input.Options{Stdin: cmd.InOrStdin()}
	if l.keyFile != "" {
		o.List, err = bench.ReadKeys(l.keyFile, options)
		if err != nil {
			return err
		}
		o.Keys, o.Entries = append(o.Keys, bench.Listed), []int{max(o.List.Distinct, leastEntries)}
	}
	if l.pcap != "" {
		o.Capture, err = tracing.ReadFrames(l.pcap, options, bench.MostCaptured)
		if err == nil && len(o.Capture) == 0 {
			err = fmt.Errorf("%s has no packets", l.pcap)
		}
	}
	return err
}

func (l *lookupFlags) run(cmd *cobra.Command, e *env, o bench.LookupOptions) (err error) {
	var result *bench.LookupResult
	files := append(benchFiles(l.csvPath, func() [][]any { return lookupRows(result) }),
		outputs{{l.chart, func(w io.Writer) error { return drawLookup(w, result) }}}...)
	if err := files.check(e, []string{l.keyFile, l.pcap}); err != nil {
		return err
	}
	progress := steps{out: e.stderr}
	o.Progress = progress.report
	result, err = bench.Lookup(cmd.Context(), o)
	progress.finish()
	if err != nil {
		return err
	}
	if l.goFormat {
		return finishBench(e, files, result, func(w io.Writer) { printLookupForBenchstat(w, result) })
	}
	return finishBench(e, files, result, func(w io.Writer) { printLookup(w, result) })
}

func checkLookup(o *bench.LookupOptions, entries, keys []string) error {
	if o.Rounds < 1 || o.Packets < 1000 || o.Packets > 1<<30 {
		return errors.New("--rounds is at least 1, and --packets from 1000 to 2^30")
	}
	if !(o.ZipfExponent > 0 && o.ZipfExponent <= 10) {
		return errors.New("--zipf is above 0 and at most 10")
	}
	if err := checkPaths(o.Paths, bench.Paths); err != nil {
		return err
	}
	for name := range o.Programs {
		if !rowName.MatchString(name) || isOwnRow(name) {
			return fmt.Errorf("--program needs a name of letters, digits, dots and dashes that no path has, not %q",
				name)
		}
	}
	for _, text := range keys {
		o.Keys = append(o.Keys, bench.Keys(text))
		if text != string(bench.Uniform) && text != string(bench.Zipf) {
			return fmt.Errorf("--keys takes uniform and zipf, not %q", text)
		}
	}
	for _, text := range entries {
		count, err := parseEntries(text)
		if err != nil {
			return err
		}
		o.Entries = append(o.Entries, count)
	}
	return nil
}

func isOwnRow(name string) bool {
	return name == bench.CapturePath || slices.Contains(bench.Paths, name)
}
