package serve

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"os"
	"runtime/debug"
	"sync"
	"time"

	"huecache/internal/cache/h2"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/target"
)

// maxFrontHeader is the longest request that the front reads itself.
const maxFrontHeader = 4096

// front serves HTTP/1.1 GETs and HEADs in one goroutine for each connection, and sends stored
// bodies by sendfile, neither of which net/http can. HTTP/2 goes to package h2. At any other request,
// and at any irregular one, it gives the connection to net/http, whose listener it is.
type front struct {
	net.Listener // the clients'
	handler      *Handler
	options      Options
	http2        h2.Server

	handed  chan net.Conn
	failed  chan error
	closing context.Context
	close   context.CancelFunc
	active  sync.WaitGroup
	open    sync.WaitGroup // connections whose sockets are open, unless they are hijacked
	mu      sync.Mutex     // orders additions to these before the waits for them
}

func newFront(h *Handler, options Options, l *limitedListener) *front {
	f := &front{
		Listener: l, handler: h, options: options,
		handed: make(chan net.Conn), failed: make(chan error),
	}
	f.closing, f.close = context.WithCancel(context.Background())
	f.http2 = h2.Server{
		Handler: cmp.Or(options.Handler, h.For(options.Role)), Closing: f.closing, IdleTimeout: h.IdleTimeout,
		MaxHeader: MaxRequestHeader, Recover: f.recoverPanic, Reached: h.Meter.Reached,
	}
	l.full = func() { h.Meter.Reached(observe.Connections) }
	go func() {
		for {
			c, err := l.Accept()
			if err == nil {
				f.start(c.(*limitedConn))
				continue
			}
			// net/http knows which errors pass, and pauses for those.
			select {
			case f.failed <- err:
			case <-f.closing.Done():
				return
			}
		}
	}()
	return f
}

func (f *front) Accept() (net.Conn, error) {
	select {
	case c := <-f.handed:
		return c, nil
	case err := <-f.failed:
		return nil, err
	case <-f.closing.Done():
		return nil, net.ErrClosed
	}
}

func (f *front) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.close()
	return f.Listener.Close()
}

func (f *front) start(socket *limitedConn) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closing.Err() != nil {
		socket.Close()
		return
	}
	f.open.Add(1)
	f.active.Go(func() {
		c := f.newConnection(socket, f.chooseTLS(socket))
		unwatch := context.AfterFunc(f.closing, func() { c.watchStop(f.handler.stopTimeout()) })
		context.AfterFunc(c.ctx, func() {
			unwatch()
			c.ended()
		})
		rest := f.serve(c)
		if rest != nil {
			_ = socket.SetDeadline(time.Time{}) // net/http sets its own
			select {
			case f.handed <- rest:
				return
			case <-f.closing.Done():
			}
		}
		c.Close()
	})
}

// serve answers requests, and returns the connection for net/http if that is to go on.
func (f *front) serve(c *connection) net.Conn {
	keepReading := context.AfterFunc(f.closing, func() { _ = c.SetReadDeadline(time.Unix(1, 0)) })
	defer keepReading()
	if secure, ok := c.Conn.(*tls.Conn); ok {
		// net/http reports a failed handshake, and tells a client that speaks plain HTTP.
		if !f.await(c, c.headerTimeout()) || !c.handshake(secure) {
			return secure
		}
		if c.secure.NegotiatedProtocol == "h2" {
			if keepReading() {
				model := http.Request{RemoteAddr: c.remote, TLS: c.secure}
				f.http2.Serve(multiplexed{c}, model.WithContext(c.ctx))
			}
			return nil
		}
	}
	buffer := make([]byte, maxFrontHeader)
	for timeout := c.headerTimeout(); ; timeout = c.idleTimeout {
		length, ok := f.readHeader(c, buffer, timeout)
		if !ok {
			return nil
		}
		header := c.unread[:length]
		q, ok := scan(header)
		if !ok {
			return c
		}
		var reusable bool
		hit, found := f.findPlain(c, &q)
		if found {
			c.unread = c.unread[length:]
			reusable = f.answerPlain(c, &q, &hit)
		} else {
			in := c.newRequest(header)
			if in == nil {
				return c
			}
			c.unread = c.unread[length:]
			reusable = f.answer(c, in, hit.target)
		}
		if !reusable {
			return nil
		}
	}
}

// await allows the next reads some time, and reports false if the front is closing.
func (f *front) await(c *connection, timeout time.Duration) bool {
	// Moving a deadline costs as much as a lookup, so it may lag a little.
	if due := time.Now().Add(timeout); due.Sub(c.readDue).Abs() > timeout/64 {
		c.readDue = due
		_ = c.SetReadDeadline(due) // the read reports a closed connection
	}
	return f.closing.Err() == nil
}

// readHeader reads until c.unread starts with a whole header, and returns its length. That
// is 0 for one that is too long. It reports false if the connection has ended.
func (f *front) readHeader(c *connection, buffer []byte, timeout time.Duration) (int, bool) {
	begun := false // the header has its deadline, which its further bytes do not move
	for {
		if end := bytes.Index(c.unread, []byte("\n\r\n")); end >= 0 {
			return end + len("\n\r\n"), true
		}
		if len(c.unread) == len(buffer) || !mayBeTaken(c.unread) {
			return 0, true
		}
		if len(c.unread) > 0 {
			timeout = c.headerTimeout()
		}
		if !begun && !f.await(c, timeout) {
			return 0, false
		}
		begun = len(c.unread) > 0
		have := copy(buffer, c.unread)
		got, err := c.Conn.Read(buffer[have:])
		c.unread = buffer[:have+got]
		if got == 0 && err != nil {
			if have > 0 && errors.Is(err, os.ErrDeadlineExceeded) && f.closing.Err() == nil {
				f.handler.Meter.Reached(observe.HeaderTime)
			}
			return 0, false
		}
	}
}

// answer runs the phases, and reports whether the connection can carry another request.
func (f *front) answer(c *connection, in *http.Request, resolved target.Target) (reusable bool) {
	w := newResponse(f.closing, c, in)
	defer f.recoverPanic()
	if f.options.Handler != nil {
		f.options.Handler.ServeHTTP(w, in)
	} else {
		f.handler.serve(f.options.Role, w, in, resolved)
	}
	return w.finish()
}

func (f *front) recoverPanic() {
	cause := recover()
	if cause != nil && cause != http.ErrAbortHandler { //nolint:errorlint // as net/http does
		f.handler.Meter.Error("a request has panicked", "cause", cause, "stack", string(debug.Stack()))
	}
}
