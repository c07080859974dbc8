package serve

import (
	"net"
	"sync"

	"huecache/internal/cache/buffers"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/socket"
)

// loneRecord is the size of the records of TLS while buffers are scarce, when each is written alone.
// It is about what a socket with room takes at once.
const loneRecord = buffers.Small

// batchedConn lies under TLS, and gathers its records of 16 KiB into fewer and larger writes.
type batchedConn struct {
	net.Conn
	meter *observe.Meter

	mu     sync.Mutex
	buffer *buffers.Buffer
	used   int
	held   bool // until release
	err    error
}

// nextStep returns how much of a stored body to send next. While many clients are slow, it
// first waits for room in the socket, so that this one holds no buffer if it stalls.
func (c *batchedConn) nextStep(under net.Conn) (int64, error) {
	if !buffers.Scarce() {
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
		c.buffer.Release()
		c.buffer = nil
	}
	return c.err
}

func (c *batchedConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.used+len(p) > buffers.Large {
		c.flush()
	}
	if c.buffer == nil && c.held {
		c.buffer = buffers.TakeLarge()
	}
	if c.buffer == nil || len(p) > buffers.Large {
		c.write(p)
	} else {
		c.used += copy(c.buffer.Bytes[c.used:], p)
	}
	if c.err != nil {
		return 0, c.err
	}
	return len(p), nil
}

func (c *batchedConn) flush() {
	if c.used > 0 {
		c.write(c.buffer.Bytes[:c.used])
		c.used = 0
	}
}

func (c *batchedConn) write(p []byte) {
	if c.err == nil {
		_, c.err = c.Conn.Write(p)
	}
}
