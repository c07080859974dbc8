// Package socket sets the options of a cache node's sockets, and moves bytes through them with
// few system calls. Read socket.go first, and then direct_linux.go.
package socket

import (
	"context"
	"net"
	"syscall"
)

// Listen opens a TCP listener. A transparent one accepts flows for other addresses,
// which takes CAP_NET_ADMIN. With fastOpen it accepts a request in a SYN.
func Listen(ctx context.Context, addr string, transparent, fastOpen bool) (net.Listener, error) {
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		return prepareListener(c, transparent, fastOpen)
	}}
	config.SetMultipathTCP(false) // it lacks those options
	return config.Listen(ctx, "tcp", addr)
}
