package fetch

import (
	"math/bits"
	"sync"
)

// smallChunk is the largest body that the store goes on using after it has taken it.
const smallChunk = 32 << 10

// chunks holds spare buffers of 64 KiB, 128 KiB and so on up to a whole chunk.
var chunks [5]sync.Pool

func chunkClass(size int) int { return bits.Len(uint(size-1)/smallChunk) - 1 }

// newChunk returns an empty buffer with room for size bytes.
func newChunk(size int) []byte {
	if size <= smallChunk {
		return make([]byte, 0, size)
	}
	class := chunkClass(size)
	if spare, ok := chunks[class].Get().(*[]byte); ok {
		return *spare
	}
	return make([]byte, 0, 2*smallChunk<<class)
}

// recycleChunk takes back what newChunk has returned.
func recycleChunk(chunk []byte) {
	if cap(chunk) > smallChunk {
		chunks[chunkClass(cap(chunk))].Put(new(chunk[:0]))
	}
}
