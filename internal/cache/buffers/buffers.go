// Package buffers lends the memory through which bodies pass on their way between sockets and the store.
// This file is all of it.
//
// Large buffers save system calls, but a client that stops reading keeps its buffer. So the pool counts
// what it has lent, and lends smaller buffers while many are out: 10,000 stalled clients hold about 150 MiB.
package buffers

import (
	"sync"
	"sync/atomic"
)

// The sizes of buffers.
const (
	Small  = 8 << 10
	Medium = 32 << 10
	Large  = 132 << 10 // eight full records of TLS, with their overhead
)

// maxLent bounds the large buffers that are out, and the medium ones. Small ones have no bound.
const maxLent = 512

// class holds the spare buffers of one size.
type class struct {
	size  int
	lent  atomic.Int32
	spare sync.Pool
}

var (
	small, medium, large = &class{size: Small}, &class{size: Medium}, &class{size: Large}

	shortages atomic.Int64
)

// Buffer belongs to whoever took it, until Release.
type Buffer struct {
	Bytes []byte
	class *class
}

// Take lends the smallest buffer that holds size bytes, or else a large one. While buffers of
// that size are scarce, it lends a smaller one.
func Take(size int64) *Buffer {
	if size > Medium {
		if b := TakeLarge(); b != nil {
			return b
		}
	}
	if size > Small {
		if b := medium.takeCounted(); b != nil {
			return b
		}
	}
	return small.take()
}

// TakeLarge lends a large buffer, or returns nil while those are scarce.
func TakeLarge() *Buffer { return large.takeCounted() }

// Scarce reports whether all the large buffers are out.
func Scarce() bool { return LargeLent() >= maxLent }

// LargeLent returns how many large buffers are out.
func LargeLent() int { return int(large.lent.Load()) }

// Shortages returns how often this process has been refused a buffer of the size that it wanted.
func Shortages() int64 { return shortages.Load() }

func (c *class) takeCounted() *Buffer {
	if c.lent.Add(1) > maxLent {
		c.lent.Add(-1)
		shortages.Add(1)
		return nil
	}
	return c.take()
}

func (c *class) take() *Buffer {
	if b, ok := c.spare.Get().(*Buffer); ok {
		return b
	}
	return &Buffer{Bytes: make([]byte, c.size), class: c}
}

// Release gives the buffer back.
func (b *Buffer) Release() {
	c := b.class
	c.spare.Put(b)
	if c != small {
		c.lent.Add(-1)
	}
}
