package main

import (
	"errors"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"huecache/cache"
)

const (
	// cacheGCPercent is low because a full heap is mostly stored records.
	cacheGCPercent = 35
	// maxBallast bounds the untouched memory that the collector counts as live. Without it, a node
	// that has stored little would collect after every hundred misses.
	maxBallast = 128 << 20
)

func cacheCommand(e *env) *cobra.Command {
	var flags cacheFlags
	cmd := &cobra.Command{
		Use:   "cache",
		Short: "Run a cache node, alone or as a member of a network",
		Long: `Run a shared HTTP cache in front of one or more origins.

It fetches only from those origins and those of --rules, and serves only the networks
of --allow. It also takes explicit proxy requests (http_proxy) for them.

With --controller, it takes the origins, the subscribers, the zone and the rules from
there. --origin, --allow, --direct-zone and --rules each replace one of those.`,
		Example: `  huecache cache --listen :8080 --origin https://origin.example \
    --dir /var/cache/huecache --capacity 100GB
  huecache cache --origin video.example=http://10.0.0.5 --origin img.example=http://10.0.0.6 \
    --dir store --capacity 2GiB
  huecache cache --controller control.example --cert cache-tokyo.pem --listen :80 \
    --dir /var/cache/huecache --capacity 100GB`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			signal.Ignore(syscall.SIGHUP) // renewal hooks send it, and every file is followed without it
			config, err := flags.config(e)
			if err != nil {
				return err
			}
			if os.Getenv("GOGC") == "" {
				debug.SetGCPercent(cacheGCPercent)
				defer runtime.KeepAlive(make([]byte, min(max(config.Memory/2, 0), maxBallast)))
			}
			node, err := cache.New(config)
			if err != nil {
				return err
			}
			return errors.Join(node.Run(cmd.Context()), node.Close())
		},
	}
	flags.add(cmd.Flags())
	return cmd
}
