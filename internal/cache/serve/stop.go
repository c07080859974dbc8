package serve

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"time"

	"huecache/internal/cache/h2"
	"huecache/internal/cache/socket"
)

// This file ends connections in ways that lose nothing of a response.

const (
	// DefaultStopTimeout stays below the 90 s that systemd gives a service to stop.
	DefaultStopTimeout = time.Minute
	// stalledAfter is how long a client may take no byte while the node stops.
	stalledAfter = 10 * time.Second
	// lingerStep is how often a closing connection looks whether its client has everything.
	lingerStep = 100 * time.Millisecond
)

// The causes with which the node ends a connection's context. To a fetch they are the same as a client's leaving.
var (
	errStopped    = fmt.Errorf("the node stops: %w", context.Canceled)
	errSlowClient = h2.ErrSlowClient
)

func (h *Handler) stopTimeout() time.Duration { return cmp.Or(h.StopTimeout, DefaultStopTimeout) }

// watchStop lets a connection go on after the node has begun to stop, for as long as its client takes what is sent.
func (c *connection) watchStop(timeout time.Duration) {
	late := time.After(timeout)
	ticker := time.NewTicker(stalledAfter)
	defer ticker.Stop()
	before, _ := socket.Delivery(c.socket.Conn)
	for {
		select {
		case <-c.ctx.Done():
			return
		case <-ticker.C:
			delivered, waiting := socket.Delivery(c.socket.Conn)
			if delivered != before || !waiting {
				before = delivered
				continue
			}
		case <-late:
		}
		c.socket.broken(errStopped)
		c.socket.Close()
		return
	}
}

// Close closes in stages, in the background (RFC 9112 section 9.6). If the socket were closed while the
// client still sends, as one that pipelines does, the kernel would reset it and drop the end of the response.
func (c *connection) Close() error {
	if c.hijacked.Load() {
		return c.Conn.Close()
	}
	if !c.closed.Swap(true) {
		go c.linger()
	}
	return nil
}

func (c *connection) linger() {
	defer c.socket.Close()
	if c.ctx.Err() != nil {
		return
	}
	if secure, ok := c.Conn.(*tls.Conn); ok {
		_ = secure.CloseWrite() // every response has its own end, so the alert may be lost
	}
	if c.socket.CloseWrite() != nil {
		return
	}
	_ = c.socket.SetReadDeadline(time.Time{}) // the read reports a closed connection
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_, _ = io.Copy(io.Discard, struct{ io.Reader }{c.socket.Conn})
	}()
	for deadline := time.Now().Add(c.idleTimeout); time.Now().Before(deadline); {
		select {
		case <-ended:
			return
		case <-time.After(lingerStep):
		}
		if _, waiting := socket.Delivery(c.socket.Conn); !waiting {
			return
		}
	}
}
