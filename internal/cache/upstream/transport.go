// Package upstream is the node's HTTP/1.1 client. It relies on net/http's parser, and differs from
// http.Transport where a proxy must: an upload goes on after a successful answer has ended, a response in
// a transfer coding other than chunked is read, and an exchange runs in its caller's goroutine.
// Read transport.go first.
package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"net/http/httptrace"
	"slices"
	"sync"
	"time"

	sockets "huecache/internal/cache/socket"
)

// Transport is an http.RoundTripper. It is safe for concurrent use.
type Transport struct {
	// Standard has the settings, and takes HTTP/2, upgrades and proxies. It needs a DialContext.
	Standard *http.Transport
	// SeparateUploads keeps requests with a body off the connections of the others. It is for
	// peers, which serve a connection more slowly once it has carried a body.
	SeparateUploads bool
	// Full, if set, is called whenever a connection is closed because too many are idle.
	Full func()

	mu     sync.Mutex
	idle   map[server][]*conn
	count  int             // of idle connections
	epoch  int             // a connection from an earlier one is not kept
	speaks map[server]bool // HTTP/2
}

// server names a pool of connections.
type server struct {
	scheme, host string
	login        bool // see login.go
	client       any
	uploads      bool // see SeparateUploads
}

// trustedIdle is how long a connection may have been idle to carry a request that cannot be repeated.
// Servers close idle connections after as little as a second, and a request that meets the close is lost.
const trustedIdle = 500 * time.Millisecond

// RoundTrip sends a request, and returns the response once its header has come.
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	s := serverOf(r)
	s.uploads = t.SeparateUploads && !repeatable(r)
	needsStandard := r.Header["Upgrade"] != nil || t.Standard.Proxy != nil || t.Standard.DialTLSContext != nil
	if s.login {
		r = withClose(r, needsStandard) // the standard transport has one pool for all clients
	}
	for !needsStandard {
		c, http2 := t.take(s, repeatable(r) || s.login || callerRepeats(r))
		if http2 {
			break
		}
		reused := c != nil
		if !reused {
			var err error
			c, err = t.dial(r.Context(), s, r.URL.Hostname(), r.URL.Port())
			if err != nil {
				if r.Body != nil {
					r.Body.Close()
				}
				return nil, err
			}
			if c == nil {
				break
			}
		}
		response, err := c.exchange(r)
		// The server may have closed an idle connection just as it was taken.
		if err == nil || !reused || !c.unanswered || !repeatable(r) || r.Context().Err() != nil {
			return response, err
		}
	}
	return t.Standard.RoundTrip(r)
}

var safeMethods = []string{http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace}

func repeatable(r *http.Request) bool { return !hasBody(r) && slices.Contains(safeMethods, r.Method) }

// mayBeMisread reports whether a request has a body that its method gives no meaning. A server that
// overlooks it takes it for the start of the next request, which may be another client's (RFC 9110 section 9.3.1).
func mayBeMisread(r *http.Request) bool {
	return hasBody(r) && (slices.Contains(safeMethods, r.Method) || r.Method == http.MethodDelete)
}

// callerRepeats reports whether the node itself sends a request again if it is lost. As in net/http, such a
// request has an Idempotency-Key without a value, which is not sent.
func callerRepeats(r *http.Request) bool {
	values, marked := r.Header["Idempotency-Key"]
	return marked && len(values) == 0
}

func hasBody(r *http.Request) bool { return r.Body != nil && r.Body != http.NoBody }

