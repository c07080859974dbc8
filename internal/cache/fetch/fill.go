package fetch

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/store"
	"huecache/internal/layout"
)

const (
	// eagerBytes is the longest span that is stored without waiting for a reader.
	eagerBytes = 16 << 20
	// readAhead is how far beyond a fill's chunk a reader would rather wait than ask.
	readAhead = 2 * layout.ChunkSize
	// slowReaderWait holds a chunk that was not stored for its slower readers.
	slowReaderWait = time.Second
	// unreadWait ends a fill of unknown length that nobody reads.
	unreadWait = 30 * time.Second
)

var (
	errNotInFill = errors.New("the fill does not have this offset")
	errDisplaced = errors.New("the fill's memory was needed for another")
	errUnwanted  = errors.New("the fill has stopped")
)

// fill moves a span from a transfer into the store, one chunk at a time, and lets
// readers have each byte as it arrives. It stays at most a chunk ahead of its
// fastest reader, so a client that seeks and leaves costs little.
type fill struct {
	fetcher  *Fetcher
	object   *object.Object
	transfer *transfer
	end      int64
	upward   bool // it asks no peer

	seekable bool   // another fill could start anywhere
	whole    bool   // it runs to the end, read or not
	keep     bool   // the chunks are stored
	withHead bool   // and the head after them, once the body is whole
	lends    bool   // see lent
	closed   func() // called once it takes no more readers

	sequence  sequence      // until it is opened
	opened    chan struct{} // closed once the fields below are set
	from      observe.Source
	fedByPeer bool
	openErr   error

	mu      sync.Mutex
	changed chan struct{} // see nextChange
	base    int64         // the offset of buffer
	buffer  []byte
	charged int64 // of the node's memory for buffers
	readers int
	wanted  int64 // the furthest offset that a reader has asked for
	drained int   // readers that have had all of a full buffer
	left    time.Time
	err     error // why it ended; io.EOF if it is complete

	displaced bool           // see displaceLater
	inline    *object.Object // see storeInline
	held      *store.Record  // its body, while there are readers
}

// newFill returns a fill with one reader, or nil if there is no memory for it.
func (x *Fetcher) newFill(o *object.Object, s *transfer, keep bool) *fill {
	f := &fill{
		fetcher: x, object: o, transfer: s, base: s.span.From, end: s.span.To,
		upward: len(s.request.route.Peers) == 0, seekable: o.Validator != "", readers: 1,
		closed: func() {}, opened: make(chan struct{}),
		sequence: newSequence(), keep: keep, lends: x.mayLend(o, keep),
	}
	if !f.charge() {
		return nil
	}
	s.shared = true
	return f
}

// takeWhole is for a sender that ignores ranges. Stopping would mean reading all this again for the next range.
func (f *fill) takeWhole() { f.seekable, f.whole = false, f.fetcher.fitsWhole(f.object) }

// fitsWhole reports whether an object leaves room for others.
func (x *Fetcher) fitsWhole(o *object.Object) bool {
	return o.Size != object.UnknownSize && layout.Footprint(o.Size) <= x.Capacity/4*3
}

// update changes the fill's state and wakes whoever waits for that.
func (f *fill) update(change func()) {
	f.mu.Lock()
	change()
	var unread *store.Record
	if f.err != nil && f.readers == 0 {
		f.refund()
		unread, f.held = f.held, nil
	}
	f.wake()
	f.mu.Unlock()
	if unread != nil {
		unread.Release()
	}
}

func (f *fill) wake() {
	if f.changed != nil {
		close(f.changed)
		f.changed = nil
	}
}

// nextChange returns a channel that wake closes.
func (f *fill) nextChange() <-chan struct{} {
	if f.changed == nil {
		f.changed = make(chan struct{})
	}
	return f.changed
}

func (f *fill) run() {
	err := f.open()
	eager := f.end-f.base <= eagerBytes || f.whole || f.withHead && f.object.Size != object.UnknownSize
	for err == nil {
		var stored bool
		stored, err = f.readChunk()
		if err == nil {
			err = f.pace(stored, eager || f.withHead && f.transfer.span.From < eagerBytes)
		}
	}
	if !errors.Is(err, io.EOF) && errors.Is(context.Cause(f.transfer.ctx), ErrAbandoned) {
		err = errUnwanted // a reader that has come since goes on elsewhere
	}
	f.transfer.end()
	if errors.Is(err, ErrChanged) && !f.withHead {
		f.fetcher.Index.Drop(f.object)
	}
	if !errors.Is(err, io.EOF) && f.withHead {
		f.fetcher.Index.DropChunks(f.object, f.transfer.span.From)
	}
	f.closed()
	f.update(func() { f.err = err })
}

