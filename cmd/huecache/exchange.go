package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"huecache/internal/cache"
	"huecache/internal/cache/exchange"
	"huecache/internal/daemon"
	"huecache/internal/policy/evict"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/units"
)

type exchangeFlags struct {
	exchange.Config
	at               exchange.Addresses
	dir              string
	origins, members []string
	capacity         units.Bytes
}

func exchangeCommand(e *env) *cobra.Command {
	var x exchangeFlags
	cmd := &cobra.Command{
		Use:   "exchange",
		Short: "Run the cache and the information table that ISPs share at an exchange point",
		Long: `Run an exchange point for several ISPs, each with its own controller.

Members share counts, never client addresses. The exchange fetches a content from its
origin once, and pushes it to the ISPs whose count passes --threshold within --timer.`,
		Example: `  huecache exchange --listen :9561 --cert certs/exchange-main.pem --cache-listen :8081 \
    --allow 2001:db8::/32 --origin https://origin.example --dir /var/cache/huecache --capacity 2TB`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return x.run(cmd.Context(), e) },
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&x.at.Controllers, "listen", "127.0.0.1:"+nodeapi.ExchangePort,
		"serve the members' controllers on this `address`")
	x.Security.AddFlags(f)
	f.StringVar(&x.at.Caches, "cache-listen", "127.0.0.1:8081", "serve the members' caches on this `address`")
	f.StringSliceVar(&x.members, "allow", nil, "`networks` of the members' caches (default: loopback and private ones)")
	f.StringArrayVar(&x.origins, "origin", nil, "fetch from this `URL` (repeatable)")
	f.StringVar(&x.dir, "dir", "", "`directory` of the store")
	f.Var(&x.capacity, "capacity", "most disk space to use, such as 2TB")
	f.Int64Var(&x.Threshold, "threshold", 200, "`requests` of one ISP within one timer that earn it a push")
	f.DurationVar(&x.Timer, "timer", 30*time.Minute, "judge and reset the counts this often")
	f.StringVar(&x.at.Metrics, "metrics", "", daemon.MetricsUsage)
	return cmd
}

func (x *exchangeFlags) run(ctx context.Context, e *env) (err error) {
	config := cache.Config{
		Name: "exchange", Dir: x.dir, Capacity: int64(x.capacity), Policy: evict.LRU, Logger: e.logger(),
	}
	config.Origins, err = cache.ParseOrigins(x.origins...)
	if err != nil {
		return err
	}
	config.Clients, err = nodeinfo.ParseNetworks(x.members...)
	if err != nil {
		return fmt.Errorf("--allow: %w", err)
	}
	return exchange.Run(ctx, x.Config, config, x.at)
}
