package socket

import (
	"io"
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	// pipeSize is the most that a pipe holds.
	pipeSize = 256 << 10
	// maxPipes bounds the pipes that are out. Together they take half of the
	// memory that Linux by default lets an unprivileged user have in pipes.
	maxPipes = 128
)

var (
	sparePipes sync.Pool
	pipesLent  atomic.Int32
)

// Pipe carries bytes from one socket to another inside the kernel, by splice(2). Package net splices
// too, but does not say which of the two sockets has failed, and a relay must know.
type Pipe struct {
	ends    [2]int // for reading, and for writing
	held    int
	cleanup runtime.Cleanup
}

// Splices reports whether a pipe can read and write a connection.
func Splices(c net.Conn) bool {
	_, ok := c.(*direct)
	return ok
}

// TakePipe lends an empty pipe until Release. It returns nil if none can be had.
func TakePipe() *Pipe {
	if pipesLent.Add(1) > maxPipes {
		pipesLent.Add(-1)
		return nil
	}
	if p, ok := sparePipes.Get().(*Pipe); ok {
		return p
	}
	p := newPipe()
	if p == nil {
		pipesLent.Add(-1)
	}
	return p
}

func newPipe() *Pipe {
	p := new(Pipe)
	if err := unix.Pipe2(p.ends[:], unix.O_CLOEXEC|unix.O_NONBLOCK); err != nil {
		return nil
	}
	if _, err := unix.FcntlInt(uintptr(p.ends[1]), unix.F_SETPIPE_SZ, pipeSize); err != nil {
		closeEnds(p.ends)
		return nil
	}
	p.cleanup = runtime.AddCleanup(p, closeEnds, p.ends)
	return p
}

func closeEnds(ends [2]int) {
	unix.Close(ends[0])
	unix.Close(ends[1])
}

// Release gives the pipe back. One that still holds bytes is closed, so that they reach no other client.
func (p *Pipe) Release() {
	pipesLent.Add(-1)
	if p.held == 0 {
		sparePipes.Put(p)
		return
	}
	p.cleanup.Stop()
	closeEnds(p.ends)
}

// Put copies bytes into the pipe, and returns how many it has taken.
func (p *Pipe) Put(b []byte) int {
	if len(b) == 0 {
		return 0
	}
	n, errno := write(uintptr(p.ends[1]), b)
	if errno != 0 {
		return 0
	}
	p.held += n
	return n
}

// Fill moves up to limit bytes that have already arrived on a connection into the pipe, and returns how
// many. It does not wait, and reports no error: the next read of a broken connection fails too.
func (p *Pipe) Fill(from net.Conn, limit int64) (moved int) {
	_ = from.(*direct).raw.Read(func(fd uintptr) bool {
		moved, _ = splice(int(fd), p.ends[1], int(min(limit, pipeSize)))
		return true
	})
	p.held += moved
	return moved
}

// Drain sends all that the pipe holds to a connection, within that connection's write deadline.
// It returns how many bytes it could not send.
func (p *Pipe) Drain(to net.Conn) (unsent int, err error) {
	var failure error
	err = to.(*direct).raw.Write(func(fd uintptr) (done bool) {
		for p.held > 0 && failure == nil {
			n, errno := splice(p.ends[0], int(fd), p.held)
			p.held -= n
			switch {
			case errno == unix.EAGAIN:
				return false
			case errno == unix.EINTR:
			case errno != 0:
				failure = os.NewSyscallError("splice", errno)
			case n == 0:
				failure = io.ErrShortWrite
			}
		}
		return true
	})
	if err == nil {
		err = failure
	}
	return p.held, err
}

// splice never blocks, and so does not tell Go's scheduler; see Direct.
func splice(from, to, limit int) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(unix.SYS_SPLICE, uintptr(from), 0, uintptr(to), 0, uintptr(limit),
		unix.SPLICE_F_NONBLOCK)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
