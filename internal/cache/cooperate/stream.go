package cooperate

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"huecache/internal/directory"
)

// maxQueued bounds what waits for a peer that does not read. The connection then
// ends, and the next one starts afresh.
const maxQueued = 4 << 20

// stream carries messages over a connection, each after its length in four bytes.
// A length of 0 is a probe, or the reply to one.
type stream struct {
	ctx    context.Context
	close  context.CancelFunc
	reader *bufio.Reader
	ready  chan struct{}

	mu     sync.Mutex
	queued []byte
}

// newStream owns the connection, and adds the bytes that it writes to sent.
func newStream(ctx context.Context, r io.Reader, conn io.WriteCloser, sent *atomic.Int64) *stream {
	s := &stream{reader: bufio.NewReader(r), ready: make(chan struct{}, 1)}
	s.ctx, s.close = context.WithCancel(ctx)
	context.AfterFunc(s.ctx, func() { conn.Close() })
	go s.write(conn, sent)
	return s
}

// send never blocks. Messages that are sent close together share a packet.
func (s *stream) send(m *directory.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queued) > maxQueued {
		s.close()
		return
	}
	start := len(s.queued)
	s.queued = append(s.queued, 0, 0, 0, 0)
	if m != nil {
		s.queued = m.Append(s.queued)
		binary.BigEndian.PutUint32(s.queued[start:], uint32(len(s.queued)-start-4))
	}
	select {
	case s.ready <- struct{}{}:
	default:
	}
}

func (s *stream) write(w io.Writer, sent *atomic.Int64) {
	defer s.close()
	for batch := []byte(nil); ; {
		select {
		case <-s.ctx.Done():
			return
		case <-s.ready:
		}
		runtime.Gosched() // the requests that are ready to run add theirs
		s.mu.Lock()
		batch, s.queued = s.queued, batch[:0]
		s.mu.Unlock()
		n, err := w.Write(batch)
		sent.Add(int64(n))
		if err != nil {
			return
		}
	}
}

// receive hands on each message, or nil for a probe, until the stream fails. It then closes it.
func (s *stream) receive(handle func(*directory.Message) error) error {
	defer s.close()
	for frame := make([]byte, 4); ; {
		if _, err := io.ReadFull(s.reader, frame[:4]); err != nil {
			return err
		}
		var m *directory.Message
		if length := int(binary.BigEndian.Uint32(frame[:4])); uint(length) > directory.MaxEncoded {
			return errors.New("a directory message is too long")
		} else if length > 0 {
			frame = slices.Grow(frame[:0], length)[:length]
			if _, err := io.ReadFull(s.reader, frame); err != nil {
				return err
			}
			decoded, err := directory.Decode(frame)
			m = &decoded
			if err != nil {
				return err
			}
		}
		if err := handle(m); err != nil {
			return err
		}
	}
}
