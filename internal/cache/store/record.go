package store

import (
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/zeebo/xxh3"

	"huecache/internal/layout"
)

// A record fills whole disk blocks. It starts with its body, so that the body
// starts a page, and ends with its trailer. Numbers are in little endian.
//
//	body | zeros | meta | a checksum of each segment of the body, 8 bytes |
//	ID, 16 | body length, 4 | meta length, 4 | version, 4 | checksum of the trailer, 8
//
// A file of format 1 is the same without the zeros.
const (
	formatVersion = 2
	footerSize    = layout.FooterSize
	// segmentSize is the unit of checking, and the largest body kept in memory.
	segmentSize = layout.SegmentSize
	diskBlock   = layout.DiskBlock
	maxRecord   = groupBlocks * diskBlock
)

// ErrGone says that a record was evicted or found damaged while it was read.
var ErrGone = errors.New("the stored bytes are gone")

var (
	errDamaged = errors.New("damaged record")
	le         = binary.LittleEndian
)

// Record is a stored body with its description. It never changes.
type Record struct {
	Meta []byte
	Size int64 // of the body
	// View is for the caller, to keep what it has decoded from Meta.
	View atomic.Value

	loader *loader
	id     ID
	sums   []byte
	body   []byte // unless it is larger than a segment
	place  entry
	stripe *stripe

	loading sync.WaitGroup
	trust   atomic.Uint64 // see trust.go
	checked atomic.Uint32 // the stripe's epoch when all of the body last passed

	// The shard's lock guards these.
	older, newer *Record
	charged      int64
	pins         int32 // readers, for whom the space on disk is held
	loaded, used bool
	passing      bool // it leaves memory with its last reader, unless it is used
}

func sumBytes(bodyBytes int64) int64 { return layout.Segments(bodyBytes) * layout.ChecksumSize }

func (r *Record) small() bool { return r.Size <= segmentSize }

func newRecord(ld *loader, id ID, meta, body []byte) *Record {
	r := &Record{Meta: meta, Size: int64(len(body)), loader: ld, id: id}
	if r.small() {
		r.body = body
	}
	r.sums = make([]byte, 0, sumBytes(r.Size))
	for ; len(body) > 0; body = body[min(segmentSize, len(body)):] {
		r.sums = le.AppendUint64(r.sums, xxh3.Hash(body[:min(segmentSize, len(body))]))
	}
	return r
}

// intact checks whole segments of the body that start at an offset.
func (r *Record) intact(data []byte, offset int64) bool {
	for i := offset / segmentSize; len(data) > 0; i++ {
		n := min(segmentSize, len(data))
		if xxh3.Hash(data[:n]) != le.Uint64(r.sums[8*i:]) {
			return false
		}
		data = data[n:]
	}
	return true
}

// appendEnd appends all that follows the body, and returns the entry's check too.
func (r *Record) appendEnd(b []byte) ([]byte, uint32) {
	trailer := int64(len(r.Meta) + len(r.sums) + footerSize)
	b = append(b, make([]byte, layout.WholeBlocks(r.Size+trailer)-r.Size-trailer)...)
	start := len(b)
	b = append(append(append(b, r.Meta...), r.sums...), r.id[:]...)
	for _, n := range [...]uint32{uint32(r.Size), uint32(len(r.Meta)), formatVersion} {
		b = le.AppendUint32(b, n)
	}
	sum := xxh3.Hash(b[start:])
	return le.AppendUint64(b, sum), uint32(sum)
}

// footer is the end of a trailer. Nothing in it is known to be right until
// takeTrailer has passed.
type footer struct {
	id         ID
	size, meta int64
	version    uint32
	sum        uint64
}

// footerOf decodes the last footerSize bytes.
func footerOf(data []byte) footer {
	f := data[len(data)-footerSize:]
	return footer{ID(f), int64(le.Uint32(f[16:])), int64(le.Uint32(f[20:])), le.Uint32(f[24:]), le.Uint64(f[28:])}
}

func (f footer) trailerSize() int64 { return f.meta + sumBytes(f.size) + footerSize }

// takeTrailer fills a record in from bytes that end with its trailer, and keeps
// none of them. It reports whether the trailer is intact.
func (r *Record) takeTrailer(f footer, data []byte) bool {
	t := data[int64(len(data))-f.trailerSize() : len(data)-8]
	if xxh3.Hash(t) != f.sum {
		return false
	}
	t = append([]byte(nil), t[:f.meta+sumBytes(f.size)]...)
	r.id, r.Size, r.Meta, r.sums = f.id, f.size, t[:f.meta:f.meta], t[f.meta:]
	return true
}
