package stock

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"huecache/internal/cache/agent"
	"huecache/internal/daemon"
	"huecache/internal/protocol/nodeinfo"
)

// Run is the agent of a stock cache until ctx ends. It answers the cache's look-ups on listen.
func Run(ctx context.Context, config Config, controller agent.Config, listen, metrics string) error {
	node, err := New(config)
	if err != nil {
		return err
	}
	link, err := agent.New(controller, node)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", listen)
	if err != nil {
		return fmt.Errorf("%w; check --listen", err)
	}
	node.config.Logger.Info("listening", "address", listener.Addr().String())
	registry := daemon.NewRegistry()
	registry.MustRegister(controller.Security.Collector())
	counter := func(name, help string, read func() int64) {
		options := prometheus.CounterOpts{Name: "huecache_agent_" + name, Help: help}
		registry.MustRegister(prometheus.NewCounterFunc(options, func() float64 { return float64(read()) }))
	}
	counter("requests_total", "Logged requests that counted as demand.", func() int64 { return node.Stats().Requests })
	counter("skipped_lines_total", "Log lines that were not understood.", node.Skipped)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		node.Run(ctx)
		return nil
	})
	group.Go(func() error {
		link.Run(ctx)
		return nil
	})
	group.Go(func() error {
		return daemon.ServeHTTP(ctx, &http.Server{Handler: node, ReadHeaderTimeout: 10 * time.Second}, listener)
	})
	checks := daemon.Checks{Health: node.Health, Ready: node.ready}
	group.Go(func() error { return checks.Serve(ctx, metrics, registry) })
	return group.Wait()
}

// ready is what /readyz answers. The stock cache has origins of its own, and so needs no assignment to serve.
func (n *Node) ready() error {
	if n.members.Current().Service.Drained {
		return nodeinfo.ErrDrained
	}
	return n.Health()
}
