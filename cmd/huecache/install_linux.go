package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"huecache/internal/deploy"
	"huecache/internal/deploy/routes"
	"huecache/internal/inputs/input"
)

func installCommand(e *env) *cobra.Command {
	return &cobra.Command{
		Use:   "install BUNDLE",
		Short: "Set this host up from its bundle, and start its services",
		Long: `Install a file from 'huecache bundle' on the host that it was written for; - reads standard input.
It needs root, systemd and the huecache package.

It writes the certificates and settings with their owners and modes, turns forwarding on for a
switch, and enables and starts the services. With a later bundle, it restarts only what must be.`,
		Example: "  sudo huecache install osaka.tar\n  ssh root@osaka huecache install - < bundles/osaka.tar",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			bundle, err := openBundle(e, args[0])
			if err != nil {
				return err
			}
			steps, failure := bundle.Install(cmd.Context())
			result := map[string]any{"host": bundle.Name(), "ok": failure == nil, "steps": append([]string{}, steps...)}
			return errors.Join(failure, e.print(result, func(w io.Writer) {
				if len(steps) == 0 && failure == nil {
					steps = []string{"up to date"}
				}
				for _, step := range steps {
					fmt.Fprintf(w, "%s: %s\n", input.Printable(bundle.Name()), step)
				}
			}))
		},
	}
}

func openBundle(e *env, path string) (*deploy.Bundle, error) {
	if path == "-" {
		return deploy.Unpack(e.stdin)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	bundle, err := deploy.Unpack(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return bundle, nil
}

func routesCommand(e *env) *cobra.Command {
	var (
		file   string
		remove bool
	)
	cmd := &cobra.Command{
		Use:   "routes",
		Short: "Keep this host's routes to the other nodes' pools, as its bundle lists them",
		Long: fmt.Sprintf(`Run the service huecache-routes, which 'huecache install' starts on a host with a switch.

It routes each other node's pool the way that node's host is routed, and puts a lost route back.
While this node is ready, it also keeps pool 0 in the kernel's table %d, for a routing daemon
to announce. The routes stay when it stops.`, routes.ReadyTable),
		Example: "  sudo huecache routes --remove",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if remove {
				return routes.Remove()
			}
			return routes.Keep(cmd.Context(), file, e.logger())
		},
	}
	cmd.Flags().StringVar(&file, "config", "/etc/huecache/routes.json", "the `file` from the host's bundle")
	cmd.Flags().BoolVar(&remove, "remove", false, "delete the routes that it has added, and exit")
	return cmd
}
