package store

import (
	"bytes"
	"math/rand/v2"
	"os"
	"testing"

	"huecache/internal/policy/evict"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, capacity, memory int64, dirs ...string) *Store {
	t.Helper()
	s, err := Open(Config{Dirs: dirs, Evict: evict.Config{Capacity: capacity}, Memory: memory})
	check(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func reopenStore(t testing.TB, s *Store) *Store {
	t.Helper()
	check(t, s.Close())
	return open(t, s.config.Evict.Capacity, s.config.Memory, s.config.Dirs...)
}

func idOf(n int) (id ID) {
	le.PutUint64(id[:], uint64(n))
	return id
}

var noise = func() []byte {
	b := make([]byte, 2<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // it never fails
	return b
}()

// bodyOf differs, at nearly every offset, from that of any other record.
func bodyOf(n, size int) []byte { return noise[n%(1<<19):][:size] }

func put(t testing.TB, s *Store, n, size int) *Record {
	t.Helper()
	r, err := s.Put(idOf(n), Tag{Label: Mark | Label(n)}, []byte("meta"), bodyOf(n, size))
	if err != nil {
		t.Error(err)
	}
	return r
}

func read(r *Record) ([]byte, error) {
	var b bytes.Buffer
	_, err := r.Copy(&b, 0, r.Size)
	return b.Bytes(), err
}

// stored reports whether a record can be read whole, and fails the test at a wrong byte.
func stored(t testing.TB, s *Store, n int) bool {
	t.Helper()
	r := s.Get(idOf(n))
	if r == nil {
		return false
	}
	body, err := read(r)
	if !bytes.Equal(body, bodyOf(n, len(body))) || err == nil && int64(len(body)) != r.Size {
		t.Errorf("record %d has a wrong body", n)
	}
	return err == nil
}

func countStored(t testing.TB, s *Store, records int) (count int) {
	t.Helper()
	for n := range records {
		if stored(t, s, n) {
			count++
		}
	}
	return count
}

// flip damages a byte as another program would.
func flip(t testing.TB, path string, offset int64) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	check(t, err)
	defer f.Close()
	flipIn(t, f, offset)
}

func flipIn(t testing.TB, f *os.File, offset int64) {
	t.Helper()
	var b [1]byte
	_, err := f.ReadAt(b[:], offset)
	check(t, err)
	b[0] ^= 0x80
	_, err = f.WriteAt(b[:], offset)
	check(t, err)
}

func onDisks(t testing.TB, s *Store) (total int64) {
	t.Helper()
	for d := range s.disks.working() {
		for _, st := range d.stripes {
			info, err := st.data.Stat()
			check(t, err)
			total += allocated(info)
		}
	}
	return total
}
