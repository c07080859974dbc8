//go:build !linux

package socket

import (
	"errors"
	"net"
	"syscall"
)

// DialFastOpen is a net.Dialer's Control that puts the request into the SYN, on Linux.
func DialFastOpen(_, _ string, _ syscall.RawConn) error { return nil }

func prepareListener(_ syscall.RawConn, transparent, _ bool) error {
	if transparent {
		return errors.New("interception needs Linux")
	}
	return nil
}

// AwaitRoom waits until a small write would not block, on Linux.
func AwaitRoom(net.Conn) error { return nil }

// Delivery returns how many bytes the other end has acknowledged, and whether more wait for that, on Linux.
func Delivery(net.Conn) (acknowledged uint64, waiting bool) { return 0, false }
