package fetch

import (
	"context"
	"errors"
	"io"
	"time"

	"huecache/internal/cache/buffers"
	"huecache/internal/cache/object"
	"huecache/internal/cache/semantics"
	"huecache/internal/layout"
)

// This is a fill as its readers see it.

// send writes some bytes from the start of a span, and calls idle before it waits for them.
func (f *fill) send(ctx context.Context, w io.Writer, s semantics.Span, idle func()) (int64, error) {
	f.mu.Lock()
	data, err := f.await(ctx, s.From, idle)
	data = data[:min(int64(len(data)), s.Len())]
	if err == nil && !f.lent() && cap(f.buffer) > smallChunk { // a slow client must not hold the chunk
		buffer := buffers.Take(int64(len(data)))
		defer buffer.Release()
		copied := copy(buffer.Bytes, data)
		data = buffer.Bytes[:copied]
	}
	held := f.held
	f.mu.Unlock()
	if errors.Is(err, errNotInFill) && held != nil && s.From < held.Size {
		return held.Copy(w, s.From, min(s.To, held.Size))
	}
	if err != nil {
		return 0, err
	}
	n, err := w.Write(data)
	return int64(n), err
}

// await returns the bytes from an offset on. The caller holds mu.
func (f *fill) await(ctx context.Context, offset int64, idle func()) ([]byte, error) {
	counted := int64(-1) // the chunk that this reader is counted as having drained
	for {
		if offset >= f.end || f.seekable && offset >= f.base+readAhead {
			return nil, errNotInFill
		}
		if offset > f.wanted {
			f.wanted = offset
			f.wake()
		}
		switch at := offset - f.base; {
		case f.displaced:
			return nil, errDisplaced
		case at < 0:
			return nil, errNotInFill
		case at < int64(len(f.buffer)):
			return f.buffer[at:], nil
		case errors.Is(f.err, errUnwanted):
			return nil, errNotInFill
		case f.err != nil:
			return nil, f.err
		case at >= layout.ChunkSize && counted != f.base:
			counted = f.base
			f.drained++
			f.wake()
		}
		changed := f.nextChange()
		f.mu.Unlock()
		idle()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		f.mu.Lock()
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
}

// reaches reports whether the fill has the byte at an offset or soon will, or knows that the body ends before it.
func (f *fill) reaches(offset int64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	endsBefore := f.object.Size == object.UnknownSize && errors.Is(f.err, io.EOF) && offset >= f.base
	if f.held != nil || endsBefore {
		return true
	}
	pending := f.err == nil && !f.displaced && offset < f.end && (!f.seekable || offset < f.base+readAhead)
	return offset >= f.base && (pending || offset < f.base+int64(len(f.buffer)))
}

// independent reports whether the fill cannot be waiting for a peer that asks this node for an offset. One that
// another peer feeds may be, by way of that peer's fills, until it has a byte of that offset's chunk.
func (f *fill) independent(offset int64) bool {
	if f.upward || closed(f.opened) && !f.fedByPeer {
		return true
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return layout.ChunkStart(offset) < f.base+int64(len(f.buffer))
}

// storedInline returns the stored object once there is one, if it has its body inline.
func (f *fill) storedInline() *object.Object {
	if f == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.inline
}

func (f *fill) hasReaders() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.readers > 0
}

func (f *fill) attach() *fill {
	if f != nil {
		f.update(func() { f.readers++ })
	}
	return f
}

func (f *fill) detach() {
	if f != nil {
		f.update(func() { f.readers, f.left = f.readers-1, time.Now() })
	}
}
