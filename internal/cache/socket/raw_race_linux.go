//go:build race

package socket

import (
	"errors"
	"syscall"
)

// The race detector learns only from package syscall's own calls that a read follows a write.

func read(fd uintptr, p []byte) (int, syscall.Errno) { return withErrno(syscall.Read(int(fd), p)) }

func write(fd uintptr, p []byte) (int, syscall.Errno) { return withErrno(syscall.Write(int(fd), p)) }

// writev writes only the first run. Its caller goes on with the rest.
func writev(fd uintptr, first, _ []byte) (int, syscall.Errno) { return write(fd, first) }

func withErrno(n int, err error) (int, syscall.Errno) {
	errno, _ := errors.AsType[syscall.Errno](err)
	return n, errno
}
