package main

import (
	"cmp"
	"fmt"
	"io"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/deploy"
	"huecache/internal/inputs/input"
)

func bundleCommand(e *env) *cobra.Command {
	var (
		options deploy.WriteOptions
		days    int
		check   bool
	)
	cmd := &cobra.Command{
		Use:   "bundle FILE",
		Short: "Write each host's certificates, settings and routes from one description of the network",
		Long: `Write a bundle for each host of a network, for 'huecache install'. FILE is the controller's
configuration, with an address for each node's host (docs/reference/bundles.md).

Run it again after any change to the file. It keeps the certificates, rewrites only the bundles
that must change, and says which those are. A certificate is renewed in the last tenth of its life.

A bundle holds its host's keys, so keep it private. The authority's key is in no bundle.`,
		Example: "  huecache bundle network.yaml\n  huecache bundle network.yaml --renew",
		Args:    cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) (err error) {
			file := args[0]
			options.Life, err = certificateLife(days)
			if err != nil {
				return err
			}
			network, err := deploy.Read(file, checkOptions)
			if err != nil {
				return err
			}
			if check {
				return e.print(map[string]any{"valid": true, "hosts": network.Hosts()}, func(w io.Writer) {
					fmt.Fprintf(w, "%s is valid, with %s\n", file, input.Count(network.Hosts(), "host"))
				})
			}
			options.Bundles = cmp.Or(options.Bundles, filepath.Join(filepath.Dir(file), "bundles"))
			options.Certs = cmp.Or(options.Certs, filepath.Join(filepath.Dir(file), "certs"))
			report, err := network.Write(options)
			if err != nil {
				return err
			}
			return e.print(report, func(w io.Writer) { writeBundleReport(w, report) })
		},
	}
	f := cmd.Flags()
	f.StringVar(&options.Bundles, "out", "", "`directory` of the bundles (default: bundles, beside FILE)")
	f.StringVar(&options.Certs, "certs", "", "`directory` of the authority (default: certs, beside FILE)")
	f.IntVar(&days, "days", defaultCertificateDays, "how long new certificates last")
	f.BoolVar(&options.Renew, "renew", false, "replace every certificate")
	f.BoolVar(&check, "check", false, "check the file and stop")
	return cmd
}

// checkOptions parses a service's further arguments as its command will.
func checkOptions(command string, args []string) error {
	if len(args) == 0 || runtime.GOOS != "linux" { // other systems' builds lack some of the hosts' flags
		return nil
	}
	cmd, _, err := newRoot(new(env)).Find([]string{command})
	if err != nil {
		return err
	}
	if err := cmd.ParseFlags(args); err != nil {
		return err
	}
	if rest := cmd.Flags().Args(); len(rest) > 0 {
		return fmt.Errorf("%q belongs to no flag", rest[0])
	}
	return nil
}

func writeBundleReport(w io.Writer, report *deploy.Report) {
	fmt.Fprintln(w, "HOST\tBUNDLE\tSTATE")
	for _, change := range report.Bundles {
		state := change.State
		if len(change.Files) > 0 {
			state += ": " + strings.Join(change.Files, ", ")
		}
		fmt.Fprintf(w, "%s\t%s\t%s\n", input.Printable(change.Host), change.File, state)
	}
	for _, note := range report.Notes {
		fmt.Fprintf(w, "\n%s\n", note)
	}
}
