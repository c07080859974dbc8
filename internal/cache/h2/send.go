package h2

import (
	"bufio"
	"context"
	"encoding/binary"
	"io"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/http2"

	"huecache/internal/cache/observe"
)

const (
	// maxReplies ends a client that asks for acknowledgements and reads none.
	maxReplies = 4096
	// maxWrite is the most that a stream sends while others may be waiting.
	maxWrite = 128 << 10
	// quota is how much a client must take of a response while that waits for it for IdleTimeout in all.
	quota = 256 << 10
)

// records fill each record of TLS, which a frame's header would otherwise get for itself.
var records = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, 16<<10) }}

// reply has a frame sent that has just been queued. It never waits for the client, so
// reading goes on while a response is stuck. The caller holds mu.
func (c *conn) reply(err error) {
	c.replies++
	if c.replies == maxReplies+1 {
		c.noteLimit(observe.ControlFrames)
	}
	if err != nil || c.replies > maxReplies {
		c.transport.Close()
	} else if c.replies == 1 {
		go func() { _ = c.flush() }() // a failure closes the connection
	}
}

func (c *conn) flush() error {
	c.writer <- struct{}{}
	c.mu.Lock()
	return c.write(0, nil, false)
}

// write sends the queue, and then a stream's data. The caller is the writer and holds mu, and this ends both.
func (c *conn) write(id uint32, data []byte, last bool) error {
	defer func() { <-c.writer }()
	c.queue, c.spare, c.replies = c.spare, c.queue, 0
	c.mu.Unlock()
	if c.spare.Len()+len(data) == 0 && !last {
		return nil
	}
	err := c.transport.Send(func(to io.Writer) error {
		w := records.Get().(*bufio.Writer)
		defer records.Put(w)
		defer w.Reset(nil)
		w.Reset(to)
		_, _ = c.spare.WriteTo(w) // Flush reports any error
		if len(data) == 0 && last {
			writeData(w, id, nil, true)
		}
		for part := range slices.Chunk(data, frameSize) {
			data = data[len(part):]
			writeData(w, id, part, last && len(data) == 0)
		}
		return w.Flush()
	})
	c.spare.Reset()
	if err != nil {
		c.transport.Close()
	}
	return err
}

// writeData saves the framer's copy.
func writeData(w *bufio.Writer, id uint32, data []byte, last bool) {
	var flags http2.Flags
	if last {
		flags = http2.FlagDataEndStream
	}
	header := binary.BigEndian.AppendUint32(w.AvailableBuffer(), uint32(len(data))<<8|uint32(http2.FrameData))
	_, _ = w.Write(binary.BigEndian.AppendUint32(append(header, byte(flags)), id))
	_, _ = w.Write(data)
}

// send writes data as the windows allow. With last, its end is that of the response.
func (s *stream) send(data []byte, last bool) error {
	c := s.conn
	for {
		if err := s.queueFor(c.writer); err != nil {
			return err
		}
		c.mu.Lock()
		if err := s.err; err != nil {
			c.mu.Unlock()
			<-c.writer
			return err
		}
		n := min(int64(len(data)), s.room())
		s.window, c.window = s.window-n, c.window-n
		s.taken += n
		if s.taken >= quota {
			s.taken, s.waited = 0, 0
		}
		done := n == int64(len(data))
		if done && last {
			s.closeHalf(&s.sent)
		}
		err := c.write(s.id, data[:n], done && last)
		if done || err != nil {
			return err
		}
		data = data[n:]
		s.awaitRoom()
	}
}

// queueFor takes a place in a channel, unless the stream ends first.
func (s *stream) queueFor(places chan<- struct{}) error {
	select {
	case places <- struct{}{}:
		return nil
	default:
	}
	select {
	case places <- struct{}{}:
		return nil
	case <-s.request.Context().Done():
		return context.Cause(s.request.Context())
	}
}

// room is how much the stream may send now. The caller holds mu.
func (s *stream) room() int64 { return max(min(s.window, s.conn.window, maxWrite), 0) }

// awaitRoom returns 0 only if the stream has failed. It fails one whose client is too slow.
func (s *stream) awaitRoom() int64 {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	for s.err == nil {
		if room := s.room(); room > 0 {
			return room
		}
		if c.queue.Len() > 0 {
			c.reply(nil) // the client may open its window only once it has the header
		}
		c.mu.Unlock()
		start := time.Now()
		woken := await(s.writable, start.Add(c.IdleTimeout-s.waited))
		c.mu.Lock()
		s.waited += time.Since(start)
		if !woken {
			s.cancel(ErrSlowClient)
			s.reset(http2.ErrCodeCancel)
		}
	}
	return 0
}

func wake(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// await reports false at the deadline, if there is one.
func await(c chan struct{}, deadline time.Time) bool {
	var late <-chan time.Time
	if !deadline.IsZero() {
		late = time.After(time.Until(deadline))
	}
	select {
	case <-c:
		return true
	case <-late:
		return false
	}
}
