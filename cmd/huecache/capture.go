//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"huecache/internal/dataplane/capture"
	"huecache/internal/inputs/input"
)

// leastSnapLength holds an Ethernet header and an IPv6 header.
const leastSnapLength = 54

type captureFlags struct {
	*env
	options      capture.Options
	output, when string
	duration     time.Duration
}

func captureCommand(e *env) *cobra.Command {
	c := &captureFlags{env: e}
	cmd := &cobra.Command{
		Use:   "capture --output FILE",
		Short: "Record a switch's packets before and after its pipeline",
		Long: `Record the frames at a switch's ports in a pcapng file, until Ctrl-C, --count or --duration.
Run it as root, on the switch's host and in its network namespace.

The file has the interfaces PORT:before and PORT:after. On XDP both are the port that a frame
arrived on, and a frame's comment is the program's verdict. On BMv2, whose ports need naming,
PORT:after is the port that it left by. The switch does no work for captures while none runs.`,
		Example: `  sudo huecache capture --output ports.pcap --count 100
  sudo huecache capture --interface 's1-*' --output - | wireshark -k -i -`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return c.run(cmd.Context()) },
	}
	f := cmd.Flags()
	f.StringSliceVarP(&c.options.Interfaces, "interface", "i", nil,
		"port's `name`, or a pattern; may be repeated (default: every port of an XDP switch)")
	f.StringVarP(&c.output, "output", "w", "", "`file` to write; - is standard output")
	f.StringVar(&c.when, "when", "both", "`side` of the pipeline: before, after or both")
	f.IntVarP(&c.options.Count, "count", "c", 0, "stop after this `number` of frames")
	f.DurationVar(&c.duration, "duration", 0, "stop after this `time`")
	f.IntVarP(&c.options.SnapLength, "snaplen", "s", capture.MaxSnapLength, "`bytes` to keep of each frame")
	return cmd
}

func (c *captureFlags) check() error {
	c.options.Before = c.when == "before" || c.when == "both"
	c.options.After = c.when == "after" || c.when == "both"
	switch {
	case c.output == "":
		return errors.New("name the file to write with --output")
	case c.output == "-" && isTerminal(c.stdout):
		return errors.New("a capture is binary; send standard output to a file or a program")
	case !c.options.Before && !c.options.After:
		return fmt.Errorf("--when is %q; use before, after or both", c.when)
	case c.options.Count < 0 || c.duration < 0:
		return errors.New("--count and --duration cannot be negative")
	case c.options.SnapLength < leastSnapLength || c.options.SnapLength > capture.MaxSnapLength:
		return fmt.Errorf("--snaplen is from %d to %d", leastSnapLength, capture.MaxSnapLength)
	}
	return nil
}

func (c *captureFlags) run(ctx context.Context) error {
	if err := c.check(); err != nil {
		return err
	}
	ports, err := capture.Open(c.options)
	if err != nil {
		return err
	}
	defer ports.Close()
	if c.output == "-" {
		// Standard output is the capture's, so the totals go with the messages.
		return c.record(ctx, ports, c.stdout, &env{stdout: c.stderr, json: c.json})
	}
	// Frames hold what subscribers asked for.
	file, err := os.OpenFile(c.output, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	err = c.record(ctx, ports, file, c.env)
	return errors.Join(err, file.Close())
}

func (c *captureFlags) record(ctx context.Context, ports *capture.Capture, w io.Writer, report *env) error {
	if c.duration > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, c.duration)
		defer cancel()
	}
	fmt.Fprintln(c.stderr, "capturing on", input.Printable(strings.Join(ports.Interfaces(), ", ")))
	totals, err := ports.Run(ctx, w)
	if totals.Lost > 0 {
		c.warn("frames came faster than they could be written; lower --snaplen, or name fewer ports")
	}
	return errors.Join(err, report.print(totals, func(w io.Writer) {
		fmt.Fprintf(w, "%d frames before the pipeline, %d after it, %d lost\n",
			totals.Before, totals.After, totals.Lost)
	}))
}