// dial returns nil if the server turns out to speak HTTP/2.
func (t *Transport) dial(ctx context.Context, s server, host, port string) (*conn, error) {
	t.mu.Lock()
	epoch := t.epoch
	t.mu.Unlock()
	socket, err := t.Standard.DialContext(ctx, "tcp", net.JoinHostPort(host, cmp.Or(port, defaultPorts[s.scheme])))
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	socket = sockets.Direct(socket)
	if s.scheme == "https" {
		secure, err := t.handshake(ctx, sockets.ReadAhead(socket), host, s.login)
		if err != nil {
			socket.Close()
			return nil, cmp.Or(context.Cause(ctx), err)
		}
		socket = secure
		if secure.ConnectionState().NegotiatedProtocol == "h2" {
			socket.Close()
			t.mu.Lock()
			defer t.mu.Unlock()
			if t.speaks == nil {
				t.speaks = map[server]bool{}
			}
			t.speaks[s] = true
			return nil, nil
		}
	}
	return newConn(t, s, socket, epoch), nil
}

var defaultPorts = map[string]string{"http": "80", "https": "443"}

func (t *Transport) handshake(ctx context.Context, socket net.Conn, host string, login bool) (*tls.Conn, error) {
	// Clone waits until the standard transport has added the protocols that it speaks.
	config := cmp.Or(t.Standard.Clone().TLSClientConfig, &tls.Config{})
	config.ServerName = cmp.Or(config.ServerName, host)
	if login { // HTTP/2 cannot log in a connection
		config.NextProtos = []string{"http/1.1"}
	}
	if timeout := t.Standard.TLSHandshakeTimeout; timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	secure := tls.Client(socket, config)
	trace := httptrace.ContextClientTrace(ctx)
	if trace != nil && trace.TLSHandshakeStart != nil {
		trace.TLSHandshakeStart()
	}
	err := secure.HandshakeContext(ctx)
	if trace != nil && trace.TLSHandshakeDone != nil {
		trace.TLSHandshakeDone(secure.ConnectionState(), err)
	}
	return secure, err
}

// take returns the connection that was used last, if any is idle. Unless any will do, that must have been just now.
func (t *Transport) take(s server, anyAge bool) (c *conn, http2 bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if idle := t.idle[s]; len(idle) > 0 && (anyAge || time.Since(idle[len(idle)-1].idleSince) < trustedIdle) {
		c = idle[len(idle)-1]
		t.remove(c)
	}
	return c, c == nil && t.speaks[s]
}

// remove reports whether a connection was idle. The caller holds mu.
func (t *Transport) remove(c *conn) bool {
	idle := t.idle[c.server]
	i := slices.Index(idle, c)
	if i < 0 {
		return false
	}
	c.expiry.Stop()
	t.count--
	if len(idle) == 1 {
		delete(t.idle, c.server)
	} else {
		t.idle[c.server] = slices.Delete(idle, i, i+1)
	}
	return true
}

// keep takes a connection whose exchange has ended cleanly.
func (t *Transport) keep(c *conn) {
	t.mu.Lock()
	limits := t.Standard
	full := t.count >= limits.MaxIdleConns || len(t.idle[c.server]) >= limits.MaxIdleConnsPerHost
	if full || c.epoch != t.epoch {
		t.mu.Unlock()
		c.close()
		if full && t.Full != nil {
			t.Full()
		}
		return
	}
	defer t.mu.Unlock()
	if t.idle == nil {
		t.idle = map[server][]*conn{}
	}
	t.idle[c.server], t.count = append(t.idle[c.server], c), t.count+1
	c.idleSince = time.Now()
	if c.server.login {
		c.expiry.Reset(loginPause)
	} else {
		c.expiry.Reset(cmp.Or(limits.IdleConnTimeout, time.Hour))
	}
	c.startWatch()
}

// drop closes a connection if it is idle.
func (t *Transport) drop(c *conn) {
	t.mu.Lock()
	wasIdle := t.remove(c)
	t.mu.Unlock()
	if wasIdle {
		c.close()
	}
}

// CloseIdleConnections closes those, and the busy ones when their exchanges end.
func (t *Transport) CloseIdleConnections() {
	t.Standard.CloseIdleConnections()
	t.mu.Lock()
	idle := t.idle
	t.idle, t.count, t.epoch = nil, 0, t.epoch+1
	t.mu.Unlock()
	for _, conns := range idle {
		for _, c := range conns {
			c.expiry.Stop()
			c.close()
		}
	}
}
