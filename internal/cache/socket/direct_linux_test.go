package socket

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"time"
)

// directPair returns the two ends of a connection on loopback.
func directPair(t *testing.T) (near, far net.Conn) {
	l, err := Listen(t.Context(), "127.0.0.1:0", false, false)
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	near, err = net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	far, err = l.Accept()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { near.Close(); far.Close() })
	if _, ok := Direct(near).(*direct); !ok {
		t.Fatal("the connection is net's own")
	}
	return Direct(near), Direct(far)
}

func TestDirectCarriesMoreThanTheSocketHolds(t *testing.T) {
	near, far := directPair(t)
	sent := make([]byte, 16<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() {
		defer far.Close()
		if n, err := far.Write(sent); n != len(sent) || err != nil {
			t.Errorf("wrote %d bytes: %v", n, err)
		}
	}()
	if got, err := io.ReadAll(near); err != nil || !bytes.Equal(got, sent) {
		t.Errorf("read %d bytes: %v", len(got), err)
	}
}

func TestDirectFailsAsNetDoes(t *testing.T) {
	near, far := directPair(t)
	want := func(op string, cause, err error) {
		t.Helper()
		if failed, ok := errors.AsType[*net.OpError](err); !ok || failed.Op != op || !errors.Is(err, cause) {
			t.Errorf("got %v, want a %s that fails with %v", err, op, cause)
		}
	}
	_ = far.SetDeadline(time.Now().Add(50 * time.Millisecond))
	_, err := far.Read(make([]byte, 1))
	want("read", os.ErrDeadlineExceeded, err)

	_ = far.SetDeadline(time.Now().Add(time.Second))
	n, err := far.Write(make([]byte, 64<<20))
	want("write", os.ErrDeadlineExceeded, err)
	if acknowledged, waiting := Delivery(far); n == 0 || acknowledged == 0 || !waiting {
		t.Errorf("wrote %d bytes, of which %d have arrived; waiting: %t", n, acknowledged, waiting)
	}

	near.Close() // with bytes unread, which resets the connection
	_ = far.SetDeadline(time.Time{})
	_, err = far.Read(make([]byte, 1))
	want("read", syscall.ECONNRESET, err)
	_, err = near.Read(make([]byte, 1))
	want("read", net.ErrClosed, err)
}
