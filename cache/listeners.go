package cache

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"huecache/internal/address"
	core "huecache/internal/cache"
	"huecache/internal/cache/direct"
	"huecache/internal/cache/host"
	"huecache/internal/cache/observe"
	"huecache/internal/daemon"
)

type listener struct {
	net.Listener
	options core.ServeOptions
}

func (n *Node) listen(flag, addr string, options core.ServeOptions) (listener, error) {
	l, hooks := listener{options: options}, n.config.Hooks
	err := hooks.InNamespace(func() (err error) {
		l.Listener, err = n.core.Listen(n.open, options.Role, addr)
		return err
	})
	if err != nil {
		return l, fmt.Errorf("%w; check --%s", err, flag)
	}
	n.config.Logger.Info("listening", "flag", flag, "address", l.Addr().String())
	if hooks.WrapListener != nil {
		l.Listener = hooks.WrapListener(l.Listener)
	}
	return l, nil
}

// listenAll opens every listener but the one for direct clients.
func (n *Node) listenAll() error {
	c := n.config
	clients := core.ServeOptions{Role: core.Client}
	if c.TLSListen == "" {
		clients.TLS = c.TLS
	}
	shared := samePort(c.Listen, c.InterceptListen)
	for _, want := range []struct {
		flag, addr string
		options    core.ServeOptions
	}{
		{"listen", c.Listen, clients},
		{"tls-listen", c.TLSListen, core.ServeOptions{Role: core.Client, TLS: c.TLS}},
		{"intercept-listen", c.InterceptListen, core.ServeOptions{Role: core.Intercept}},
		{"tunnel-listen", c.TunnelListen, core.ServeOptions{Role: core.Tunnel}},
		{"peer-listen", c.PeerListen, core.ServeOptions{Role: core.Peer}},
	} {
		if want.addr == "" || want.flag == "listen" && shared {
			continue
		}
		l, err := n.listen(want.flag, want.addr, want.options)
		if err != nil {
			return err
		}
		n.listeners = append(n.listeners, l)
		switch want.flag {
		case "listen":
			n.addr = l.Addr()
		case "peer-listen":
			n.member.link.PeerListen = l.Addr().String()
		case "intercept-listen":
			n.member.host.InterceptAddr = l.Addr()
			if shared {
				err = n.shareWithClients(&n.listeners[len(n.listeners)-1], clients)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// samePort reports whether two addresses name one port. Port 0 is a new one each time.
func samePort(a, b string) bool {
	portOf := func(addr string) int {
		_, name, _ := net.SplitHostPort(addr) // listening reports a malformed address
		port, _ := net.LookupPort("tcp", name)
		return port
	}
	return portOf(a) != 0 && portOf(a) == portOf(b)
}

// shareWithClients serves Config.Listen on the listener for intercepted flows. Only a connection to the host's
// own address is a client's. Any other was meant for some server, and a default origin must not answer it.
func (n *Node) shareWithClients(intercepted *listener, options core.ServeOptions) error {
	wanted, err := net.ResolveTCPAddr("tcp", n.config.Listen)
	if err != nil {
		return fmt.Errorf("%w; check --listen", err)
	}
	isClient := host.OwnAddresses(n.config.Hooks.InNamespace)
	n.addr = intercepted.Addr()
	if wanted.IP != nil && !wanted.IP.IsUnspecified() {
		only := wanted.AddrPort().Addr().Unmap().WithZone("")
		isClient, n.addr = func(local netip.Addr) bool { return local == only }, wanted
	}
	clients := listener{options: options}
	clients.Listener, intercepted.Listener = host.Split(intercepted.Listener, isClient)
	n.listeners = append(n.listeners, clients)
	n.config.Logger.Info("listening", "flag", "listen", "address", n.addr.String())
	return nil
}

func (n *Node) listenDirect(zone direct.Zone) error {
	handler := direct.NewHandler(zone, n.core)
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
	return group.Wait()
}

// serveMetrics serves the metrics and the probes until ctx ends.
func (n *Node) serveMetrics(ctx context.Context) error {
	registry := daemon.NewRegistry()
	registry.MustRegister(prometheus.CollectorFunc(n.collectHealth))
	registry.MustRegister(observe.Collector(n.core.Stats), observe.DiskCollector(n.core.Disks))
	registry.MustRegister(n.core.Meter().LimitCollector(), n.core.Meter().TrafficCollector())
	registry.MustRegister(observe.PathCollector(n.core.Paths, func(node address.Node) string {
		m, _ := n.core.Network().Member(node)
		return m.Name
	}))
	return daemon.Checks{Health: n.health, Ready: n.Ready}.Serve(ctx, n.config.MetricsListen, registry)
}

func (n *Node) serveAssignedPort(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case port := <-n.member.peerPort:
		l, err := n.listen("peer-listen", fmt.Sprintf(":%d", port), core.ServeOptions{Role: core.Peer})
		if err != nil {
			return err
		}
		return n.core.Serve(ctx, l.Listener, l.options)
	}
}
