//go:build !linux

package socket

import "net"

// Direct changes nothing here.
func Direct(c net.Conn) net.Conn { return c }

// WithoutWaiting reports false, and does not call reads.
func WithoutWaiting(net.Conn, func()) bool { return false }
