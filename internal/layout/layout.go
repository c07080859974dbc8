// Package layout gives the sizes in which a cache fetches and stores objects. The store
// follows them, and the planner, the simulator and the readers of logs count with them.
// All are part of the stored format. Start with Footprint.
package layout

import "math"

const (
	// ChunkSize is the unit in which large bodies are fetched and stored.
	ChunkSize = 1 << 20
	// MaxSize is the largest body that is stored. It keeps an origin's claim of a size from costing unbounded work.
	MaxSize = 1 << 40

	// SegmentSize is the part of a body that one checksum covers.
	SegmentSize = 32 << 10
	// ChecksumSize and FooterSize are what a record spends on each segment, and once at its end.
	ChecksumSize, FooterSize = 8, 36
	// DiskBlock is the unit in which file systems spend space.
	DiskBlock = 4096

	// typicalMeta is a generous size for a URL and its response's header.
	typicalMeta = 1024
)

// Footprint returns the capacity that an object with a body of this size takes:
// the body, its header and checksums, in whole disk blocks.
func Footprint(size int64) int64 {
	if size <= ChunkSize {
		return RecordSize(typicalMeta, size)
	}
	total := RecordSize(typicalMeta, 0) + size/ChunkSize*RecordSize(0, ChunkSize)
	if rest := size % ChunkSize; rest > 0 {
		total += RecordSize(0, rest)
	}
	return total
}

// RecordSize returns the capacity that one record of the store takes.
func RecordSize(metaBytes, bodyBytes int64) int64 {
	return WholeBlocks(bodyBytes + metaBytes + Segments(bodyBytes)*ChecksumSize + FooterSize)
}

// WholeBlocks rounds a size up to disk blocks.
func WholeBlocks(bytes int64) int64 { return (bytes + DiskBlock - 1) / DiskBlock * DiskBlock }

// Segments counts the segments of a body.
func Segments(bytes int64) int64 { return (bytes + SegmentSize - 1) / SegmentSize }

// ChunkStart rounds an offset down to a chunk.
func ChunkStart(offset int64) int64 { return offset / ChunkSize * ChunkSize }

// ChunkEnd rounds an offset up to a chunk. Beyond MaxSize it returns the end of an open range.
func ChunkEnd(offset int64) int64 {
	if offset > MaxSize {
		return math.MaxInt64
	}
	return ChunkStart(offset + ChunkSize - 1)
}
