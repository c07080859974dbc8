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
	n     int
	errno syscall.Errno
}

// once makes one call that is not interrupted.
func (c *call) once(transfer func(fd uintptr, p []byte) (int, syscall.Errno), fd uintptr) {
	for {
		var n int
		n, c.errno = transfer(fd, c.p[c.n:])
		if c.errno == 0 {
			c.n += n
		}
		if c.errno != syscall.EINTR {
			return
		}
	}
}

func (c *call) read(fd uintptr) bool {
	c.once(read, fd)
	return c.errno != syscall.EAGAIN
}

func (c *call) write(fd uintptr) bool {
	for c.errno = 0; c.errno == 0 && c.n < len(c.p); {
		c.once(write, fd)
	}
	return c.errno != syscall.EAGAIN
}

func (d *direct) do(c *call, op string, wait func(func(uintptr) bool) error, p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c.Lock()
	defer c.Unlock()
	c.p, c.n = p, 0
	err := wait(c.try)
	c.p = nil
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
	n, err := d.do(&d.reading, "read", d.raw.Read, p)
	if n == 0 && err == nil && len(p) > 0 {
		return 0, io.EOF
	}
	return n, err
}

func (d *direct) Write(p []byte) (int, error) { return d.do(&d.writing, "write", d.raw.Write, p) }
