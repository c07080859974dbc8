//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/measure/bench"
	"huecache/internal/simulator/report"
	"huecache/internal/units"
)

func benchCommand(e *env) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "bench",
		Short:   "Measure the data plane",
		Example: "  sudo huecache bench lookup",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(benchLookupCommand(e), benchForwardCommand(e), benchLineCommand(e), benchWriteCommand(e))
	return cmd
}

const goFormatUsage = "print Go's benchmark format, for benchstat"

func printGoHeader(w io.Writer, m bench.Machine) {
	fmt.Fprintf(w, "goos: linux\ngoarch: %s\npkg: huecache\ncpu: %s\n", runtime.GOARCH, m.CPU)
}

const csvUsage = "write every row to a CSV `file`; - is standard output"

// benchFiles has a benchmark's CSV file. It asks for the rows once the benchmark has run.
func benchFiles(csvPath string, rows func() [][]any) outputs {
	return outputs{{csvPath, func(w io.Writer) error { return report.WriteCells(w, rows()) }}}
}

// finishBench prints a result, unless a file goes to standard output, and writes the files.
func finishBench(e *env, files outputs, result any, table func(io.Writer)) error {
	if files.useStdout() {
		return files.write(e)
	}
	return errors.Join(e.print(result, table), files.write(e))
}

const leastEntries = 1024

// parseEntries reads a count such as 4096, 1Ki or 4Mi.
func parseEntries(text string) (int, error) {
	count, err := units.ParseBytes(strings.TrimSpace(text) + "B")
	if err != nil || count < leastEntries || count > bench.MaxEntries {
		return 0, fmt.Errorf("--entries %q is not a count from 1Ki to %s", text, entriesText(bench.MaxEntries))
	}
	return int(count), nil
}

func entriesText(count int) string {
	switch {
	case count%(1<<20) == 0:
		return fmt.Sprintf("%dMi", count>>20)
	case count%(1<<10) == 0:
		return fmt.Sprintf("%dKi", count>>10)
	}
	return fmt.Sprint(count)
}
