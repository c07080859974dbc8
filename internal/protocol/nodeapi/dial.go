package nodeapi

import (
	"context"
	"net"
	"strings"

	"google.golang.org/grpc"

	"huecache/internal/protocol/pki"
)

// Window is the bytes that either end may send ahead. A fixed one spares both the ping with which
// gRPC would measure the path after each heartbeat. It allows 40 MB/s at a round trip of 100 ms.
const Window = 4 << 20

// Dialer opens a TCP connection. Nil is the system's dialer.
type Dialer = func(ctx context.Context, address string) (net.Conn, error)

// WithPort adds a port to an address that has none.
func WithPort(address, port string) string {
	if _, _, err := net.SplitHostPort(address); err == nil {
		return address
	}
	return net.JoinHostPort(strings.Trim(address, "[]"), port)
}

// Connect prepares a connection to the holder of a role. Nothing is sent until
// the first call.
func Connect(address string, role pki.Role, security pki.Config, dial Dialer) (*grpc.ClientConn, error) {
	credentials, err := security.DialOption(address, pki.Identity{Role: role})
	if err != nil {
		return nil, err
	}
	// A host that runs a cache often has http_proxy set, which is not for us.
	options := []grpc.DialOption{
		credentials, grpc.WithNoProxy(),
		grpc.WithStaticStreamWindowSize(Window), grpc.WithStaticConnWindowSize(Window),
	}
	if dial != nil {
		options = append(options, grpc.WithContextDialer(dial))
	}
	return grpc.NewClient("passthrough:///"+address, options...)
}
