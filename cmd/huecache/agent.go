package main

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"huecache/internal/address"
	"huecache/internal/cache/agent"
	"huecache/internal/cache/host"
	"huecache/internal/cache/stock"
	"huecache/internal/daemon"
	"huecache/internal/units"
)

type agentFlags struct {
	link            agent.Config
	node            stock.Config
	logs            []string
	capacity        units.Bytes
	listen, metrics string
	ifaces          []string
}

func agentCommand(e *env) *cobra.Command {
	var a agentFlags
	cmd := &cobra.Command{
		Use:   "agent",
		Short: "Make a stock cache, such as nginx, a node of the network",
		Long: `Run beside a cache that is not huecache's own. The agent follows its access log for
demand, reports its health to the controller, and tells it each request's content address.
examples/nginx/huecache.conf is the matching configuration.`,
		Example: `  huecache agent --controller 192.0.2.1 --cert certs/cache-tokyo.pem --interface eth0 \
    --capacity 10GiB --log http://origin.example.net=/var/log/nginx/huecache.log`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := a.parse(e); err != nil {
				return err
			}
			setup := &host.Setup{Interfaces: a.ifaces}
			a.node.Join = func(site address.Site) error { return setup.Accept(site, address.AnyNode, nil) }
			parts, ctx := errgroup.WithContext(cmd.Context())
			parts.Go(func() error { return setup.Keep(ctx, a.link.Logger) })
			parts.Go(func() error { return stock.Run(ctx, a.node, a.link, a.listen, a.metrics) })
			return parts.Wait()
		},
	}
	f := cmd.Flags()
	a.link.AddFlags(f)
	f.StringVar(&a.link.Name, "name", "",
		"the node's `name` in the controller's configuration (default: the certificate's)")
	f.StringVar(&a.link.File, "state", "", "`file` that keeps the last assignment for a restart without a controller")
	f.StringArrayVar(&a.logs, "log", nil,
		"`ORIGIN=FILE`: the access log, in the combined format, of an origin's clients (repeatable)")
	f.Var(&a.capacity, "capacity", "how much of the cache plans may fill, such as 10GiB")
	f.StringVar(&a.node.Probe, "probe", "http://127.0.0.1:8081/healthz",
		"`URL` that answers below 500 while the cache works")
	f.StringVar(&a.listen, "listen", "127.0.0.1:8090", "answer the cache's look-ups on this loopback `address`")
	f.StringSliceVar(&a.ifaces, "interface", nil,
		"accept the site prefix from the switch on this `interface`; may be repeated")
	f.StringVar(&a.metrics, "metrics", "", daemon.MetricsUsage)
	return cmd
}

func (a *agentFlags) parse(e *env) (err error) {
	listen, err := netip.ParseAddrPort(a.listen)
	switch {
	case err != nil || !listen.Addr().IsLoopback():
		// Whoever can ask it can map URLs to keyed hashes.
		return fmt.Errorf("--listen %q is not on loopback; write it like 127.0.0.1:8090", a.listen)
	case len(a.logs) == 0:
		return errors.New("no access log is given; pass --log ORIGIN=FILE")
	case a.capacity <= 0:
		return errors.New("the cache has no size; pass one, such as --capacity 10GiB")
	case len(a.ifaces) > 0 && runtime.GOOS != "linux":
		return errors.New("--interface works on Linux only")
	}
	for _, text := range a.logs {
		origin, path, _ := strings.Cut(text, "=")
		if path == "" {
			return fmt.Errorf("--log %q is not ORIGIN=FILE; "+
				"write it like http://origin.example.net=/var/log/nginx/huecache.log", text)
		}
		a.node.Logs = append(a.node.Logs, stock.Log{Origin: origin, Path: path})
	}
	a.link.Logger = e.logger()
	a.link, err = a.link.Checked()
	a.node.Name, a.node.Logger, a.node.Capacity = a.link.Name, a.link.Logger, int64(a.capacity)
	return err
}
