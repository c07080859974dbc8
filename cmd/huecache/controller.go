package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"huecache/controlplane"
	"huecache/internal/daemon"
	"huecache/internal/inputs/input"
)

func controllerCommand(e *env) *cobra.Command {
	var (
		file, state, metrics, plan string
		etcd                       []string
		check                      bool
	)
	load := func() (controlplane.Config, error) {
		return controlplane.LoadConfig(file, func(c *controlplane.Config) {
			if state != "" {
				c.State = state
			}
			if plan != "" {
				c.Plan.File = plan
			}
			if len(etcd) > 0 {
				c.Etcd.Endpoints = etcd
			}
		})
	}
	cmd := &cobra.Command{
		Use:   "controller",
		Short: "Plan placements from the caches' demand, and keep the switches on them",
		Long: `Run the controller of one network from a configuration file (docs/reference/configuration.md).

SIGHUP reloads the file; a file with a mistake changes nothing. Traffic goes on while
the controller is away.`,
		Example: `  huecache controller --config /etc/huecache/controller.yaml
  huecache controller --config controller.yaml --check
  huecache controller --config controller.yaml --plan plan.json
  huecache controller --config controller.yaml --etcd https://a:2379,https://b:2379,https://c:2379`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// Left alone, an early SIGHUP would end the process.
			hangups := make(chan os.Signal, 1)
			signal.Notify(hangups, syscall.SIGHUP)
			defer signal.Stop(hangups)
			config, err := load()
			if err != nil {
				return err
			}
			log := e.logger()
			controller, err := controlplane.New(config, controlplane.Options{Logger: log})
			if err != nil {
				return err
			}
			if check {
				return e.print(map[string]any{"valid": true, "nodes": len(config.Nodes)}, func(w io.Writer) {
					fmt.Fprintf(w, "%s is valid, with %s\n", file, input.Count(len(config.Nodes), "node"))
				})
			}
			registry := daemon.NewRegistry()
			registry.MustRegister(controller.Collector())
			group, ctx := errgroup.WithContext(cmd.Context())
			group.Go(func() error { return controller.Run(ctx) })
			group.Go(func() error { return daemon.ServeMetrics(ctx, metrics, registry, controller.Health) })
			group.Go(func() error { return reloadOn(ctx, hangups, load, controller, log) })
			return group.Wait()
		},
	}
	cmd.Flags().StringVar(&file, "config", "/etc/huecache/controller.yaml", "the configuration `file`")
	cmd.Flags().StringVar(&state, "state", "", "keep the state in this `file`, in place of the configured one")
	cmd.Flags().StringSliceVar(&etcd, "etcd", nil,
		"share the state and elect a leader through etcd at these `endpoints`")
	cmd.Flags().StringVar(&plan, "plan", "", "serve the plan in this `file` from 'huecache plan --json', and make none")
	cmd.Flags().BoolVar(&check, "check", false, "check the configuration and stop")
	cmd.Flags().StringVar(&metrics, "metrics", "", daemon.MetricsUsage)
	return cmd
}

func reloadOn(
	ctx context.Context, signals <-chan os.Signal, load func() (controlplane.Config, error),
	controller *controlplane.Controller, log *slog.Logger,
) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-signals:
		}
		config, err := load()
		if err == nil {
			err = controller.Reload(config)
		}
		if err != nil {
			log.Error("not reloaded; the last configuration stays", "error", err)
		} else {
			log.Info("reloaded", "nodes", len(config.Nodes))
		}
	}
}