// open finds a sender, unless the fill has one from its fetch.
func (f *fill) open() error {
	defer close(f.opened)
	s := f.transfer
	if s.reply == nil {
		s.widens = f.fetcher.fitsWhole(f.object)
		s.request.asking = f.sequence.noteHop
		f.openErr = s.open()
		s.widens, s.request.asking = false, nil
	}
	if s.widened {
		f.update(func() {
			f.base, f.end = s.span.From, s.span.To
			f.takeWhole()
		})
	}
	if f.openErr == nil {
		f.from, f.fedByPeer = s.reply.From, s.reply.hop.Kind != peers.OriginHop && s.reply.hop.Kind != peers.ParentHop
	} else if errors.Is(f.openErr, ErrChanged) {
		f.fetcher.Index.Drop(f.object)
	}
	return f.openErr
}

// readChunk returns io.EOF with the last chunk. It stores a chunk before it shows
// that chunk's last bytes, so what a client has had whole is a hit.
func (f *fill) readChunk() (stored bool, err error) {
	start := f.transfer.span.From
	size := int(min(layout.ChunkSize, f.end-start))
	var chunk []byte
	if f.object.Size != object.UnknownSize {
		chunk = newChunk(size)
	}
	for {
		if len(chunk) == cap(chunk) {
			chunk = slices.Grow(chunk, min(max(len(chunk), 4096), size-len(chunk)))
		}
		n, err := f.transfer.Read(chunk[len(chunk):min(cap(chunk), size)])
		chunk = chunk[:len(chunk)+n]
		if f.transfer.span.Len() == 0 {
			err = io.EOF
		}
		last := errors.Is(err, io.EOF)
		complete := last || len(chunk) == size
		if complete {
			stored = f.store(start, chunk, last)
		}
		f.update(func() {
			f.buffer = chunk
			if stored && !f.lent() {
				f.refund()
			} else if complete {
				f.displaceLater()
			}
			if err == nil && f.object.Size == object.UnknownSize && f.readers == 0 && time.Since(f.left) > unreadWait {
				f.fetcher.Meter.Reached(observe.UnreadStreams)
				err = errUnwanted
			}
		})
		if err != nil || complete {
			return stored, err
		}
	}
}

// storeInline stores a body of one chunk with its head. The record is held for the readers,
// whose object is not the stored one, and who may have no validator to go on by.
func (f *fill) storeInline(h object.Head, body []byte) bool {
	defer f.closed()
	stored := f.fetcher.Index.Save(h, f.transfer.request.name, body)
	if stored == nil {
		return false
	}
	held := stored.Inline.Hold()
	if held == nil {
		return false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.inline, f.held = stored, held
	return true
}

func (f *fill) store(start int64, chunk []byte, last bool) bool {
	index, o, name := f.fetcher.Index, f.object, f.transfer.request.name
	h := o.Head
	h.Size = start + int64(len(chunk))
	switch {
	case !f.keep:
		return false
	case f.withHead && last && start == 0:
		return f.storeInline(h, chunk)
	case !f.withHead:
		// The head must outlive its chunks, which nothing finds without it.
		return index.Touch(o) &&
			(index.FirstMissing(o, start, h.Size) == h.Size || index.SaveChunk(o, name, start, chunk))
	}
	f.keep = layout.Footprint(h.Size) <= f.fetcher.Capacity &&
		(len(chunk) == 0 || index.SaveChunk(o, name, start, chunk))
	if f.keep && last {
		f.keep = index.Save(h, name, nil) != nil
	}
	if !f.keep || last {
		f.closed()
	}
	if !f.keep {
		index.DropChunks(o, h.Size)
	}
	return f.keep
}

// pace waits until the next chunk is worth fetching, and makes room for it.
func (f *fill) pace(stored, eager bool) error {
	if !stored && f.withHead {
		f.closed() // a newcomer could not get the start
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	defer f.wake()
	next := f.transfer.span.From
	start := next - layout.ChunkSize
	var timeout <-chan time.Time
	timedOut := false
	for !stored || !eager {
		if f.readers == 0 || f.displaced || f.fetcher.Running.Err() != nil {
			return errUnwanted
		}
		if stored && f.wanted >= start || f.wanted >= next && f.drained >= f.readers {
			break
		}
		if timedOut { // the slower readers must fetch for themselves
			f.fetcher.Meter.Reached(observe.SlowReaders)
			break
		}
		if f.wanted >= next && timeout == nil {
			timeout = time.After(slowReaderWait)
		}
		changed := f.nextChange()
		f.mu.Unlock()
		select {
		case <-changed:
		case <-timeout:
			timedOut = true
		case <-f.fetcher.Running.Done():
		}
		f.mu.Lock()
	}
	f.refund()
	if f.displaced || !f.charge() {
		return errUnwanted
	}
	return nil
}
