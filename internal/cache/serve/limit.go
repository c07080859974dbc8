package serve

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"

	"huecache/internal/cache/socket"
)

// limitedListener leaves connections in the kernel's backlog while too many are
// open. Unlike netutil's, its connections give access to the socket, for writev
// and for a half close.
type limitedListener struct {
	net.Listener
	// full, if set, is called whenever all slots are taken.
	full   func()
	slots  chan struct{}
	closed chan struct{}
	once   sync.Once
}

type limitedConn struct {
	net.Conn
	slots chan struct{}
	once  sync.Once
	// broken is called when the connection fails or is closed. The first call's cause counts.
	broken context.CancelCauseFunc
	// peeked has been read from the socket, and by nobody else.
	peeked []byte
}

func limit(l net.Listener, connections int) *limitedListener {
	return &limitedListener{Listener: l, slots: make(chan struct{}, connections), closed: make(chan struct{})}
}

func (l *limitedListener) Accept() (net.Conn, error) {
	if l.full != nil && len(l.slots) == cap(l.slots) {
		l.full()
	}
	select {
	case l.slots <- struct{}{}:
	case <-l.closed:
		return nil, net.ErrClosed
	}
	c, err := l.Listener.Accept()
	if err != nil {
		<-l.slots
		return nil, err
	}
	return &limitedConn{Conn: socket.Direct(c), slots: l.slots, broken: func(error) {}}, nil
}

func (l *limitedListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return l.Listener.Close()
}

func (c *limitedConn) Close() error {
	defer c.once.Do(func() { <-c.slots })
	c.broken(nil)
	return c.Conn.Close()
}

func (c *limitedConn) Read(p []byte) (int, error) {
	if len(c.peeked) > 0 {
		n := copy(p, c.peeked)
		c.peeked = c.peeked[n:]
		return n, nil
	}
	n, err := c.Conn.Read(p)
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, os.ErrDeadlineExceeded) {
		c.broken(nil)
	}
	return n, err
}

func (c *limitedConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err != nil {
		c.writeFailed(err)
	}
	return n, err
}

func (c *limitedConn) writeFailed(err error) {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.broken(errSlowClient)
	} else {
		c.broken(nil)
	}
}

// reset ends the connection in a way that no client can take for the end of a body.
func (c *limitedConn) reset() {
	if tcp, ok := c.Conn.(interface{ SetLinger(int) error }); ok {
		_ = tcp.SetLinger(0) // it may be closed already
	}
	c.Close()
}

func (c *limitedConn) CloseWrite() error {
	if tcp, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return tcp.CloseWrite()
	}
	return nil
}
