package rig

import (
	"context"
	"net"
)

// Crashing makes a server stop as a killed process does: when ctx ends, its
// connections are reset at once.
func Crashing(ctx context.Context, l net.Listener) net.Listener { return crashingListener{l, ctx} }

type crashingListener struct {
	net.Listener
	ctx context.Context
}

func (l crashingListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return c, err
	}
	return crashingConn{tcp, context.AfterFunc(l.ctx, func() {
		_ = tcp.SetLinger(0)
		tcp.Close()
	})}, nil
}

type crashingConn struct {
	*net.TCPConn
	forget func() bool
}

func (c crashingConn) Close() error {
	c.forget()
	return c.TCPConn.Close()
}
