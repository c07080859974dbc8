package store

import (
	"bytes"
	"errors"
	"testing"
)

func TestAHeldBodyOutlivesItsRecord(t *testing.T) {
	const size = 100_000
	s := open(t, 300_000, 0, t.TempDir())
	r := put(t, s, 0, size).Hold()
	var want, got bytes.Buffer
	_, err := r.Copy(&want, 0, size)
	check(t, err)
	for n := 1; n < 10; n++ {
		put(t, s, n, size)
	}
	_, err = r.Copy(&got, 0, size)
	if s.Has(idOf(0)) || err != nil || !bytes.Equal(got.Bytes(), want.Bytes()) {
		t.Fatalf("read %d bytes of an evicted record: %v", got.Len(), err)
	}
	r.Release()
	if _, err := r.Copy(&got, 0, size); !errors.Is(err, ErrGone) || r.Hold() != nil {
		t.Errorf("after the release: %v", err)
	}
	body := want.Bytes()
	matched := r.Matches(body)
	body[size-1]++
	if !matched || r.Matches(body) || r.Matches(body[:segmentSize]) {
		t.Error("the checksums do not tell the body from others")
	}
}
