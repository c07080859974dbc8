package socket

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"testing"

	"huecache/internal/testenv"
)

func randomBytes(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(b)
	return b
}

func TestPipeCarriesAHeaderAndThenNoMoreThanItsLimit(t *testing.T) {
	sender, from := directPair(t)
	to, client := directPair(t)
	body := randomBytes(4 << 20)
	go func() { _ = WriteBoth(sender, body, []byte("next")) }()
	received := make(chan []byte)
	go func() {
		got, _ := io.ReadAll(client)
		received <- got
	}()

	pipe := TakePipe()
	defer pipe.Release()
	pipe.Put([]byte("header"))
	for left := len(body); left > 0; {
		testenv.Eventually(t, "more has arrived", func() bool {
			moved := pipe.Fill(from, int64(left))
			left -= moved
			return moved > 0
		})
		if unsent, err := pipe.Drain(to); unsent != 0 || err != nil {
			t.Fatalf("%d bytes are unsent: %v", unsent, err)
		}
	}
	to.Close()
	if got := <-received; !bytes.Equal(got, append([]byte("header"), body...)) {
		t.Errorf("the client has %d bytes, or wrong ones", len(got))
	}
	next := make([]byte, 4)
	if _, err := io.ReadFull(from, next); err != nil || string(next) != "next" {
		t.Errorf("what follows the body is %q: %v", next, err)
	}
}

func TestPipeWithUnsentBytesIsNotLentAgain(t *testing.T) {
	to, _ := directPair(t)
	to.Close()
	pipe := TakePipe()
	pipe.Put([]byte("private"))
	if unsent, err := pipe.Drain(to); unsent != len("private") || err == nil {
		t.Fatalf("%d bytes are unsent: %v", unsent, err)
	}
	pipe.Release()
	for range maxPipes {
		next := TakePipe()
		if next == nil || next == pipe {
			t.Fatalf("got the pipe %p after releasing %p", next, pipe)
		}
		t.Cleanup(next.Release)
	}
	if TakePipe() != nil {
		t.Error("more pipes are out than the limit")
	}
}

func TestReadWithoutWaiting(t *testing.T) {
	near, far := directPair(t)
	c, got := ReadAhead(near), make([]byte, 5)
	var err error
	ran := WithoutWaiting(c, func() { _, err = c.Read(got) })
	if !ran || !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("a read of nothing: %v", err)
	}
	go func() { _, _ = far.Write([]byte("hello")) }()
	if _, err := io.ReadFull(c, got); err != nil || string(got) != "hello" {
		t.Errorf("the next read has %q: %v", got, err)
	}
}

func TestWriteBothKeepsItsPlaceWhenTheSocketIsFull(t *testing.T) {
	sent := randomBytes(8 << 20)
	for _, split := range []int{0, 1, 5 << 20, len(sent)} {
		near, far := directPair(t)
		go func() {
			defer far.Close()
			if err := WriteBoth(far, sent[:split], sent[split:]); err != nil {
				t.Error(err)
			}
		}()
		if got, err := io.ReadAll(near); err != nil || !bytes.Equal(got, sent) {
			t.Errorf("split at %d: read %d bytes: %v", split, len(got), err)
		}
	}
}
