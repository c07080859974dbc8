package upstream

import (
	"bufio"
	"io"
	"net/http"

	"huecache/internal/cache/socket"
)

// Relayable is a response's body from which the bytes that have already arrived can be taken in one large
// step. Its methods never wait and report no error. They return 0 if they have nothing, and Read then
// waits for more or tells what is wrong.
type Relayable interface {
	// ReadArrived copies into p.
	ReadArrived(p []byte) int
	// Splices reports whether SpliceArrived can be used, which takes a connection without TLS.
	Splices() bool
	// SpliceArrived moves up to limit bytes into a pipe.
	SpliceArrived(into *socket.Pipe, limit int64) int
}

// hasPlainLength reports whether a response's body is the next ContentLength bytes of its connection.
// readResponse sets Close wherever there is any doubt of that.
func hasPlainLength(r *http.Response) bool {
	return r.Body != http.NoBody && r.ContentLength > 0 && len(r.TransferEncoding) == 0 && !r.Close
}

// sizedReader reads a body of a known length. It returns io.EOF with the last bytes.
type sizedReader struct {
	from *bufio.Reader
	left int64
}

func (r *sizedReader) Read(p []byte) (int, error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	n, err := r.from.Read(p[:min(int64(len(p)), r.left)])
	r.left -= int64(n)
	switch {
	case r.left == 0:
		return n, io.EOF
	case err == io.EOF:
		return n, io.ErrUnexpectedEOF
	}
	return n, err
}

// sizedBody is an exchange whose body has a known length. It is Relayable.
type sizedBody struct {
	*exchange
	sized sizedReader
}

func newSizedBody(x *exchange, length int64) *sizedBody {
	b := &sizedBody{exchange: x, sized: sizedReader{from: x.conn.reader, left: length}}
	x.body = &b.sized
	return b
}

func (b *sizedBody) ReadArrived(p []byte) (n int) {
	if b.ended.Load() { // the connection may be another exchange's by now
		return 0
	}
	socket.WithoutWaiting(b.conn.socket, func() {
		n, _ = io.ReadFull(&b.sized, p)
	})
	b.finishIfRead()
	return n
}

func (b *sizedBody) Splices() bool { return socket.Splices(b.conn.socket) }

func (b *sizedBody) SpliceArrived(into *socket.Pipe, limit int64) int {
	if b.ended.Load() {
		return 0
	}
	limit = min(limit, b.sized.left)
	// The read that took the header has taken the start of the body too.
	reader := b.conn.reader
	start, _ := reader.Peek(int(min(int64(reader.Buffered()), limit)))
	n, _ := reader.Discard(into.Put(start))
	if reader.Buffered() == 0 && int64(n) < limit {
		n += into.Fill(b.conn.socket, limit-int64(n))
	}
	b.sized.left -= int64(n)
	b.finishIfRead()
	return n
}

func (b *sizedBody) finishIfRead() {
	if b.sized.left == 0 {
		b.finish()
	}
}
