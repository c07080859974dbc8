package socket

import (
	"io"
	"net"
	"os"
	"sync"
	"syscall"
)

// Direct returns a connection that reads and writes without telling Go's scheduler. These calls
// never block, yet a large one lasts long enough for the scheduler to wake another thread.
func Direct(c net.Conn) net.Conn {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return c
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return c
	}
	d := &direct{TCPConn: tcp, raw: raw}
	d.reading.try, d.writing.try = d.reading.read, d.writing.write
	return d
}

type direct struct {
	*net.TCPConn
	raw              syscall.RawConn
	reading, writing call
}

// call holds the arguments and the results of try, which would otherwise be allocated each time.
type call struct {
	sync.Mutex
	try   func(fd uintptr) (done bool)
	p     []byte
	more  []byte // follows p in a write
	n     int    // of both
	errno syscall.Errno
	// noWait makes a read fail where it would wait; see WithoutWaiting.
	noWait bool
}

// WithoutWaiting calls reads, during which a read of c fails with a timeout in place of waiting for bytes.
// c may be TLS, which goes on after such a failure. Nothing else may read c meanwhile. It reports false,
// and does not call reads, unless there is a connection from Direct at the bottom of c.
func WithoutWaiting(c net.Conn, reads func()) bool {
	for {
		switch layer := c.(type) {
		case *direct:
			layer.reading.noWait = true
			reads()
			layer.reading.noWait = false
			return true
		case interface{ NetConn() net.Conn }:
			c = layer.NetConn()
		default:
			return false
		}
	}
}

// note takes the results of one system call.
func (c *call) note(n int, errno syscall.Errno) {
	c.errno = errno
	if errno == 0 {
		c.n += n
	}
}

func (c *call) read(fd uintptr) bool {
	c.note(read(fd, c.p))
	for c.errno == syscall.EINTR {
		c.note(read(fd, c.p))
	}
	return c.errno != syscall.EAGAIN || c.noWait
}

func (c *call) write(fd uintptr) bool {
	c.errno = 0
	for (c.errno == 0 || c.errno == syscall.EINTR) && c.n < len(c.p)+len(c.more) {
		switch {
		case c.n >= len(c.p):
			c.note(write(fd, c.more[c.n-len(c.p):]))
		case len(c.more) == 0:
			c.note(write(fd, c.p[c.n:]))
		default:
			c.note(writev(fd, c.p[c.n:], c.more))
		}
	}
	return c.errno != syscall.EAGAIN
}

func (d *direct) do(c *call, op string, wait func(func(uintptr) bool) error, p, more []byte) (int, error) {
	if len(p)+len(more) == 0 {
		return 0, nil
	}
	c.Lock()
	defer c.Unlock()
	c.p, c.more, c.n = p, more, 0
	err := wait(c.try)
	c.p, c.more = nil, nil
	if err == nil && c.errno == syscall.EAGAIN {
		return c.n, os.ErrDeadlineExceeded
	}
	if err == nil && c.errno != 0 {
		cause := os.NewSyscallError(op, c.errno)
		err = &net.OpError{Net: "tcp", Source: d.LocalAddr(), Addr: d.RemoteAddr(), Err: cause}
	}
	if failed, ok := err.(*net.OpError); ok { //nolint:errorlint // it is this very error that is renamed
		failed.Op = op // net/http looks for "read"
	}
	return c.n, err
}

func (d *direct) Read(p []byte) (int, error) {
	n, err := d.do(&d.reading, "read", d.raw.Read, p, nil)
	if n == 0 && err == nil && len(p) > 0 {
		return 0, io.EOF
	}
	return n, err
}

func (d *direct) Write(p []byte) (int, error) { return d.do(&d.writing, "write", d.raw.Write, p, nil) }

// WriteBoth writes two runs of bytes, in one system call where the connection allows.
func WriteBoth(c net.Conn, first, second []byte) (err error) {
	if d, ok := c.(*direct); ok {
		_, err = d.do(&d.writing, "write", d.raw.Write, first, second)
	} else {
		_, err = (&net.Buffers{first, second}).WriteTo(c)
	}
	return err
}
