//go:build !linux

package socket

import (
	"errors"
	"net"
)

// Pipe carries bytes from one socket to another inside the kernel. Only Linux has one.
type Pipe struct{}

// Splices reports false.
func Splices(net.Conn) bool { return false }

// TakePipe returns nil.
func TakePipe() *Pipe { return nil }

// Release does nothing.
func (*Pipe) Release() {}

// Put takes nothing.
func (*Pipe) Put([]byte) int { return 0 }

// Fill moves nothing.
func (*Pipe) Fill(net.Conn, int64) int { return 0 }

// Drain fails.
func (*Pipe) Drain(net.Conn) (int, error) { return 0, errors.ErrUnsupported }
