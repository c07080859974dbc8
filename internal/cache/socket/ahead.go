package socket

import (
	"net"
	"sync"

	"huecache/internal/cache/buffers"
)

// ReadAhead is for a connection under TLS, which asks for one record at a time. After a read that has
// filled its buffer, it takes all that has come in one call. An idle connection holds no memory.
func ReadAhead(c net.Conn) net.Conn { return &ahead{Conn: Direct(c)} }

type ahead struct {
	net.Conn

	mu     sync.Mutex
	more   bool // the last read has probably left some bytes
	buffer *buffers.Buffer
	unread []byte
}

// NetConn returns the connection below, as that of a tls.Conn does.
func (c *ahead) NetConn() net.Conn { return c.Conn }

func (c *ahead) Read(p []byte) (n int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.buffer == nil && c.more {
		c.buffer = buffers.TakeLarge()
	}
	if c.buffer == nil {
		n, err = c.Conn.Read(p)
		c.more = n == len(p)
		return n, err
	}
	if len(c.unread) == 0 {
		n, err = c.Conn.Read(c.buffer.Bytes)
		c.unread = c.buffer.Bytes[:n]
		c.more = n == buffers.Large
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
		c.buffer.Release()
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
