package cache

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"time"

	"huecache/internal/cache/observe"
	"huecache/internal/cache/origin"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/socket"
	"huecache/internal/cache/upstream"
	"huecache/internal/layout"
)

const (
	// peerIdle outlasts the pause between two segments of a video.
	peerIdle          = 15 * time.Second
	maxResponseHeader = 64 << 10
)

// newTransports makes all that a node dials with.
func newTransports(c Config, secure *peers.TLS, current func() *peers.Network) (toOrigin, toPeer *upstream.Transport) {
	origins := &http.Transport{
		DialContext: c.Dial, TLSClientConfig: c.OriginTLS.Clone(), ForceAttemptHTTP2: true, DisableCompression: true,
		MaxIdleConns: 1024, MaxIdleConnsPerHost: 256, IdleConnTimeout: c.IdleTimeout,
		MaxResponseHeaderBytes: maxResponseHeader, ExpectContinueTimeout: time.Second,
		TLSHandshakeTimeout: c.OriginTimeout, ResponseHeaderTimeout: c.OriginTimeout,
		HTTP2: &http.HTTP2Config{SendPingTimeout: c.OriginTimeout, MaxReceiveBufferPerStream: layout.ChunkSize},
	}
	peer := &http.Transport{
		DialContext: c.Dial, DisableCompression: true, MaxResponseHeaderBytes: maxResponseHeader,
		MaxIdleConns: 1024, MaxIdleConnsPerHost: 128, IdleConnTimeout: peerIdle,
	}
	if c.Dial == nil {
		byAddress := &net.Dialer{Timeout: c.OriginTimeout}
		origins.DialContext = (&upstream.Dialer{Resolve: c.Resolve, Dial: byAddress.DialContext}).DialContext
		dialer := &net.Dialer{Timeout: c.PeerTimeout}
		if c.FastOpen {
			dialer.Control = socket.DialFastOpen
		}
		peer.DialContext = dialer.DialContext
	}
	dial := peer.DialContext
	peer.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
		return secure.Dial(ctx, current(), addr, func() (net.Conn, error) {
			conn, err := dial(ctx, network, addr)
			return socket.Direct(conn), err
		})
	}
	return &upstream.Transport{Standard: origins}, &upstream.Transport{Standard: peer, SeparateUploads: true}
}

// newUnlistedTransport reaches the servers that clients choose. It has connections of its own,
// since one that was opened for a listed origin may lead to a private address.
func newUnlistedTransport(c Config, settings *http.Transport, current func() *peers.Network) *upstream.Transport {
	guard := origin.Guard{Dial: settings.DialContext, Own: func() ([]netip.Prefix, error) {
		own, err := origin.InterfaceAddresses()
		return append(own, current().MemberPrefixes()...), err
	}}
	guarded := settings.Clone()
	guarded.DialContext = (&upstream.Dialer{Resolve: c.Resolve, Dial: guard.DialContext}).DialContext
	return &upstream.Transport{Standard: guarded}
}

// countIdleLimit has a meter count the connections that are closed because too many are idle.
func countIdleLimit(meter *observe.Meter, transports ...*upstream.Transport) {
	for _, t := range transports {
		t.Full = func() { meter.Reached(observe.IdleConnections) }
	}
}
