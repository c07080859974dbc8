package fetch

import (
	"time"

	"huecache/internal/cache/buffers"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/layout"
)

// A fill has memory for one chunk, and only until the store has that chunk. A chunk that is not
// stored stays for its readers, so three rules keep slow ones from taking the memory of new fills.

const (
	// minBuffers is the least memory that fills may hold together.
	minBuffers = 64 << 20

	// Below lendUpTo of that memory, a client is sent a chunk without a copy, and holds it meanwhile.
	lendUpTo = 0.25
	// Above displaceAbove, a chunk that has waited for a slow reader is dropped, and that reader fetches for itself.
	displaceAbove = 0.5
	// Above unstoredUpTo, only fills that will be stored get memory.
	unstoredUpTo = 0.75
)

// memoryInUse returns the share of their memory that fills hold.
func (x *Fetcher) memoryInUse() float64 {
	return float64(x.Buffered.Load()) / float64(max(x.Memory, minBuffers))
}

// charge takes the memory for the next chunk, and reports whether there was any.
func (f *fill) charge() bool {
	x := f.fetcher
	f.charged = min(layout.ChunkSize, f.end-f.base)
	x.Buffered.Add(f.charged)
	if used := x.memoryInUse(); used > 1 || used > unstoredUpTo && !f.keep {
		x.Meter.Reached(observe.FillMemory)
		f.refund()
		return false
	}
	return true
}

// refund gives the chunk's memory back. The caller holds mu.
func (f *fill) refund() {
	f.fetcher.Buffered.Add(-f.charged)
	if f.object.Size != object.UnknownSize {
		recycleChunk(f.buffer)
	}
	f.base, f.buffer, f.charged, f.drained = f.base+int64(len(f.buffer)), nil, 0, 0
}

// mayLend reports whether a new fill's readers may write straight from its buffer. The readers of a stored body
// go on in the store, unless it is so small that a slow one would hold as much in the buffer of its copy.
func (x *Fetcher) mayLend(o *object.Object, keep bool) bool {
	return x.memoryInUse() < lendUpTo && (!keep || o.Size <= buffers.Large)
}

// lent reports whether readers write straight from the buffer, which must then stay until they have left.
func (f *fill) lent() bool { return f.lends && f.end-f.base <= layout.ChunkSize }

// displaceLater drops the whole, unstored chunk in the buffer if it is still there when
// memory is short. Only a validator lets its readers go on elsewhere. The caller holds mu.
func (f *fill) displaceLater() {
	if !f.seekable || f.lent() {
		return
	}
	base := f.base
	time.AfterFunc(slowReaderWait, func() {
		f.update(func() {
			switch {
			case f.base != base || f.buffer == nil:
			case f.fetcher.memoryInUse() > displaceAbove:
				f.fetcher.Meter.Reached(observe.SlowReaders)
				f.displaced = true
				f.refund()
			default:
				f.displaceLater()
			}
		})
	})
}
