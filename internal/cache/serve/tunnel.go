package serve

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"huecache/internal/cache/buffers"
	"huecache/internal/cache/observe"
	"huecache/internal/inputs/rules"
)

const (
	// acceptPause follows a failure to accept, such as a lack of file descriptors.
	acceptPause = 100 * time.Millisecond
	// tlsPort is the only port of an unlisted host to which a tunnel leads.
	tlsPort = "443"
)

// Tunnels passes TLS through to the hosts that the rules list.
type Tunnels struct {
	// Dial opens the far side; see origin.Transport.
	Dial func(ctx context.Context, rule *rules.Rule, addr string) (net.Conn, error)

	// own has the two ends of each connection that the node has dialled. Where DNS leads clients
	// to the node, it may lead the node there too.
	own sync.Map
}

// openTunnel is the phase that answers CONNECT.
func openTunnel(r *request) result {
	h := r.handler
	if r.in.Method != http.MethodConnect || r.role != Client || r.in.ProtoMajor > 1 ||
		h.Resolver.Rules() == nil && !h.Resolver.PassesUnlisted() {
		return next
	}
	rule, addr := h.findTunnel(r.in.URL.Hostname(), r.in.URL.Port())
	if addr == "" || r.in.URL.Port() == "" {
		return r.fail(http.StatusForbidden, "no rule opens a tunnel to that server")
	}
	began := time.Now()
	far, err := h.Tunnels.Dial(r.Context(), rule, addr)
	r.trace().AskedOrigin(addr, began, nil, err)
	if err != nil {
		return r.failUpstream(err)
	}
	defer far.Close()
	near, buffered, err := http.NewResponseController(r.ResponseWriter).Hijack()
	if err != nil {
		return r.fail(http.StatusNotImplemented, "this listener opens no tunnels")
	}
	r.status, r.source = http.StatusOK, observe.Origin
	h.countAnswer(r.role, r.source)
	_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n") // an error shows in the first read
	early, _ := buffered.Peek(buffered.Reader.Buffered())
	r.usage.beginTunnel(rule, addr)
	r.written = h.relayBoth(h.Running, near, far, early, &r.usage)
	return done
}

// findTunnel returns the address to dial, or "". An unlisted host has no rule. An empty port asks for the usual one.
func (h *Handler) findTunnel(host, port string) (*rules.Rule, string) {
	rule, addr := h.Resolver.Rules().Tunnel(host, port)
	if rule == nil && h.Resolver.PassesUnlisted() && host != "" && (port == "" || port == tlsPort) {
		return nil, net.JoinHostPort(host, tlsPort)
	}
	return rule, addr
}

// serveTunnels passes each connection to the server that its TLS handshake names, until ctx ends.
func (h *Handler) serveTunnels(ctx context.Context, l net.Listener) error {
	limited := limit(l, h.MaxConnections)
	limited.full = func() { h.Meter.Reached(observe.Connections) }
	defer context.AfterFunc(ctx, func() { limited.Close() })()
	var open sync.WaitGroup
	defer open.Wait()
	for {
		near, err := limited.Accept()
		switch {
		case err == nil:
			open.Go(func() { h.passTLS(ctx, near) })
		case ctx.Err() != nil, errors.Is(err, net.ErrClosed):
			return nil
		default:
			time.Sleep(acceptPause)
		}
	}
}

func (h *Handler) passTLS(ctx context.Context, near net.Conn) {
	defer near.Close()
	defer context.AfterFunc(ctx, func() { near.Close() })()
	start, client := time.Now(), remoteAddr(near.RemoteAddr().String())
	if !h.allows(h.Network(), Client, client) {
		return
	}
	_ = near.SetDeadline(start.Add(min(headerTimeout, h.IdleTimeout))) // an error shows in the read
	name, hello := readServerName(near)
	rule, addr := h.findTunnel(name, "")
	if addr == "" {
		return
	}
	if _, loop := h.Tunnels.own.Load(near.RemoteAddr().String() + near.LocalAddr().String()); loop {
		h.Meter.Warn("a tunnel leads back to this node; name a DNS server with the real address in --resolver",
			"host", name)
		return
	}
	counted := h.newUsage()
	far, err := h.Tunnels.Dial(ctx, rule, addr)
	if err != nil {
		h.Meter.Warn("no answer from the origin", "host", name, "error", err)
		return
	}
	h.countAnswer(Client, observe.Origin)
	counted.beginTunnel(rule, addr)
	sent := h.relayBoth(ctx, near, far, hello, &counted)
	counted.end(nil, http.StatusOK)
	if h.AccessLog != nil {
		h.logRequest(&observe.LogLine{
			Time: start, Node: h.Network().Name, Client: client, Method: http.MethodConnect, URL: addr, Protocol: "TLS",
			Status: http.StatusOK, Bytes: sent, Source: observe.Origin, Seconds: time.Since(start).Seconds(),
			UpstreamSeconds: counted.firstByte.Seconds(),
		})
	}
}

// overheard is a connection whose reads are recorded, and to which nothing is written.
type overheard struct {
	net.Conn
	from io.Reader
}

func (c overheard) Read(p []byte) (int, error) { return c.from.Read(p) }
func (c overheard) Write([]byte) (int, error)  { return 0, errors.ErrUnsupported }

// readServerName returns the name in a ClientHello, or "", and the bytes that it has read.
func readServerName(c net.Conn) (name string, read []byte) {
	var hello bytes.Buffer
	config := &tls.Config{GetConfigForClient: func(h *tls.ClientHelloInfo) (*tls.Config, error) {
		name = h.ServerName
		return nil, errors.ErrUnsupported
	}}
	_ = tls.Server(overheard{c, io.TeeReader(c, &hello)}, config).Handshake() // it is meant to fail
	return name, hello.Bytes()
}

// relayBoth copies in both directions, starting with what has been read from near, until both have
// ended or are idle. It closes the connections, and returns the bytes sent to near.
func (h *Handler) relayBoth(ctx context.Context, near, far net.Conn, early []byte, counted *usage) (sent int64) {
	ends := far.LocalAddr().String() + far.RemoteAddr().String()
	h.Tunnels.own.Store(ends, nil)
	defer h.Tunnels.own.Delete(ends)
	stop := func() { near.Close(); far.Close() }
	defer stop()
	defer context.AfterFunc(ctx, stop)()
	idle := time.AfterFunc(h.IdleTimeout, stop)
	defer idle.Stop()
	_ = near.SetDeadline(time.Time{}) // an error shows in the read
	relay := func(to net.Conn, from io.Reader, count func(int64)) {
		buffer := make([]byte, buffers.Medium) // an idle tunnel would keep one of the pool's from others
		var err error
		for err == nil {
			var n int
			n, err = from.Read(buffer)
			if n > 0 {
				idle.Reset(h.IdleTimeout)
				count(int64(n))
				if _, failed := to.Write(buffer[:n]); failed != nil {
					err = failed
				}
			}
		}
		half, ok := to.(interface{ CloseWrite() error })
		if !errors.Is(err, io.EOF) || !ok || half.CloseWrite() != nil {
			stop()
		}
	}
	var up sync.WaitGroup
	up.Go(func() { relay(far, io.MultiReader(bytes.NewReader(early), near), func(int64) {}) })
	relay(near, far, func(n int64) {
		sent += n
		counted.tunnelled(n)
	})
	up.Wait()
	return sent
}
