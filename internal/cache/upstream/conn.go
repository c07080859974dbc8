package upstream

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"
)

// maxInterims bounds the 1xx responses of one exchange that nobody listens to.
const maxInterims = 16

var errRefused = errors.New("the server has answered without asking for the upload")

// conn carries one exchange at a time.
type conn struct {
	transport *Transport
	server    server
	epoch     int
	socket    net.Conn
	reader    *bufio.Reader
	writer    *bufio.Writer
	expiry    *time.Timer
	idleSince time.Time

	// While watched is set, the watcher waits for the first byte, and has the reader until it reports.
	watched   bool
	firstByte chan error
	idle      chan struct{} // wakes the watcher; nil until there is one
	closed    chan struct{}
	closing   sync.Once
	// unanswered says that the exchange has failed before any byte of a response, and not by a timeout.
	unanswered bool
}

func newConn(t *Transport, s server, socket net.Conn, epoch int) *conn {
	c := &conn{
		transport: t, server: s, epoch: epoch, socket: socket,
		firstByte: make(chan error, 1), closed: make(chan struct{}),
		reader: bufio.NewReader(socket), writer: bufio.NewWriter(socket),
	}
	c.expiry = time.AfterFunc(time.Hour, func() { t.drop(c) })
	c.expiry.Stop()
	return c
}

func (c *conn) close() {
	c.closing.Do(func() { close(c.closed) })
	c.socket.Close()
}

// startWatch is called when the connection falls idle. Whatever comes while it
// is idle, an end or stray bytes, must not pass for the next response.
func (c *conn) startWatch() {
	c.watched = true
	if c.idle == nil {
		c.idle = make(chan struct{}, 1)
		go c.watch()
	}
	c.idle <- struct{}{}
}

// watch is the watcher. It lasts as long as the connection, and reports once for each startWatch.
func (c *conn) watch() {
	for {
		select {
		case <-c.idle:
		case <-c.closed:
			select {
			case c.firstByte <- net.ErrClosed:
			default: // the last report has not been taken
			}
			return
		}
		_, err := c.reader.Peek(1)
		c.transport.drop(c)
		c.firstByte <- err
		if err != nil {
			return
		}
	}
}

// exchange is one request and its response, and is that response's body.
type exchange struct {
	conn    *conn
	request *http.Request
	ctx     context.Context
	unwatch func() bool // ends the watch on ctx

	uploaded chan error // nil without an upload
	proceed  chan bool  // for an upload that waits for 100 Continue

	mu       sync.Mutex
	answered bool // the final header has come

	body                io.Reader
	succeeded, reusable bool
	complete, ended     atomic.Bool
}

func (c *conn) exchange(r *http.Request) (*http.Response, error) {
	x := &exchange{conn: c, request: r, ctx: r.Context()}
	x.unwatch = context.AfterFunc(x.ctx, c.close)
	response, err := x.run()
	if err != nil {
		x.unwatch()
		c.close()
		return nil, cmp.Or(context.Cause(x.ctx), err)
	}
	if hasPlainLength(response) {
		response.Body = newSizedBody(x, response.ContentLength)
	} else {
		x.body = response.Body
		response.Body = x
	}
	x.succeeded = response.StatusCode < http.StatusMultipleChoices
	x.reusable = !response.Close && !r.Close && c.server.allowsReuse(response) && !mayBeMisread(r)
	if x.body == http.NoBody {
		x.finish()
	}
	return response, nil
}

