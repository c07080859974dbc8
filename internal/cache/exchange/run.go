package exchange

import (
	"context"
	"errors"
	"fmt"
	"net"

	"golang.org/x/sync/errgroup"

	"huecache/internal/cache"
	"huecache/internal/cache/observe"
	"huecache/internal/daemon"
)

// Addresses are where an exchange listens. Metrics may be empty.
type Addresses struct{ Controllers, Caches, Metrics string }

// Run is an exchange point, with its cache, until ctx ends.
func Run(ctx context.Context, config Config, store cache.Config, at Addresses) (err error) {
	if _, err := config.Security.ServerTLS(at.Controllers); err != nil {
		return err
	}
	node, err := cache.New(store)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, node.Close()) }()
	table, err := New(config, node)
	if err != nil {
		return err
	}
	control, err := net.Listen("tcp", at.Controllers)
	if err != nil {
		return fmt.Errorf("%w; check --listen", err)
	}
	defer control.Close()
	content, err := node.Listen(ctx, cache.Peer, at.Caches)
	if err != nil {
		return fmt.Errorf("%w; check --cache-listen", err)
	}
	store.Logger.Info("listening", "controllers", control.Addr().String(), "caches", content.Addr().String())
	registry := daemon.NewRegistry()
	registry.MustRegister(observe.Collector(node.Stats), table, config.Security.Collector())
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return table.Serve(ctx, control) })
	group.Go(func() error { return node.Serve(ctx, content, cache.ServeOptions{Role: cache.Peer}) })
	group.Go(func() error { return daemon.ServeMetrics(ctx, at.Metrics, registry, nil) })
	return group.Wait()
}
