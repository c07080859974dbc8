package socket

import (
	"cmp"
	"fmt"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// fastOpenQueue bounds the requests that came in a SYN and await the handshake.
	fastOpenQueue = 1024
	// unsentBytes is how far writes may run ahead of the network. A slow client
	// then holds little of the kernel's memory, and a fast one is sent bytes that
	// are still in the processor's cache.
	unsentBytes = 32 << 10
)

func setOption(c syscall.RawConn, level, option, value int) error {
	var err error
	closed := c.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, value) })
	return cmp.Or(closed, err)
}

// fastOpen does without cookies: the kernel keeps one for each destination, and
// a content address is rarely dialled twice. A kernel that has Fast Open turned
// off falls back to the plain handshake.
func fastOpen(c syscall.RawConn, option, value int) {
	_ = setOption(c, unix.IPPROTO_TCP, unix.TCP_FASTOPEN_NO_COOKIE, 1)
	_ = setOption(c, unix.IPPROTO_TCP, option, value)
}

// DialFastOpen is a net.Dialer's Control that puts the request into the SYN, on Linux.
func DialFastOpen(_, _ string, c syscall.RawConn) error {
	fastOpen(c, unix.TCP_FASTOPEN_CONNECT, 1)
	return nil
}

// prepareListener sets the options that accepted connections inherit.
func prepareListener(c syscall.RawConn, transparent, fast bool) error {
	_ = setOption(c, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentBytes) // only a matter of speed
	if fast {
		fastOpen(c, unix.TCP_FASTOPEN, fastOpenQueue)
	}
	if !transparent {
		return nil
	}
	// The one flag serves both families.
	if err := setOption(c, unix.IPPROTO_IP, unix.IP_TRANSPARENT, 1); err != nil {
		return fmt.Errorf("a transparent socket: %w; run as root or with CAP_NET_ADMIN", err)
	}
	return nil
}

// AwaitRoom waits until a small write would not block, or the write deadline has passed.
func AwaitRoom(c net.Conn) error {
	socket, ok := c.(syscall.Conn)
	if !ok {
		return nil
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Write(func(fd uintptr) bool {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, 0)
		return n > 0 || err != nil // the write then finds out
	})
}

// Delivery returns how many bytes the other end has acknowledged, and whether more wait for that.
// It knows neither outside Linux.
func Delivery(c net.Conn) (acknowledged uint64, waiting bool) {
	socket, ok := c.(syscall.Conn)
	if !ok {
		return 0, false
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0, false
	}
	_ = raw.Control(func(fd uintptr) { // nothing waits in a closed socket
		if info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			acknowledged, waiting = info.Bytes_acked, info.Unacked > 0 || info.Notsent_bytes > 0
		}
	})
	return acknowledged, waiting
}
