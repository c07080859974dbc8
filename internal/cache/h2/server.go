// Package h2 serves HTTP/2 (RFC 9113) to an http.Handler, on the frames and HPACK of x/net.
//
// A handler writes to the connection from its own goroutine. net/http passes each frame through
// two more, which doubles the cost of a hit. It has no priorities, pushes nothing, guesses no
// Content-Type and drops a request's trailers. Read server.go first.
package h2

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"huecache/internal/cache/observe"
)

const (
	maxStreams = 128
	// maxSenders bounds the streams of one connection that hold bytes to send; see WhenWritable.
	maxSenders = 4
	// maxHandlers also counts those whose streams have ended. At it, the client is no longer read.
	maxHandlers = 2 * maxStreams
	// uploadWindow bounds what a connection's handlers have yet to read.
	uploadWindow = 1 << 20
	// linger is the silence after which a connection that has said its last is closed. Closing
	// under a client that still sends would reset it, and so lose the end of a response.
	linger = time.Second

	// These are the protocol's defaults and limits.
	frameSize, headerTable   = 16 << 10, 4096
	firstWindow, largeWindow = 1<<16 - 1, 1<<31 - 1
)

// Transport is a connection that has agreed on HTTP/2.
type Transport interface {
	io.ReadCloser
	SetReadDeadline(time.Time) error
	// Send makes some writes leave together, within a deadline. Calls do not overlap.
	Send(writes func(io.Writer) error) error
	// Finish is Close for a client that may yet have to receive what has been sent.
	Finish()
}

// ErrSlowClient is the cause with which a request's context ends when its client takes too little of the response.
var ErrSlowClient = fmt.Errorf("the client reads too slowly: %w", context.Canceled)

// Server has the settings of any number of connections.
type Server struct {
	Handler http.Handler
	// Closing ends each connection once its requests are answered.
	Closing context.Context
	// IdleTimeout is how long a connection may be idle, and how long a response waits for the client.
	IdleTimeout time.Duration
	MaxHeader   uint32
	// Recover is deferred around the handler.
	Recover func()
	// Reached, if set, is called whenever a client meets a limit.
	Reached func(observe.Limit)
}

// conn is one client. One goroutine reads it (receive.go), and any may write (send.go).
type conn struct {
	*Server
	transport Transport
	model     *http.Request

	slots    chan struct{} // one for each handler
	handlers sync.WaitGroup
	next     chan *stream // to the goroutine that has stayed after its request
	hasSpare atomic.Bool  // there is such a goroutine

	// Streams queue for these two, in this order, and leave the queue when they are reset.
	senders chan struct{} // see WhenWritable
	writer  chan struct{} // full while one goroutine writes to the transport
	spare   bytes.Buffer  // the writer's

	mu      sync.Mutex   // never held over I/O
	queue   bytes.Buffer // every frame but DATA
	framer  *http2.Framer
	fields  bytes.Buffer
	encoder *hpack.Encoder
	replies int // frames in the queue that no handler is about to send

	streams      map[uint32]*stream // the open ones
	lastID       uint32
	running      int
	idleSince    time.Time
	leaving      bool
	window       int64 // for responses
	streamWindow int64 // that of a new stream
	credit       credit
}

// Serve answers a connection until it ends, and closes it. Each request takes its
// context, RemoteAddr and TLS from the model.
func (s *Server) Serve(t Transport, model *http.Request) {
	c := &conn{
		Server: s, transport: t, model: model, slots: make(chan struct{}, maxHandlers), next: make(chan *stream),
		senders: make(chan struct{}, maxSenders), writer: make(chan struct{}, 1),
		streams: map[uint32]*stream{}, idleSince: time.Now(),
		window: firstWindow, streamWindow: firstWindow, credit: credit{left: uploadWindow},
	}
	c.framer, c.encoder = http2.NewFramer(&c.queue, t), hpack.NewEncoder(&c.fields)
	c.framer.ReadMetaHeaders, c.framer.MaxHeaderListSize = hpack.NewDecoder(headerTable, nil), s.MaxHeader
	c.framer.SetMaxReadFrameSize(frameSize)
	c.framer.SetReuseFrames()

	closeTransport := func() { t.Close() }
	defer func() { c.end(closeTransport) }()
	preface := make([]byte, len(http2.ClientPreface))
	_, err := io.ReadFull(t, preface)
	if err != nil || string(preface) != http2.ClientPreface {
		return
	}
	_ = t.SetReadDeadline(time.Time{}) // the next read reports a closed connection
	c.locked(c.greet)
	defer context.AfterFunc(s.Closing, func() { c.locked(func() { c.leave(http2.ErrCodeNo) }) })()
	defer c.watchIdle()()
	err = c.receive()
	if errors.Is(err, os.ErrDeadlineExceeded) { // see lingerIfDone
		closeTransport = t.Finish
	}
	if violation, ok := errors.AsType[http2.ConnectionError](err); ok {
		c.locked(func() { c.leave(http2.ErrCode(violation)) })
		defer time.AfterFunc(linger, func() { t.Close() }).Stop()
		_, _ = io.Copy(io.Discard, t)
	}
}

