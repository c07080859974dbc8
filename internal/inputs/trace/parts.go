package trace

import (
	"slices"

	"github.com/zeebo/xxh3"

	"huecache/internal/layout"
)

// maxReaders bounds the clients whose place within an object is remembered.
const maxReaders = 1 << 18

// parts divides an object that is read in ranges. A live cache fetches and stores the
// whole chunks under a range, so each part is a row of chunks that are always fetched together.
type parts struct {
	cuts []int64 // rising, from 0
	// whole is the largest size of a 200, and total the largest in a Content-Range.
	whole, total int64
	// end is the furthest byte that a range reaches, and bounded tells whether all
	// ranges that reach it were asked to stop there.
	end     int64
	bounded bool
	// sent sums the ranges, and fromStart tells whether one of them begins the object.
	sent      float64
	fromStart bool
}

func newParts() *parts { return &parts{cuts: []int64{0}} }

// fetched returns what a cache fetches for a range, if the object is long enough.
func fetched(from, to int64) (start, end int64) {
	if to > layout.MaxSize { // relayed as it is
		return from, to
	}
	return layout.ChunkStart(from), layout.ChunkEnd(to)
}

func (p *parts) add(from, to int64, bounded bool) {
	start, end := fetched(from, to)
	p.cut(start)
	p.cut(end)
	switch {
	case to > p.end:
		p.end, p.bounded = to, bounded
	case to == p.end:
		p.bounded = p.bounded && bounded
	}
	p.sent += float64(to - from)
	p.fromStart = p.fromStart || from == 0
}

func (p *parts) cut(offset int64) {
	if i, found := slices.BinarySearch(p.cuts, offset); !found {
		p.cuts = slices.Insert(p.cuts, i, offset)
	}
}

// finish adds the end of the 200s, and ends the last part with the object. It returns
// the bytes of that part which no line of the log shows to exist.
func (p *parts) finish(whole int64) (assumed int64) {
	p.whole = whole
	_, wholeEnd := fetched(0, whole)
	p.cut(wholeEnd)
	size := max(p.total, p.whole, p.end)
	if p.goesOn() {
		_, chunkEnd := fetched(0, size)
		size, assumed = chunkEnd, chunkEnd-size
	}
	within, _ := slices.BinarySearch(p.cuts, size)
	p.cuts = append(p.cuts[:within], size)
	return assumed
}

// goesOn reports whether the object is taken to be longer than its furthest range. It is
// not if its size is logged, or if the ranges are enough to have read it from start to end.
func (p *parts) goesOn() bool {
	sizeLogged := p.total > 0 || p.whole >= p.end
	readThrough := p.fromStart && p.sent >= float64(p.end)
	return p.bounded && !sizeLogged && !readThrough
}

// asked returns the offsets between which a client has asked for bytes.
func (p *parts) asked(r record) (from, to int64) {
	if r.to == 0 {
		return 0, p.whole
	}
	return r.from, r.to
}

// covering returns the numbers of the parts that a cache fetches for a range.
func (p *parts) covering(from, to int64) (first, end int) {
	from, to = fetched(from, to)
	first, _ = slices.BinarySearch(p.cuts, from)
	end, _ = slices.BinarySearch(p.cuts, min(to, p.cuts[len(p.cuts)-1]))
	return first, end
}

// outside returns the bytes of a covering part that are not in the range. They are less than two chunks.
func (p *parts) outside(part int, from, to int64) int32 {
	start, end := p.cuts[part], p.cuts[part+1]
	inside := max(0, min(end, to)-max(start, from))
	return int32(end - start - inside)
}

// readers guesses the offsets that a log lacks: each client is taken to read an
// object from its start to its end. Those not heard of for long are forgotten.
type readers struct{ recent, older map[uint64]int64 }

// advance returns the offset of a client's next range. The size is 0 if unknown.
func (r *readers) advance(client []byte, url int32, length, size int64) (offset int64) {
	key := xxh3.HashSeed(client, uint64(url))
	offset, ok := r.recent[key]
	if !ok {
		offset = r.older[key]
	}
	if size > 0 && offset+length > size || offset > 1<<60 {
		offset = 0
	}
	if r.recent == nil || len(r.recent) == maxReaders {
		r.recent, r.older = map[uint64]int64{}, r.recent
	}
	r.recent[key] = offset + length
	return offset
}
