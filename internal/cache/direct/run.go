package direct

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/miekg/dns"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"huecache/internal/daemon"
)

// Run answers over UDP and TCP on an address until ctx ends. metrics may be empty.
func (d *DNS) Run(ctx context.Context, listen, metrics string, logger *slog.Logger) error {
	tcp, err := net.Listen("tcp", listen)
	if err != nil {
		return fmt.Errorf("%w; check --listen", err)
	}
	defer tcp.Close()
	udp, err := net.ListenPacket("udp", tcp.Addr().String())
	if err != nil {
		return fmt.Errorf("%w; check --listen", err)
	}
	if own := tcp.Addr().(*net.TCPAddr).AddrPort().Addr().Unmap(); !own.IsUnspecified() {
		d.Own = append(d.Own, own)
	} else if all, err := net.InterfaceAddrs(); err == nil { // without them, the warning below applies
		d.Own = append(d.Own, widest(all)...)
	}
	for _, server := range d.nameServers() {
		if !dns.IsSubDomain(d.apex(), dns.Fqdn(server)) {
			continue
		}
		if glue := d.glue(server); len(glue) == 0 {
			logger.Warn("a name server in the zone has no address; give it one in --records", "name", server)
		} else {
			logger.Info("a name server is in the zone; --records can give it other addresses", "records", glue)
		}
	}
	answers := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "huecache_dns_answers_total", Help: "DNS answers by response code.",
	}, []string{"code"})
	d.Answered = func(code string) { answers.WithLabelValues(code).Inc() }
	registry := daemon.NewRegistry()
	registry.MustRegister(answers)
	for _, proxy := range d.Proxies.Addresses {
		registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "huecache_dns_proxy_up", Help: "Whether a proxy passes its health checks.",
			ConstLabels: prometheus.Labels{"proxy": proxy.String()},
		}, func() float64 {
			if d.Proxies.isDown(proxy) {
				return 0
			}
			return 1
		}))
	}
	logger.Info("listening", "zone", d.Zone, "address", tcp.Addr().String())
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return d.Serve(ctx, udp, tcp) })
	group.Go(func() error {
		d.Proxies.Check(ctx, logger)
		return nil
	})
	group.Go(func() error { return daemon.ServeMetrics(ctx, metrics, registry, nil) })
	return group.Wait()
}

// widest returns those of a host's addresses that reach furthest: the public ones, or else private ones, or loopback.
func widest(all []net.Addr) []netip.Addr {
	var public, private, loopback []netip.Addr
	for _, a := range all {
		prefix, _ := netip.ParsePrefix(a.String())
		switch own := prefix.Addr(); {
		case own.IsLoopback():
			loopback = append(loopback, own)
		case own.IsPrivate():
			private = append(private, own)
		case own.IsGlobalUnicast():
			public = append(public, own)
		}
	}
	if public != nil {
		return public
	} else if private != nil {
		return private
	}
	return loopback
}

// Follow takes the records from a file whenever it has changed, until ctx ends. It
// keeps the last good ones while the file is bad or missing.
func (d *DNS) Follow(ctx context.Context, file string, read func(string) ([]byte, error), logger *slog.Logger) {
	var last []byte
	var problem string
	for ticks := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		text, err := read(file)
		if err == nil && (last == nil || !bytes.Equal(text, last)) {
			last, problem = text, ""
			err = d.ReadRecords(bytes.NewReader(text), file)
		}
		if err != nil && err.Error() != problem {
			problem = err.Error()
			logger.Error("the records stay as they were", "error", err)
		}
	}
}
