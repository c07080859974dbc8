package trace

import (
	"bufio"
	"bytes"
	"cmp"
	"container/heap"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
)

// runLength is how many records are sorted in memory. Tests lower it.
var runLength = 1 << 18

// anyNode is the node of a request that names no client.
const anyNode = -1

// record is one counted line, or one of its ranges.
type record struct {
	time      int64 // microseconds
	node, url int32
	// from and to are offsets in a 206, and 0 in a 200.
	from, to int64
	// continued marks the ranges of a line after its first.
	continued bool
}

// spool sorts records by time without holding them: it writes sorted runs to a
// temporary file, and merges them for each reader. So files may come in any order,
// and a log on standard input can be replayed once its objects' sizes are known.
// The last run stays in memory, which spares a short log the file.
type spool struct {
	pending []record
	encoded []byte
	runs    []run
	file    *os.File
	written int64
	ends    ends
}

type run struct {
	data         io.ReaderAt
	offset, size int64
	records      int
	start        int64 // the first record's time
}

func (s *spool) add(r record) error {
	s.pending = append(s.pending, r)
	if len(s.pending) < runLength {
		return nil
	}
	if s.file == nil {
		var err error
		s.file, err = os.CreateTemp("", "huecache-trace-")
		if err != nil {
			return spoolError(err)
		}
		// Unlinking now leaves nothing behind after a crash. Windows refuses it.
		_ = os.Remove(s.file.Name())
	}
	s.endRun(s.file, s.written)
	n, err := s.file.Write(s.encoded)
	s.written += int64(n)
	return spoolError(err)
}

// finish ends the adding.
func (s *spool) finish() {
	if len(s.pending) > 0 {
		s.endRun(nil, 0)
		s.runs[len(s.runs)-1].data = bytes.NewReader(s.encoded)
	}
	s.pending = nil
}

// endRun sorts and encodes the pending records, for the caller to store.
func (s *spool) endRun(data io.ReaderAt, offset int64) {
	byTime := func(a, b record) int { return cmp.Compare(a.time, b.time) }
	if !slices.IsSortedFunc(s.pending, byTime) {
		slices.SortStableFunc(s.pending, byTime)
	}
	s.ends.add(s.pending)
	out, before := s.encoded[:0], s.pending[0].time
	for _, r := range s.pending {
		out = binary.AppendUvarint(out, uint64(r.time-before))
		out = binary.AppendUvarint(out, uint64(r.node-anyNode))
		out = binary.AppendUvarint(out, uint64(r.url))
		length := uint64(r.to-r.from) << 1
		if r.continued {
			length |= 1
		}
		out = binary.AppendUvarint(out, length)
		if r.to > 0 {
			out = binary.AppendUvarint(out, uint64(r.from))
		}
		before = r.time
	}
	s.runs = append(s.runs, run{data, offset, int64(len(out)), len(s.pending), s.pending[0].time})
	s.encoded, s.pending = out, s.pending[:0]
}

func spoolError(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("keeping the log's requests: %w; set TMPDIR to a directory with 10 bytes free per request", err)
}

// each visits the records by time, and those of one time as they were added. A
// run is opened only once its time has come, so few are open at once.
func (s *spool) each(visit func(record) error) error {
	if s == nil {
		return errors.New("the log was not kept for replay")
	}
	open := make(cursors, len(s.runs))
	for i, r := range s.runs {
		open[i] = &cursor{run: r, order: i, record: record{time: r.start}}
	}
	for heap.Init(&open); len(open) > 0; heap.Fix(&open, 0) {
		c := open[0]
		if c.in != nil {
			if err := visit(c.record); err != nil {
				return err
			}
		}
		if c.records == 0 {
			heap.Pop(&open)
			if len(open) == 0 {
				break
			}
		} else if err := c.advance(); err != nil {
			return spoolError(err)
		}
	}
	return nil
}

func (s *spool) close() {
	if s != nil && s.file != nil {
		s.file.Close()
		_ = os.Remove(s.file.Name()) // already gone, except on Windows
	}
}

// cursor is a run with its current record. Its records counts those left.
type cursor struct {
	run
	record
	order int
	in    *bufio.Reader
}

func (c *cursor) advance() error {
	if c.in == nil {
		c.in = bufio.NewReaderSize(io.NewSectionReader(c.data, c.offset, c.size), 32<<10)
	}
	data, err := c.in.Peek(5 * binary.MaxVarintLen64)
	if err != nil && (len(data) == 0 || !errors.Is(err, io.EOF)) {
		return err
	}
	used := 0
	next := func() int64 {
		value, n := binary.Uvarint(data[used:])
		used += n
		return int64(value)
	}
	c.record = record{time: c.time + next(), node: int32(next()) + anyNode, url: int32(next())}
	length := next()
	if length > 0 {
		c.from = next()
		c.to, c.continued = c.from+length>>1, length&1 == 1
	}
	c.records--
	_, err = c.in.Discard(used)
	return err
}

// cursors is a heap, with the earliest record first.
type cursors []*cursor

func (h cursors) Len() int      { return len(h) }
func (h cursors) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *cursors) Push(c any)   { *h = append(*h, c.(*cursor)) }

func (h cursors) Less(i, j int) bool {
	return h[i].time < h[j].time || h[i].time == h[j].time && h[i].order < h[j].order
}

func (h *cursors) Pop() any {
	last := len(*h) - 1
	c := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return c
}
