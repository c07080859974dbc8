package h2

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"os"
	"time"

	"golang.org/x/net/http2"
)

// stream is one request and its response. The connection's mu guards all but the first group of fields.
type stream struct {
	conn               *conn
	id                 uint32
	request            *http.Request
	ownStatus          int // the status of a request that no handler sees
	cancel             context.CancelCauseFunc
	readable, writable chan struct{}

	err            error // why it was cut short
	sent, received bool  // the last frame in that direction
	window         int64
	taken          int64 // of the quota
	waited         time.Duration

	unread      bytes.Buffer
	length      int64 // of the body so far
	credit      credit
	readDue     time.Time
	unwanted    bool // the handler has closed the body
	wantsPrompt bool // the client awaits 100 Continue
}

// closeHalf sets sent or received.
func (s *stream) closeHalf(half *bool) {
	*half = true
	if s.sent && s.received {
		delete(s.conn.streams, s.id)
	}
}

// reset tells the client that an open stream has ended.
func (s *stream) reset(code http2.ErrCode) {
	if c := s.conn; c.streams[s.id] != nil {
		c.reply(c.framer.WriteRSTStream(s.id, code))
		s.fail(streamError(s.id, code))
	}
}

// fail ends whatever the handler waits for.
func (s *stream) fail(err error) {
	if s.err == nil {
		s.err = err
		delete(s.conn.streams, s.id)
		s.discard()
		s.cancel(nil)
		wake(s.writable)
	}
}

func (s *stream) discard() {
	s.unwanted = true
	s.consumed(s.unread.Len())
	s.unread = bytes.Buffer{}
	wake(s.readable)
}

// consumed gives the client room for as many more bytes.
func (s *stream) consumed(size int) {
	c := s.conn
	c.grant(0, &c.credit, size)
	if !s.received && !s.unwanted {
		c.grant(s.id, &s.credit, size)
	}
}

func (s *stream) takeBody(data []byte, last bool) error {
	s.length += int64(len(data))
	if s.unwanted {
		s.consumed(len(data))
	} else {
		s.unread.Write(data)
	}
	if declared := s.request.ContentLength; declared != unknown &&
		(s.length > declared || last && s.length < declared) {
		return streamError(s.id, http2.ErrCodeProtocol)
	}
	wake(s.readable)
	if last {
		s.closeHalf(&s.received)
	}
	return nil
}

// upload is a request's body.
type upload struct{ *stream }

func (s upload) Read(p []byte) (int, error) {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if s.wantsPrompt && s.err == nil {
		c.reply(s.queueHeader(http.StatusContinue, nil, false))
	}
	for {
		switch {
		case s.err != nil:
			return 0, s.err
		case s.unwanted:
			return 0, http.ErrBodyReadAfterClose
		case s.unread.Len() > 0:
			n, _ := s.unread.Read(p)
			s.consumed(n)
			return n, nil
		case s.received:
			return 0, io.EOF
		}
		due := s.readDue
		c.mu.Unlock()
		woken := await(s.readable, due)
		c.mu.Lock()
		if !woken {
			return 0, os.ErrDeadlineExceeded
		}
	}
}

func (s upload) Close() error {
	s.conn.locked(s.discard)
	return nil
}
