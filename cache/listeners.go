package cache

import (
	"cmp"
	"context"
	"fmt"
	"net"

	"golang.org/x/sync/errgroup"

	"huecache/internal/address"
	core "huecache/internal/cache"
	"huecache/internal/cache/direct"
	"huecache/internal/cache/observe"
	"huecache/internal/daemon"
)

type listener struct {
	net.Listener
	options core.ServeOptions
}

func (n *Node) listen(flag, addr string, options core.ServeOptions) (listener, error) {
	l, hooks := listener{options: options}, n.config.Hooks
	if err := hooks.InNamespace(func() (err error) {
		l.Listener, err = n.core.Listen(n.open, options.Role, addr)
		return err
	}); err != nil {
		return l, fmt.Errorf("%w; check --%s", err, flag)
	}
	n.config.Logger.Info("listening", "flag", flag, "address", l.Addr().String())
	if hooks.WrapListener != nil {
		l.Listener = hooks.WrapListener(l.Listener)
	}
	return l, nil
}

func (n *Node) listenAll() error {
	c := n.config
	first := core.ServeOptions{Role: core.Client}
	if c.TLSListen == "" {
		first.TLS = c.TLS
	}
	for _, want := range []struct {
		flag, addr string
		options    core.ServeOptions
	}{
		{"listen", c.Listen, first},
		{"tls-listen", c.TLSListen, core.ServeOptions{Role: core.Client, TLS: c.TLS}},
		{"intercept-listen", c.InterceptListen, core.ServeOptions{Role: core.Intercept}},
		{"tunnel-listen", c.TunnelListen, core.ServeOptions{Role: core.Tunnel}},
		{"peer-listen", c.PeerListen, core.ServeOptions{Role: core.Peer}},
	} {
		if want.addr == "" {
			continue
		}
		l, err := n.listen(want.flag, want.addr, want.options)
		if err != nil {
			return err
		}
		n.listeners = append(n.listeners, l)
		if want.flag == "listen" {
			n.addr = l.Addr()
		}
	}
	return nil
}

func (n *Node) listenDirect(zone direct.Zone, origins []core.Origin) error {
	handler, err := direct.NewHandler(zone, n.core, origins)
	if err != nil {
		return err
	}
	options, port := core.ServeOptions{Role: core.Direct, TLS: n.config.DirectTLS, Handler: handler}, ":80"
	if options.TLS != nil {
		port = ":443"
	}
	if wrap := n.config.Hooks.WrapDirect; wrap != nil {
		options.Handler = wrap(handler)
	}
	l, err := n.listen("direct-listen", cmp.Or(n.config.DirectListen, port), options)
	if err == nil {
		n.direct = &l
	}
	return err
}

// serve returns once ctx has ended, or a listener has failed, and all have drained.
func (n *Node) serve(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, l := range n.listeners {
		group.Go(func() error { return n.core.Serve(ctx, l.Listener, l.options) })
	}
	if n.config.PeerListen == "" {
		group.Go(func() error { return n.serveAssignedPort(ctx) })
	}
	registry := daemon.NewRegistry()
	registry.MustRegister(observe.Collector(n.core.Stats), observe.DiskCollector(n.core.Disks))
	registry.MustRegister(n.core.Meter().LimitCollector(), n.core.Meter().TrafficCollector())
	registry.MustRegister(observe.PathCollector(n.core.Paths, func(node address.Node) string {
		m, _ := n.core.Network().Member(node)
		return m.Name
	}))
	group.Go(func() error { return daemon.ServeMetrics(ctx, n.config.MetricsListen, registry, n.health) })
	return group.Wait()
}

// health fails only with the last disk: a balancer must not take a node out for one of several.
func (n *Node) health() error {
	working, failures := observe.DiskFailures(n.core.Disks())
	if working && failures != nil {
		return daemon.Degraded{Reason: failures}
	}
	return failures
}

func (n *Node) serveAssignedPort(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case port := <-n.member.peerPort:
		l, err := n.listen("peer-listen", fmt.Sprintf("[::]:%d", port), core.ServeOptions{Role: core.Peer})
		if err != nil {
			return err
		}
		return n.core.Serve(ctx, l.Listener, l.options)
	}
}
