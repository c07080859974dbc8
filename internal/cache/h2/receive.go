package h2

import (
	"errors"

	"golang.org/x/net/http2"

	"huecache/internal/cache/observe"
)

const (
	errProtocol    = http2.ConnectionError(http2.ErrCodeProtocol)
	errFlowControl = http2.ConnectionError(http2.ErrCodeFlowControl)
)

// receive acts on the client's frames until the connection fails.
func (c *conn) receive() error {
	for first := true; ; first = false {
		frame, err := c.framer.ReadFrame()
		if _, settings := frame.(*http2.SettingsFrame); first && !settings && err == nil {
			return errProtocol
		}
		var opened *stream
		c.mu.Lock()
		if err == nil {
			opened, err = c.apply(frame)
		}
		if err != nil {
			err = c.contain(err)
		}
		c.lingerIfDone()
		c.mu.Unlock()
		if err != nil {
			return err
		}
		if opened != nil {
			c.start(opened)
		}
	}
}

// contain returns an error unless it concerns one stream only.
func (c *conn) contain(err error) error {
	var one http2.StreamError
	switch {
	case errors.Is(err, http2.ErrFrameTooLarge):
		return http2.ConnectionError(http2.ErrCodeFrameSize)
	case !errors.As(err, &one):
		return err
	case c.streams[one.StreamID] != nil:
		c.streams[one.StreamID].reset(one.Code)
	default:
		if !c.leaving {
			c.lastID = max(c.lastID, one.StreamID)
		}
		c.reply(c.framer.WriteRSTStream(one.StreamID, one.Code))
	}
	return nil
}

func streamError(id uint32, code http2.ErrCode) error {
	return http2.StreamError{StreamID: id, Code: code}
}

// apply returns the stream that a frame opens, if any. The caller holds mu.
func (c *conn) apply(frame http2.Frame) (*stream, error) {
	id := frame.Header().StreamID
	s := c.streams[id]
	// After a GOAWAY, the client may have opened streams that are ignored.
	unopened := id != 0 && (id%2 == 0 || id > c.lastID && !c.leaving)
	switch f := frame.(type) {
	case *http2.MetaHeadersFrame:
		return c.takeHeaders(f, s)
	case *http2.DataFrame:
		if unopened {
			return nil, errProtocol
		}
		return nil, c.takeData(f, s)
	case *http2.WindowUpdateFrame:
		if unopened {
			return nil, errProtocol
		}
		return nil, c.widen(f, s)
	case *http2.RSTStreamFrame:
		if unopened {
			return nil, errProtocol
		} else if s != nil {
			s.fail(streamError(id, f.ErrCode))
		}
	case *http2.SettingsFrame:
		return nil, c.takeSettings(f)
	case *http2.PingFrame:
		if !f.IsAck() {
			c.reply(c.framer.WritePing(true, f.Data))
		}
	case *http2.PriorityFrame:
		if f.StreamDep == id {
			return nil, errProtocol
		}
	case *http2.GoAwayFrame:
		c.leave(http2.ErrCodeNo)
	case *http2.PushPromiseFrame:
		return nil, errProtocol
	}
	return nil, nil
}

func (c *conn) takeHeaders(f *http2.MetaHeadersFrame, s *stream) (*stream, error) {
	trailers := len(f.PseudoFields()) == 0 && f.StreamEnded()
	switch id := f.StreamID; {
	case s != nil && !s.received && trailers:
		return nil, s.takeBody(nil, true)
	case s != nil && !s.received:
		return nil, streamError(id, http2.ErrCodeProtocol)
	case s != nil, id <= c.lastID && trailers:
		return nil, streamError(id, http2.ErrCodeStreamClosed)
	case id%2 == 0, id <= c.lastID:
		return nil, errProtocol
	case c.leaving:
		return nil, nil
	case len(c.streams) >= maxStreams:
		c.noteLimit(observe.Streams)
		return nil, streamError(id, http2.ErrCodeRefusedStream)
	}
	s = c.newStream(f)
	if s == nil {
		return nil, streamError(f.StreamID, http2.ErrCodeProtocol)
	}
	c.streams[s.id], c.lastID, c.running = s, s.id, c.running+1
	return s, nil
}

func (c *conn) takeData(f *http2.DataFrame, s *stream) error {
	size := int(f.Length)
	c.credit.left -= size
	if c.credit.left < 0 {
		return errFlowControl
	}
	if s == nil || s.received {
		c.grant(0, &c.credit, size)
		return streamError(f.StreamID, http2.ErrCodeStreamClosed)
	}
	s.credit.left -= size
	if s.credit.left < 0 {
		return errFlowControl
	}
	s.consumed(size - len(f.Data())) // the padding
	return s.takeBody(f.Data(), f.StreamEnded())
}

func (c *conn) widen(f *http2.WindowUpdateFrame, s *stream) error {
	if s != nil {
		s.window += int64(f.Increment)
		if s.window > largeWindow {
			return streamError(s.id, http2.ErrCodeFlowControl)
		}
		wake(s.writable)
	} else if f.StreamID == 0 {
		wasShut := c.window <= 0
		c.window += int64(f.Increment)
		if c.window > largeWindow {
			return errFlowControl
		} else if wasShut {
			for _, s := range c.streams {
				wake(s.writable)
			}
		}
	}
	return nil
}

func (c *conn) takeSettings(f *http2.SettingsFrame) error {
	if f.IsAck() {
		return nil
	}
	before := c.streamWindow
	err := f.ForeachSetting(func(s http2.Setting) error {
		switch s.ID {
		case http2.SettingInitialWindowSize:
			c.streamWindow = int64(s.Val)
		case http2.SettingHeaderTableSize:
			c.encoder.SetMaxDynamicTableSize(s.Val)
		}
		return s.Valid()
	})
	if err != nil {
		return err
	}
	for _, s := range c.streams {
		s.window += c.streamWindow - before
		if s.window > largeWindow {
			return errFlowControl
		}
		wake(s.writable)
	}
	c.reply(c.framer.WriteSettingsAck())
	return nil
}

// credit is the window of an upload, or of all on a connection.
type credit struct{ left, owed int }

// grant lets the client send more, once that is worth a frame.
func (c *conn) grant(id uint32, to *credit, size int) {
	to.owed += size
	if to.owed >= frameSize {
		c.reply(c.framer.WriteWindowUpdate(id, uint32(to.owed)))
		to.left, to.owed = to.left+to.owed, 0
	}
}
