package store

import (
	"errors"
	"io"
	"net"
	"sync"
	"syscall"

	copying "huecache/internal/cache/buffers"
)

const bufferSize = 4 * segmentSize

var (
	// buffers holds the buffers of the store's own reads and writes, which wait for no client.
	buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

	errMustCopy = errors.New("the pages cannot be sent unchecked")
)

func takeBuffer() *[bufferSize]byte { return buffers.Get().(*[bufferSize]byte) }

// Bytes returns the body if it is in memory, as one of up to 32 KiB always is.
func (r *Record) Bytes() ([]byte, bool) { return r.body, r.small() }

// Copy writes the body's bytes from from up to to, and returns how many it
// wrote. Each has passed its checksum. An error is ErrGone or w's own.
func (r *Record) Copy(w io.Writer, from, to int64) (int64, error) {
	return r.transfer(w, nil, nil, from, to)
}

// Send is Copy after a header, which the count includes. ErrGone with a count of
// 0 means that w has had nothing. If w is a syscall.Conn, the bytes go straight
// to its socket, by sendfile where the system allows.
func (r *Record) Send(w io.Writer, header []byte, from, to int64) (int64, error) {
	var socket syscall.RawConn
	if c, ok := w.(syscall.Conn); ok && !r.small() {
		socket, _ = c.SyscallConn() // without it, the bytes are copied
	}
	return r.transfer(w, socket, header, from, to)
}

func (r *Record) transfer(w io.Writer, socket syscall.RawConn, header []byte, from, to int64) (int64, error) {
	if from == to {
		return writeBoth(w, header, nil)
	}
	if r.small() {
		return writeBoth(w, header, r.body[from:to])
	}
	current, indexed := r.pin(socket != nil)
	if current == nil {
		return 0, ErrGone
	}
	defer current.unpin()
	t := transfer{record: current, header: header, at: from, to: to}
	err := errMustCopy
	if socket != nil && indexed { // only the index can note that a socket refers to the pages
		err = t.splice(socket)
	}
	if errors.Is(err, errMustCopy) {
		err = nil
		for err == nil && t.at < to {
			err = t.copyPiece(w)
		}
	}
	return int64(len(header)-len(t.header)) + t.at - from, err
}

func writeBoth(w io.Writer, header, body []byte) (int64, error) {
	if len(header) == 0 {
		n, err := w.Write(body)
		return int64(n), err
	}
	return (&net.Buffers{header, body}).WriteTo(w)
}

// transfer is what remains to be written of a pinned record.
type transfer struct {
	record *Record
	header []byte
	at, to int64
}

// splice sends from the page cache. It asks anew after each wait for the client
// whether the pages are still those that were checked.
func (t *transfer) splice(socket syscall.RawConn) (err error) {
	r := t.record
	pages, base := r.stripe.pages, r.place.extent().offset()
	waitErr := socket.Write(func(fd uintptr) bool {
		if !exclusive(pages.epoch()) || r.Size > maxTrusted {
			err = errMustCopy
			return true
		}
		err = r.check(t.at, t.to)
		if err != nil {
			return true
		}
		var n int
		for len(t.header) > 0 && err == nil {
			n, err = sendMore(fd, t.header)
			t.header = t.header[n:]
		}
		for t.at < t.to && err == nil {
			n, err = pages.send(fd, base+t.at, t.to-t.at)
			t.at += int64(n)
		}
		return !errors.Is(err, syscall.EAGAIN)
	})
	if waitErr != nil {
		return waitErr
	}
	return err
}

func (t *transfer) copyPiece(w io.Writer) error {
	buffer := copying.Take(t.to - t.at + t.at%segmentSize)
	defer buffer.Release()
	// Pieces end with segments, so that none is checked twice.
	size := min(int64(len(buffer.Bytes)), bufferSize)
	piece := buffer.Bytes[:min(size-t.at%min(size, segmentSize), t.to-t.at)]
	if err := t.record.readPiece(piece, t.at, t.to); err != nil {
		return err
	}
	n, err := writeBoth(w, t.header, piece)
	ofHeader := min(n, int64(len(t.header)))
	t.header, t.at = t.header[ofHeader:], t.at+n-ofHeader
	return err
}

func (r *Record) readPiece(piece []byte, at, ahead int64) error {
	to, epoch := at+int64(len(piece)), r.stripe.pages.epoch()
	if r.trusted(at, to, ahead) && r.stripe.read(piece, r.place.extent().offset()+at) == nil &&
		r.stripe.pages.epoch() == epoch {
		return nil
	}
	return r.readChecked(at, to, piece)
}
