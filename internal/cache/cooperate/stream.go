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

	"huecache/internal/cache/observe"
	"huecache/internal/directory"
)

// maxQueued bounds what waits for a peer that does not read. The connection then
// ends, and the next one tells the peer everything again.
const maxQueued = 4 << 20

// stream carries messages over a connection, each after its length in four bytes.
// A length of 0 is a probe, or the reply to one.
type stream struct {
	node   *Cooperator // for its counters
	ctx    context.Context
	close  context.CancelFunc
	reader *bufio.Reader
	frame  []byte // the reader's buffer
	ready  chan struct{}

	mu     sync.Mutex
	queued []byte
}

// newStream owns the connection, which it reads through r.
func (c *Cooperator) newStream(ctx context.Context, r io.Reader, conn io.WriteCloser) *stream {
	s := &stream{node: c, reader: bufio.NewReader(r), ready: make(chan struct{}, 1)}
	s.ctx, s.close = context.WithCancel(ctx)
	context.AfterFunc(s.ctx, func() { conn.Close() })
	go s.write(conn)
	return s
}

// send never blocks. Messages that are sent close together share a packet.
func (s *stream) send(m *directory.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return
	}
	if len(s.queued) > maxQueued {
		s.node.Meter.Reached(observe.LinkQueue)
		s.close()
		return
	}
	start := len(s.queued)
	s.queued = append(s.queued, 0, 0, 0, 0)
	if m != nil {
		s.queued = m.Append(s.queued)
		binary.BigEndian.PutUint32(s.queued[start:], uint32(len(s.queued)-start-4))
		// Probes are not counted, so that an idle node's counters stand still and need no report.
		s.node.counts.sentBytes.Add(int64(len(s.queued) - start))
	}
	select {
	case s.ready <- struct{}{}:
	default:
	}
}

func (s *stream) write(w io.Writer) {
	defer s.close()
	var batch []byte
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-s.ready:
		}
		runtime.Gosched() // the requests that are ready to run add theirs
		s.mu.Lock()
		batch, s.queued = s.queued, batch[:0]
		s.mu.Unlock()
		if _, err := w.Write(batch); err != nil {
			return
		}
	}
}

// receive hands on each message, or nil for a probe, until the stream fails. It then closes it.
func (s *stream) receive(handle func(*directory.Message) error) error {
	defer s.close()
	for {
		m, err := s.read()
		if err != nil {
			return err
		}
		if err := handle(m); err != nil {
			return err
		}
	}
}

// read returns the next message, or nil for a probe.
func (s *stream) read() (*directory.Message, error) {
	header, err := s.readFrame(4)
	if err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint32(header)
	if length == 0 {
		return nil, nil
	}
	if length > directory.MaxEncoded {
		s.node.Meter.Reached(observe.LinkMessage)
		return nil, errors.New("a directory message is too long")
	}
	body, err := s.readFrame(int(length))
	if err != nil {
		return nil, err
	}
	m, err := directory.Decode(body)
	return &m, err
}

// readFrame returns the next bytes, which last until its next call.
func (s *stream) readFrame(length int) ([]byte, error) {
	s.frame = slices.Grow(s.frame[:0], length)[:length]
	_, err := io.ReadFull(s.reader, s.frame)
	return s.frame, err
}