func (x *exchange) run() (*http.Response, error) {
	c, r := x.conn, x.request
	var err error
	if hasBody(r) {
		x.startUpload()
	} else {
		err = x.send(r)
	}
	if err == nil && c.watched {
		err = <-c.firstByte
		c.watched = false
	} else if err == nil {
		_, err = c.reader.Peek(1)
	}
	if err != nil {
		c.unanswered = !errors.Is(err, os.ErrDeadlineExceeded)
		return nil, err
	}
	defer x.tell(false)
	trace := httptrace.ContextClientTrace(x.ctx)
	for unheard := 0; unheard < maxInterims; {
		response, err := readResponse(c.reader, r, c.transport.Standard.MaxResponseHeaderBytes)
		switch {
		case err != nil:
			return nil, err
		case response.StatusCode >= http.StatusOK:
			x.limitWait(true)
			return response, nil
		case response.StatusCode == http.StatusSwitchingProtocols || response.StatusCode < http.StatusContinue:
			return nil, fmt.Errorf("unexpected status %d", response.StatusCode)
		case trace == nil || trace.Got1xxResponse == nil:
			unheard++
		default:
			if err := trace.Got1xxResponse(response.StatusCode, textproto.MIMEHeader(response.Header)); err != nil {
				return nil, err
			}
		}
		if response.StatusCode == http.StatusContinue {
			x.tell(true)
		}
	}
	return nil, fmt.Errorf("too many interim responses: %w", ErrLongHeader)
}

func (x *exchange) send(r *http.Request) error {
	if err := writeRequest(x.conn.writer, r); err != nil {
		return err
	}
	x.limitWait(false)
	return x.conn.writer.Flush()
}

// limitWait bounds the time from the end of the request to the final header, which may come first.
func (x *exchange) limitWait(answered bool) {
	timeout := x.conn.transport.Standard.ResponseHeaderTimeout
	x.mu.Lock()
	defer x.mu.Unlock()
	if timeout == 0 || x.answered {
		return
	}
	var deadline time.Time
	x.answered = answered
	if !answered {
		deadline = time.Now().Add(timeout)
	}
	_ = x.conn.socket.SetReadDeadline(deadline) // a read reports a closed connection
}

func (x *exchange) startUpload() {
	r := *x.request
	body := &upload{ReadCloser: r.Body, exchange: x}
	r.Body = body
	if httpguts.HeaderValuesContainsToken(r.Header["Expect"], "100-continue") {
		x.proceed, body.waits = make(chan bool, 1), true
	}
	x.uploaded = make(chan error, 1)
	go func() {
		err := x.send(&r)
		if body.failed {
			x.conn.close() // the server would wait for the rest
		} else if err != nil {
			x.limitWait(false) // it may have answered before it stopped reading
		}
		x.uploaded <- err
	}()
}

// tell says whether an upload that waits is to be sent. The first word counts.
func (x *exchange) tell(proceed bool) {
	select {
	case x.proceed <- proceed:
	default:
	}
}

// upload is a request's body.
type upload struct {
	io.ReadCloser
	exchange      *exchange
	waits, failed bool
}

func (u *upload) Read(p []byte) (int, error) {
	if u.waits {
		u.waits = false
		select {
		case proceed := <-u.exchange.proceed:
			if !proceed {
				return 0, errRefused
			}
		case <-time.After(u.exchange.conn.transport.Standard.ExpectContinueTimeout):
		}
	}
	n, err := u.ReadCloser.Read(p)
	u.failed = err != nil && err != io.EOF
	return n, err
}

func (x *exchange) Read(p []byte) (int, error) {
	if x.complete.Load() {
		return 0, io.EOF
	}
	n, err := x.body.Read(p)
	if errors.Is(err, io.EOF) {
		x.finish()
	} else if err != nil {
		err = cmp.Or(context.Cause(x.ctx), err)
	}
	return n, err
}

// finish notes the end of the response.
func (x *exchange) finish() {
	x.complete.Store(true)
	if x.uploaded == nil {
		x.Close()
	}
}

// Close waits for the rest of an upload if the whole answer was a success.
func (x *exchange) Close() error {
	if x.ended.Swap(true) {
		return nil
	}
	c, clean := x.conn, x.complete.Load()
	if x.uploaded != nil {
		clean = clean && x.succeeded
		if clean {
			clean = <-x.uploaded == nil
		}
	}
	if x.unwatch() && clean && x.reusable && c.reader.Buffered() == 0 {
		c.transport.keep(c)
		return nil
	}
	c.close()
	return nil
}
