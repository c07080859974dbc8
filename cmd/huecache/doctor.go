//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/pki"
	"huecache/internal/tools/doctor"
	"huecache/loader"
)

func doctorCommand(e *env) *cobra.Command {
	var (
		options  doctor.Options
		nodes    []uint
		mode     string
		operator nodeapi.Operator
	)
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check that this host can be a switch, or that the network works, and say how to mend it",
		Long: `Check the kernel, privileges, the BPF filesystem, each interface's XDP mode, offloads and MTU,
the routes and paths to other nodes, the firewall, and optional programs. Give it the flags
that the switch will have. It changes nothing, and fails only for what would keep a switch
from working.

With --controller it checks the whole network in place of this host: every node and switch,
interception, the path between each pair of caches as they have measured it, and when the
certificates expire.`,
		Example: "  sudo huecache doctor\n  sudo huecache doctor --interface eth0 --node 2 --node 3\n" +
			"  huecache doctor --controller control.example --cert certs/admin-main.pem",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if len(operator.Controllers) > 0 {
				findings, err := checkNetwork(cmd.Context(), operator)
				if err != nil {
					return err
				}
				return reportFindings(e, findings)
			}
			if operator.Security != (pki.Config{}) {
				return errors.New("--cert and --insecure are for the check of a network; give --controller")
			}
			options.Mode = xdp.Mode(mode)
			if !slices.Contains([]xdp.Mode{xdp.Auto, xdp.Native, xdp.Generic}, options.Mode) {
				return fmt.Errorf("--mode %q is not auto, native or generic", mode)
			}
			if options.PeerPort == 0 {
				return errors.New("--peer-port is 0; give the controller's peer_port")
			}
			options.GuessLocalCache = !cmd.Flags().Changed("local-cache")
			for _, n := range nodes {
				if n < 1 || n > uint(address.MaxNode) {
					return fmt.Errorf("--node is %d; an ID is from 1 to %d", n, address.MaxNode)
				}
				options.Nodes = append(options.Nodes, address.Node(n))
			}
			if options.MTU < steer.MinMTU {
				return fmt.Errorf("--mtu is %d; tunnels need %d or more", options.MTU, steer.MinMTU)
			}
			return reportFindings(e, doctor.Run(options))
		},
	}
	f := cmd.Flags()
	f.StringSliceVar(&options.Interfaces, "interface", nil,
		"check the interface of this `name` (repeatable; default: every Ethernet interface that is up)")
	f.StringVar(&options.PinDir, "pin-dir", loader.DefaultPinDir, "the switch's `directory` in a BPF filesystem")
	f.TextVar(&options.Site, "site", address.DefaultSite, "the site `prefix`")
	f.UintSliceVar(&nodes, "node", nil,
		"check the route to the node with this `ID` (repeatable; default: each pool that has a route)")
	f.IntVar(&options.MTU, "mtu", steer.DefaultMTU, "the controller's `MTU` between switches")
	f.StringVar(&mode, "mode", string(xdp.Auto), "the switch's XDP `mode`")
	f.BoolVar(&options.LocalCache, "local-cache", false,
		"this node's cache runs on this host (default: if it does already, or there is one interface)")
	f.Uint16Var(&options.PeerPort, "peer-port", 8081, "the `port` on which caches listen for each other")
	f.StringSliceVar(&operator.Controllers, "controller", nil,
		"check the network of the controller at this `address`; name each of several")
	operator.Security.AddFlags(f)
	return cmd
}

func reportFindings(e *env, findings []doctor.Finding) error {
	failed := 0
	for _, f := range findings {
		if f.Status == doctor.Fail {
			failed++
		}
	}
	err := e.print(map[string]any{"ok": failed == 0, "checks": findings},
		func(w io.Writer) { writeFindings(w, findings) })
	if err == nil && failed > 0 {
		err = fmt.Errorf("%d of %d checks failed; each has its remedy above", failed, len(findings))
	}
	return err
}

func writeFindings(w io.Writer, findings []doctor.Finding) {
	fmt.Fprintln(w, "STATUS\tCHECK\tFOUND")
	for _, f := range findings {
		fmt.Fprintf(w, "%s\t%s\t%s\n", f.Status, strings.TrimSpace(f.Check+" "+f.Subject), f.Detail)
		if f.Remedy != "" {
			fmt.Fprintf(w, "\t\tremedy: %s\n", f.Remedy)
		}
	}
}
