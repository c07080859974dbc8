package socket

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"testing"

	"huecache/internal/cache/buffers"
)

type countedConn struct {
	net.Conn
	from  io.Reader
	reads int
}

func (c *countedConn) Read(p []byte) (int, error) { c.reads++; return c.from.Read(p) }
func (c *countedConn) Close() error               { return nil }

func TestReadAheadKeepsTheBytesAndReturnsItsBuffer(t *testing.T) {
	sent := make([]byte, 3*buffers.Large)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	under := &countedConn{from: bytes.NewReader(sent)}
	var got bytes.Buffer
	_, err := io.CopyBuffer(struct{ io.Writer }{&got}, ReadAhead(under), make([]byte, 1000))
	if err != nil || !bytes.Equal(got.Bytes(), sent) || under.reads != 5 || buffers.LargeLent() != 0 {
		t.Errorf("%d bytes in %d reads, with %d buffers out: %v", got.Len(), under.reads, buffers.LargeLent(), err)
	}

	left := ReadAhead(&countedConn{from: bytes.NewReader(sent)})
	for range 2 {
		_, _ = left.Read(make([]byte, 10))
	}
	if held := buffers.LargeLent(); left.Close() != nil || held != 1 || buffers.LargeLent() != 0 {
		t.Errorf("%d buffers are out before the close, and %d after", held, buffers.LargeLent())
	}
}
