// Package daemon holds what every long-running command shares: metrics, the health and
// readiness probes, and servers that stop gracefully. Start with daemon.go.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"google.golang.org/grpc"
)

const (
	// httpGrace lets downloads end, and stays below systemd's stop timeout.
	httpGrace = 10 * time.Second
	// grpcGrace is short because control streams never end by themselves.
	grpcGrace     = 500 * time.Millisecond
	headerTimeout = 10 * time.Second
)

// MetricsUsage is the help text of every daemon's --metrics flag.
const MetricsUsage = "serve /metrics, /healthz and /readyz on this `address`, such as 127.0.0.1:9100"

// NewRegistry returns a registry that already has the process's own metrics and its version.
func NewRegistry() *prometheus.Registry {
	r := prometheus.NewRegistry()
	r.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	r.MustRegister(buildInfo())
	return r
}

// Degraded is an error that /healthz reports without failing, since the daemon still does its work.
type Degraded struct{ Reason error }

func (d Degraded) Error() string { return "degraded: " + d.Reason.Error() }

// Checks answer a daemon's probes. Each returns the reason for which it fails.
type Checks struct {
	// Health is for monitoring: it fails for whatever an operator must mend. Nil never fails.
	Health func() error
	// Ready is for a routing daemon or a load balancer: it fails while clients
	// are better sent elsewhere. Nil means Health.
	Ready func() error
}

// Handler serves /metrics, /healthz and /readyz.
func (c Checks) Handler(metrics prometheus.Gatherer) http.Handler {
	if c.Ready == nil {
		c.Ready = c.Health
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
	mux.Handle("GET /healthz", probe(c.Health))
	mux.Handle("GET /readyz", probe(c.Ready))
	return mux
}

// probe answers "ok", or 503 with the reason.
func probe(check func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		var err error
		if check != nil {
			err = check()
		}
		switch {
		case err == nil:
			fmt.Fprintln(w, "ok")
		case errors.As(err, new(Degraded)):
			http.Error(w, err.Error(), http.StatusOK)
		default:
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	}
}

// Serve serves Handler on addr until ctx ends. With an empty addr it returns at once.
func (c Checks) Serve(ctx context.Context, addr string, metrics prometheus.Gatherer) error {
	if addr == "" {
		return nil
	}
	l, err := net.Listen("tcp", addr)
	if err != nil {
		return fmt.Errorf("%w; choose another --metrics address", err)
	}
	return ServeHTTP(ctx, &http.Server{Handler: c.Handler(metrics)}, l)
}

// Handler is Checks.Handler for a daemon that is ready whenever it is healthy.
func Handler(metrics prometheus.Gatherer, health func() error) http.Handler {
	return Checks{Health: health}.Handler(metrics)
}

// ServeMetrics is Checks.Serve for a daemon that is ready whenever it is healthy.
func ServeMetrics(ctx context.Context, addr string, metrics prometheus.Gatherer, health func() error) error {
	return Checks{Health: health}.Serve(ctx, addr, metrics)
}

// ServeHTTP serves until ctx ends, with TLS if s has a TLSConfig, and then
// gives the requests in flight ten seconds. A stop through ctx returns nil.
func ServeHTTP(ctx context.Context, s *http.Server, l net.Listener) error {
	if s.ReadHeaderTimeout == 0 {
		s.ReadHeaderTimeout = headerTimeout
	}
	failed := make(chan error, 1)
	go func() {
		if s.TLSConfig != nil {
			failed <- s.ServeTLS(l, "", "")
		} else {
			failed <- s.Serve(l)
		}
	}()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), httpGrace)
	defer cancel()
	if err := s.Shutdown(grace); err != nil {
		s.Close()
	}
	<-failed //nolint:errcheck // it is http.ErrServerClosed
	return nil
}

// ServeGRPC serves until ctx ends, and then gives the calls in flight half a
// second. A stop through ctx returns nil.
func ServeGRPC(ctx context.Context, s *grpc.Server, l net.Listener) error {
	failed := make(chan error, 1)
	go func() { failed <- s.Serve(l) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	force := time.AfterFunc(grpcGrace, s.Stop)
	defer force.Stop()
	s.GracefulStop()
	if err := <-failed; !errors.Is(err, grpc.ErrServerStopped) {
		return err
	}
	return nil
}
