//go:build linux

package main

import (
	"errors"
	"fmt"
	"net"
	"net/http"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"huecache/internal/daemon"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/protocol/pki"
	"huecache/loader"
)

func switchCommand(e *env) *cobra.Command {
	var (
		config          loader.Config
		security        pki.Config
		listen, metrics string
		detach          bool
	)
	cmd := &cobra.Command{
		Use:   "switch",
		Short: "Steer requests with XDP, on tables that a controller writes",
		Long: `Attach the XDP pipeline to this host's interfaces and serve its tables over P4Runtime.
Next hops follow the kernel's routes. The pipeline is pinned: it goes on forwarding when
this process stops, and a restart or an upgrade takes it over without losing a packet.`,
		Example: `  sudo huecache switch --interface eth0 --interface eth1
  sudo huecache switch --interface eth0 --local-cache --listen [::]:9559 --cert switch-tokyo.pem
  sudo huecache switch --detach`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if detach {
				return loader.Detach(config.PinDir)
			}
			if len(config.Interfaces) == 0 {
				return errors.New("name each interface that requests arrive on or leave by, with --interface")
			}
			credentials, err := security.ServerOption(listen, pki.Controller, pki.Admin)
			if err != nil {
				return err
			}
			listener, err := daemon.Listen(listen)
			if err != nil {
				return fmt.Errorf("%w; choose another --listen address", err)
			}
			defer listener.Close()
			// What can fail comes before Open, so that a restart that fails changes nothing.
			var monitor net.Listener
			if metrics != "" {
				monitor, err = net.Listen("tcp", metrics)
				if err != nil {
					return fmt.Errorf("%w; choose another --metrics address", err)
				}
				defer monitor.Close()
			}
			config.Logger = e.logger()
			s, err := loader.Open(config)
			if err != nil {
				return err
			}
			defer s.Close()
			config.Logger.Info("serving P4Runtime", "address", listener.Addr().String(), "device_id", config.DeviceID)
			registry := daemon.NewRegistry()
			registry.MustRegister(s.Collector(), security.Collector())
			servers, ctx := errgroup.WithContext(cmd.Context())
			servers.Go(func() error { return s.Serve(ctx, listener, credentials) })
			if monitor != nil {
				server := &http.Server{Handler: daemon.Handler(registry, s.Health)}
				servers.Go(func() error { return daemon.ServeHTTP(ctx, server, monitor) })
			}
			return servers.Wait()
		},
	}
	f := cmd.Flags()
	f.StringSliceVar(&config.Interfaces, "interface", nil, "attach to the interface of this `name` (repeatable)")
	f.StringVar(&config.Mode, "mode", "auto",
		"XDP `mode`: native, generic, or auto for native where every driver has it")
	f.StringVar(&config.PinDir, "pin-dir", loader.DefaultPinDir,
		"`directory` in a BPF filesystem for the maps and links")
	f.IntVar(&config.ContentEntries, "content-entries", 0,
		"size of the content table, 32 bytes an entry (default: as pinned, else 4194304)")
	f.IntVar(&config.Flows, "flows", 0,
		"connections to pin at once, 16 bytes each; steady entries pin none (default: as pinned, else 1048576)")
	f.BoolVar(&config.LocalCache, "local-cache", false, "this node's cache runs on this host")
	f.BoolVar(&config.CountStages, "count-stages", false,
		"also count pinned packets by stage, to compare with BMv2; it slows those packets")
	f.BoolVar(&config.ProbeMTU, "probe-mtu", true,
		"measure the path to each node with ICMPv6 echoes, and fit tunnels to it")
	f.StringVar(&listen, "listen", fmt.Sprintf("127.0.0.1:%d", p4rt.DefaultPort),
		"serve P4Runtime on this `address`: HOST:PORT, or unix:PATH")
	f.Uint64Var(&config.DeviceID, "device-id", p4rt.DefaultDeviceID, "P4Runtime device `ID`")
	f.StringVar(&metrics, "metrics", "", daemon.MetricsUsage)
	f.BoolVar(&detach, "detach", false, "remove the pinned pipeline, its tables and its pins, and exit")
	security.AddFlags(f)
	return cmd
}
