package socket

import (
	"net"
	"sync"
	"sync/atomic"
)

const (
	aheadSize = 128 << 10
	// maxAhead bounds the buffers that wait for slow readers.
	maxAhead = 256
)

var (
	aheadBuffers = sync.Pool{New: func() any { return new([aheadSize]byte) }}
	aheadLent    atomic.Int32
)

// ReadAhead is for a connection under TLS, which asks for one record at a time. After a read that has
// filled its buffer, it takes all that has come in one call. An idle connection holds no memory.
func ReadAhead(c net.Conn) net.Conn { return &ahead{Conn: Direct(c)} }

type ahead struct {
	net.Conn

	mu     sync.Mutex
	more   bool // the last read has probably left some bytes
	buffer *[aheadSize]byte
	unread []byte
}

func (c *ahead) Read(p []byte) (n int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.buffer == nil {
		if !c.more || aheadLent.Load() >= maxAhead {
			n, err = c.Conn.Read(p)
			c.more = n == len(p)
			return n, err
		}
		aheadLent.Add(1)
		c.buffer = aheadBuffers.Get().(*[aheadSize]byte)
		n, err = c.Conn.Read(c.buffer[:])
		c.unread, c.more = c.buffer[:n], n == aheadSize
	}
	n = copy(p, c.unread)
	c.unread = c.unread[n:]
	if len(c.unread) > 0 {
		return n, nil // an error comes again with the next read
	}
	c.release()
	return n, err
}

func (c *ahead) release() {
	if c.buffer != nil {
		aheadBuffers.Put(c.buffer)
		aheadLent.Add(-1)
		c.buffer, c.unread = nil, nil
	}
}

func (c *ahead) Close() error {
	err := c.Conn.Close() // which ends a read in progress
	c.mu.Lock()
	defer c.mu.Unlock()
	c.release()
	return err
}
