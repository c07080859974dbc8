//go:build !linux

package socket

import "net"

// Direct changes nothing here.
func Direct(c net.Conn) net.Conn { return c }

// WithoutWaiting reports false, and does not call reads.
func WithoutWaiting(net.Conn, func()) bool { return false }

// WriteBoth writes two runs of bytes, in one system call where the connection allows.
func WriteBoth(c net.Conn, first, second []byte) error {
	_, err := (&net.Buffers{first, second}).WriteTo(c)
	return err
}
