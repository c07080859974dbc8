package serve

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"time"

	"huecache/internal/cache/target"
)

const (
	// MaxRequestHeader bounds the request line and the fields together.
	MaxRequestHeader = 32 << 10
	// headerTimeout is the time that a client has to send them.
	headerTimeout = 10 * time.Second
)

// Options describe a listener.
type Options struct {
	Role Role
	// TLS, if set, turns on TLS and HTTP/2.
	TLS *tls.Config
	// Handler, if set, takes the requests in place of the role's own.
	Handler http.Handler
}

// ForTarget is For with a request's target, for an Options.Handler that has resolved it already.
func (h *Handler) ForTarget(role Role, resolved target.Target) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, in *http.Request) { h.serve(role, w, in, resolved) })
}

// Serve answers a listener's connections, within the node's limits, until ctx
// ends. It then lets the requests in flight finish, within StopTimeout, and returns nil.
func (h *Handler) Serve(ctx context.Context, l net.Listener, options Options) error {
	if options.Role == Tunnel {
		return h.serveTunnels(ctx, l)
	}
	server := &http.Server{
		Handler: overHTTP1(cmp.Or(options.Handler, h.For(options.Role))), ConnContext: withConnection,
		ConnState:         noteHijack,
		MaxHeaderBytes:    MaxRequestHeader,
		ReadHeaderTimeout: min(headerTimeout, h.IdleTimeout), IdleTimeout: h.IdleTimeout,
		ErrorLog: slog.NewLogLogger(h.Meter.Handler(), slog.LevelDebug),
	}
	options.TLS = options.TLS.Clone()
	if options.TLS != nil {
		options.TLS.NextProtos = slices.Clip(options.TLS.NextProtos)
		for _, protocol := range []string{"h2", "http/1.1"} {
			if !slices.Contains(options.TLS.NextProtos, protocol) {
				options.TLS.NextProtos = append(options.TLS.NextProtos, protocol)
			}
		}
	}
	f := newFront(h, options, limit(l, h.MaxConnections))
	served := make(chan error, 1)
	go func() { served <- server.Serve(f) }()
	var err error
	select {
	case err = <-served:
	case <-ctx.Done():
	}
	f.Close() // each connection now bounds its own time; see watchStop
	late, cancel := context.WithTimeout(context.WithoutCancel(ctx), h.stopTimeout()+time.Second)
	defer cancel()
	_ = server.Shutdown(late) // it can only find the listener closed, or run out of time
	server.Close()
	f.active.Wait()
	f.open.Wait()
	return err
}
