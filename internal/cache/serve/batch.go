package serve

import (
	"net"
	"sync"
	"sync/atomic"

	"huecache/internal/cache/observe"
	"huecache/internal/cache/socket"
)

const (
	batchSize = 132 << 10 // eight full records of TLS
	// maxBatches bounds the memory of clients that stall. Beyond it, each record is written alone.
	maxBatches = 256
	// loneRecord is the size of those, and about what a socket with room takes at once.
	loneRecord = 8 << 10
)

var (
	batches     = sync.Pool{New: func() any { return new([batchSize]byte) }}
	batchesLent atomic.Int32
)

// batchedConn lies under TLS, and gathers its records of 16 KiB into fewer and larger writes.
type batchedConn struct {
	net.Conn
	meter *observe.Meter

	mu     sync.Mutex
	buffer *[batchSize]byte
	used   int
	held   bool // until release
	err    error
}

// nextStep returns how much of a stored body to send next. While many clients are slow, it
// first waits for room in the socket, so that this one holds no buffer if it stalls.
func (c *batchedConn) nextStep(under net.Conn) (int64, error) {
	if batchesLent.Load() < maxBatches {
		return writeSlice, nil
	}
	c.meter.Reached(observe.TLSBuffers)
	return loneRecord, socket.AwaitRoom(under)
}

// hold gathers the writes until release. Both do nothing to a nil connection.
func (c *batchedConn) hold() {
	if c != nil {
		c.mu.Lock()
		c.held = true
		c.mu.Unlock()
	}
}

func (c *batchedConn) release() error {
	if c == nil {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held = false
	c.flush()
	if c.buffer != nil {
		batches.Put(c.buffer)
		batchesLent.Add(-1)
		c.buffer = nil
	}
	return c.err
}

func (c *batchedConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.used+len(p) > batchSize {
		c.flush()
	}
	if c.buffer == nil && c.held && batchesLent.Load() < maxBatches {
		batchesLent.Add(1)
		c.buffer = batches.Get().(*[batchSize]byte)
	}
	if c.buffer == nil || len(p) > batchSize {
		c.write(p)
	} else {
		c.used += copy(c.buffer[c.used:], p)
	}
	if c.err != nil {
		return 0, c.err
	}
	return len(p), nil
}

func (c *batchedConn) flush() {
	if c.used > 0 {
		c.write(c.buffer[:c.used])
		c.used = 0
	}
}

func (c *batchedConn) write(p []byte) {
	if c.err == nil {
		_, c.err = c.Conn.Write(p)
	}
}
