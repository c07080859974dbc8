//go:build !linux

package socket

import "net"

// Direct changes nothing here.
func Direct(c net.Conn) net.Conn { return c }