func (c *conn) locked(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

func (c *conn) greet() {
	c.reply(c.framer.WriteSettings(
		http2.Setting{ID: http2.SettingMaxConcurrentStreams, Val: maxStreams},
		http2.Setting{ID: http2.SettingInitialWindowSize, Val: uploadWindow},
		http2.Setting{ID: http2.SettingMaxHeaderListSize, Val: c.MaxHeader},
	))
	c.reply(c.framer.WriteWindowUpdate(0, uploadWindow-firstWindow))
}

// watchIdle returns the function that ends the watch.
func (c *conn) watchIdle() (stop func()) {
	var timer *time.Timer
	c.mu.Lock()
	defer c.mu.Unlock()
	timer = time.AfterFunc(c.IdleTimeout, func() {
		c.locked(func() {
			switch left := c.IdleTimeout - time.Since(c.idleSince); {
			case timer == nil:
			case c.running > 0:
				timer.Reset(c.IdleTimeout)
			case left > 0:
				timer.Reset(left)
			case c.leaving:
				c.transport.Close()
			default:
				c.leave(http2.ErrCodeNo)
				timer.Reset(linger)
			}
		})
	})
	return func() {
		c.locked(func() {
			timer.Stop()
			timer = nil
		})
	}
}

// leave takes no more requests. The caller holds mu.
func (c *conn) leave(code http2.ErrCode) {
	if !c.leaving || code != http2.ErrCodeNo {
		c.leaving = true
		c.reply(c.framer.WriteGoAway(c.lastID, code, nil))
		c.lingerIfDone()
	}
}

func (c *conn) lingerIfDone() {
	if c.leaving && c.running == 0 {
		_ = c.transport.SetReadDeadline(time.Now().Add(linger)) // the read reports a closed connection
	}
}

func (c *conn) end(closeTransport func()) {
	closeTransport()
	c.locked(func() {
		for _, s := range c.streams {
			s.fail(io.ErrClosedPipe)
		}
	})
	close(c.next)
	c.handlers.Wait()
}

// start runs a request's handler. One goroutine stays for the next request, since its stack has grown.
func (c *conn) start(s *stream) {
	if len(c.slots) == maxHandlers {
		c.noteLimit(observe.Streams)
	}
	c.slots <- struct{}{}
	select {
	case c.next <- s:
		return
	default:
	}
	c.handlers.Go(func() {
		for s != nil {
			c.answer(s)
			hadSpare := c.hasSpare.Swap(true)
			if hadSpare {
				return
			}
			s = <-c.next
			c.hasSpare.Store(false)
		}
	})
}

func (c *conn) noteLimit(limit observe.Limit) {
	if c.Reached != nil {
		c.Reached(limit)
	}
}

func (c *conn) answer(s *stream) {
	defer c.locked(func() {
		// A client that is still sending is told to stop, and one with half an answer that it is broken.
		if s.sent {
			s.reset(http2.ErrCodeNo)
		} else {
			s.reset(http2.ErrCodeInternal)
		}
		s.fail(http.ErrBodyReadAfterClose)
		c.running, c.idleSince = c.running-1, time.Now()
		c.lingerIfDone()
		<-c.slots
	})
	defer c.Recover()
	w := &response{stream: s, header: http.Header{}, left: unknown}
	if s.ownStatus != 0 {
		w.WriteHeader(s.ownStatus)
	} else {
		c.Handler.ServeHTTP(w, s.request)
	}
	w.finish()
}
