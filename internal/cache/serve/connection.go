package serve

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"huecache/internal/cache/observe"
	"huecache/internal/cache/socket"
	"huecache/internal/cache/store"
)

// maxPending is the most that waits to share a write with what follows.
const maxPending = 2048

// connection is a client, as the front serves it and as net/http then reads it.
type connection struct {
	net.Conn    // the socket, or TLS over it
	socket      *limitedConn
	batch       *batchedConn         // under TLS
	secure      *tls.ConnectionState // likewise
	remote      string
	client      netip.Addr
	idleTimeout time.Duration
	// ctx ends when the socket fails, and not when the client has merely finished sending.
	ctx context.Context

	// ended tells the front that a stop need not wait for the connection.
	ended            func()
	closed, hijacked atomic.Bool
	// unhandled says that net/http has read a request, and has not passed it to a handler.
	unhandled atomic.Bool
	meter     *observe.Meter

	unread, pending   []byte
	readDue, writeDue time.Time
}

type connectionKey struct{}

func (f *front) newConnection(socket *limitedConn, config *tls.Config) *connection {
	c := &connection{
		Conn: socket, socket: socket, remote: socket.RemoteAddr().String(), idleTimeout: f.handler.IdleTimeout,
		ended: sync.OnceFunc(f.open.Done), meter: f.handler.Meter,
	}
	c.client = remoteAddr(c.remote)
	ctx := context.WithValue(context.Background(), http.LocalAddrContextKey, socket.LocalAddr())
	// With this, httputil.ReverseProxy aborts a response that breaks, where it would otherwise end it.
	ctx = context.WithValue(ctx, http.ServerContextKey, (*http.Server)(nil))
	c.ctx, socket.broken = context.WithCancelCause(withConnection(ctx, c))
	if config != nil {
		c.batch = &batchedConn{Conn: socket, meter: f.handler.Meter}
		c.Conn = tls.Server(c.batch, config)
	}
	return c
}

func (c *connection) headerTimeout() time.Duration { return min(c.idleTimeout, headerTimeout) }

// handshake reports whether it has succeeded.
func (c *connection) handshake(secure *tls.Conn) bool {
	_ = c.SetWriteDeadline(c.readDue) // the write reports a closed connection
	if secure.Handshake() != nil {
		return false
	}
	c.secure = new(secure.ConnectionState())
	return true
}

func (c *connection) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// CloseWrite lets net/http get an error to a client that is still sending.
func (c *connection) CloseWrite() error {
	if c.unhandled.Load() { // the only such error that net/http sends by itself is 431
		c.meter.Reached(observe.RequestHeader)
	}
	return c.Conn.(interface{ CloseWrite() error }).CloseWrite()
}

var headerReaders = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, maxFrontHeader) }}

// newRequest parses a header that scan has passed. It returns nil for one that net/http is to refuse.
func (c *connection) newRequest(header []byte) *http.Request {
	reader := headerReaders.Get().(*bufio.Reader)
	defer headerReaders.Put(reader)
	reader.Reset(bytes.NewReader(header))
	in, err := http.ReadRequest(reader)
	if err != nil {
		return nil
	}
	in.RemoteAddr, in.TLS = c.remote, c.secure
	return in.WithContext(c.ctx)
}

// allowWrite gives the client its time for the next writeSlice bytes.
func (c *connection) allowWrite() {
	if due := time.Now().Add(c.idleTimeout); due.Sub(c.writeDue) > c.idleTimeout/64 {
		c.writeDue = due
		_ = c.SetWriteDeadline(due) // the write reports a closed connection
	}
}

// send writes two runs of bytes at once.
func (c *connection) send(first, second []byte) (err error) {
	c.allowWrite()
	switch {
	case len(first)+len(second) == 0:
	case len(second) == 0:
		_, err = c.Write(first)
	case c.batch != nil:
		err = c.gather(func(w io.Writer) error {
			_, err := (&net.Buffers{first, second}).WriteTo(w)
			return err
		})
	default:
		err = socket.WriteBoth(c.socket.Conn, first, second)
		if err != nil {
			c.socket.writeFailed(err)
		}
	}
	return err
}

// gather makes some writes under TLS leave together.
func (c *connection) gather(writes func(io.Writer) error) error {
	c.batch.hold()
	return errors.Join(writes(c.Conn), c.batch.release())
}

// sendPending writes what waits, and then more.
func (c *connection) sendPending(more []byte) error {
	defer c.dropPending()
	return c.send(c.pending, more)
}

func (c *connection) dropPending() {
	c.pending = c.pending[:0]
	if cap(c.pending) > 2*maxPending {
		c.pending = nil
	}
}

// sendRecord writes what waits and then a span of a record, and returns how much of that it wrote.
func (c *connection) sendRecord(r *store.Record, from, to int64) (sent int64, err error) {
	r = r.Hold()
	if r == nil { // it may be evicted between two steps
		return 0, store.ErrGone
	}
	defer r.Release()
	var w io.Writer = c.socket.Conn
	if c.batch != nil {
		w = c.Conn
	}
	for more := true; more; {
		c.allowWrite()
		step := to - from
		if c.batch != nil { // TLS cannot go on after a deadline
			step, err = c.batch.nextStep(c.socket.Conn)
			if err != nil {
				break
			}
		}
		c.batch.hold()
		var n int64
		n, err = r.Send(w, c.pending, from+sent, min(from+sent+step, to))
		err = cmp.Or(c.batch.release(), err)
		ofPending := min(n, int64(len(c.pending)))
		c.pending = c.pending[:copy(c.pending, c.pending[ofPending:])]
		if len(c.pending) == 0 {
			c.dropPending()
		}
		sent += n - ofPending
		more = err == nil && from+sent < to ||
			c.batch == nil && n >= writeSlice && errors.Is(err, os.ErrDeadlineExceeded)
	}
	if err != nil && !errors.Is(err, store.ErrGone) {
		c.socket.writeFailed(err)
	}
	return sent, err
}

// multiplexed is a connection as an h2.Transport.
type multiplexed struct{ *connection }

func (c multiplexed) Send(writes func(io.Writer) error) error {
	c.allowWrite()
	return c.gather(writes)
}

// Close does not wait to tell the client.
func (c multiplexed) Close() error { return c.socket.Close() }

func (c multiplexed) Finish() { c.connection.Close() }

// noteHijack is a server's ConnState. It also notes when a new request may begin.
func noteHijack(c net.Conn, state http.ConnState) {
	own, ok := c.(*connection)
	if !ok {
		return
	}
	own.unhandled.Store(state != http.StateHijacked)
	if state == http.StateHijacked {
		own.hijacked.Store(true)
		own.ended()
	}
}

// withConnection is a server's ConnContext.
func withConnection(ctx context.Context, c net.Conn) context.Context {
	return context.WithValue(ctx, connectionKey{}, c)
}

// overHTTP1 mends two things that net/http does to such clients. It takes a half close for
// the client's leaving, and it ends a broken body just as it ends a whole one for HTTP/1.0.
func overHTTP1(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c, ok := r.Context().Value(connectionKey{}).(*connection)
		if !ok {
			next.ServeHTTP(w, r)
			return
		}
		c.unhandled.Store(false)
		r = r.WithContext(c.ctx)
		r.TLS = c.secure
		aborted := true
		defer func() {
			if aborted && !r.ProtoAtLeast(1, 1) {
				c.socket.reset()
			}
		}()
		next.ServeHTTP(w, r)
		aborted = false
	})
}
