package store

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"huecache/internal/layout"
	"huecache/internal/policy/evict"
)

func TestEvictsExactlyAsItsPolicyDoesAlone(t *testing.T) {
	for _, policy := range evict.Policies {
		config := evict.Config{Policy: policy, Capacity: 2 << 20}
		s, err := Open(Config{Dirs: []string{t.TempDir(), t.TempDir()}, Evict: config, Memory: 200 << 10})
		check(t, err)
		model, _ := evict.New[int](config, nil)
		random := rand.New(rand.NewPCG(1, 2))
		for range 2000 {
			n := random.IntN(1 + random.IntN(200))
			size := n * 7919 % 70000
			hit := model.Touch(n)
			if hit != stored(t, s, n) {
				t.Fatalf("%s: record %d is a hit for the model: %v", policy, n, hit)
			}
			cost := layout.RecordSize(4, int64(size))
			if !hit && model.Add(n, cost, false) != (put(t, s, n, size) != nil) {
				t.Fatalf("%s: they disagree on admitting record %d", policy, n)
			}
		}
		if stats := s.Stats(); stats.Bytes != model.Used() || stats.Records != int64(model.Len()) {
			t.Errorf("%s: %+v, and the model holds %d bytes", policy, stats, model.Used())
		}
		check(t, s.Close())
	}
}

func TestConcurrentUseKeepsTheBooks(t *testing.T) {
	const capacity, memory, records = 600 << 10, 100 << 10, 40
	s := open(t, capacity, memory, t.TempDir(), t.TempDir())
	var group sync.WaitGroup
	for seed := range uint64(6) {
		group.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			for range 600 {
				switch n := random.IntN(records); random.IntN(20) {
				case 0:
					s.Delete(idOf(n))
				case 1:
					s.Retag(Tag{Label: Label(seed)}, idOf(n))
				case 2:
					check(t, s.Scan(func(ID, []byte) {}))
				case 3, 4, 5, 6, 7, 8, 9:
					put(t, s, n, n*2500)
				default:
					stored(t, s, n)
				}
				if stats := s.Stats(); stats.Bytes > capacity {
					t.Errorf("stats = %+v", stats)
				}
			}
		})
	}
	group.Wait()
	before := s.Stats()
	if before.Damaged != 0 || before.WriteErrors != 0 || before.MemoryBytes > memory {
		t.Errorf("stats = %+v", before)
	}
	s = reopenStore(t, s)
	if after := s.Stats(); after.Bytes != before.Bytes || countStored(t, s, records) != int(before.Records) {
		t.Errorf("%+v has become %+v", before, after)
	}
}

func TestReopeningKeepsTagsAndEvictsTheOldestFirst(t *testing.T) {
	dir := t.TempDir()
	s := open(t, 4*stripeBytes, 0, dir)
	for n := range 20 {
		put(t, s, n, 40000)
	}
	s.Retag(Tag{Label: 77, Object: 5}, idOf(19))
	s.Delete(idOf(18))
	check(t, s.Close())
	s = open(t, 10*layout.RecordSize(4, 40000), 0, dir)
	for n := range 20 {
		if want := n >= 9 && n != 18; stored(t, s, n) != want {
			t.Errorf("record %d is stored: %v", n, !want)
		}
	}
	if label, _ := s.Label(idOf(19)); label != Mark|77 || !s.Tagged(5, idOf(19)) || s.Tagged(5, idOf(17)) {
		t.Errorf("label = %x, or the object is lost", label)
	}
}

func TestEverySizeAndSpanIsReadBack(t *testing.T) {
	s := open(t, 64<<20, 0, t.TempDir())
	random := rand.New(rand.NewPCG(3, 4))
	for n, size := range []int{0, 1, 4096, segmentSize, segmentSize + 1, bufferSize + 5, maxTrusted, maxTrusted + 9} {
		for _, meta := range []int{0, 4000, 200000} {
			_, err := s.Put(idOf(n), Tag{}, bodyOf(99, meta), bodyOf(n, size))
			check(t, err)
			r := s.Get(idOf(n))
			if r == nil || !bytes.Equal(r.Meta, bodyOf(99, meta)) || !stored(t, s, n) {
				t.Fatalf("a body of %d bytes with a meta of %d is lost", size, meta)
			}
			for range 10 {
				from := random.IntN(size + 1)
				to := from + random.IntN(size-from+1)
				var got bytes.Buffer
				sent, err := r.Send(&got, []byte("head"), int64(from), int64(to))
				if err != nil || got.String() != "head"+string(bodyOf(n, size)[from:to]) || sent != int64(got.Len()) {
					t.Fatalf("%d to %d of %d: %d bytes, error %v", from, to, size, sent, err)
				}
			}
		}
	}
	if _, err := s.Put(idOf(0), Tag{}, nil, make([]byte, maxRecord)); err == nil {
		t.Error("a record above the limit was taken")
	}
}

func TestEveryDamagedByteIsNoticed(t *testing.T) {
	const size = 50
	s := open(t, 1<<20, 0, t.TempDir())
	for i := range int64(size + 4 + 8 + footerSize) {
		r := put(t, s, 1, size)
		if i >= size {
			i += diskBlock - size - 4 - 8 - footerSize
		}
		flipIn(t, r.stripe.data, r.place.extent().offset()+i)
		if s.Get(idOf(1)) != nil || s.Has(idOf(1)) {
			t.Fatalf("damage at byte %d went unnoticed", i)
		}
	}
}

func TestADamagedSlotCostsOneRecord(t *testing.T) {
	dir := t.TempDir()
	_, index := stripePaths(dir, 0)
	for i := range int64(slotSize) {
		s := open(t, 1<<20, 0, dir)
		put(t, s, 0, 10)
		r := put(t, s, 1, 10)
		check(t, s.Close())
		flip(t, index, int64(r.place.slot)*slotSize+i)
		s = reopenStore(t, s)
		if !stored(t, s, 0) || s.Has(idOf(1)) || s.Stats().Damaged != 1 {
			t.Fatalf("damage at byte %d: %+v", i, s.Stats())
		}
		check(t, s.Close())
	}
}

func TestALostWriteDoesNotBringBackWhatWasDeleted(t *testing.T) {
	s := open(t, 1<<20, 0, t.TempDir())
	old, blocks := put(t, s, 1, 50), make([]byte, diskBlock)
	check(t, old.stripe.read(blocks, 0))
	s.Delete(idOf(1))
	put(t, s, 1, 60)
	_, err := old.stripe.data.WriteAt(blocks, 0)
	check(t, err)
	if s.Get(idOf(1)) != nil {
		t.Error("the old record passed for the new one")
	}
}

func TestDamageStopsACopyBeforeTheBadSegment(t *testing.T) {
	s := open(t, 4<<20, 0, t.TempDir())
	r := put(t, s, 1, 3*bufferSize)
	flip(t, r.stripe.data.Name(), bufferSize+1)
	if body, err := read(r); len(body) != bufferSize || !errors.Is(err, ErrGone) || s.Stats().Damaged != 1 {
		t.Errorf("read %d bytes, error %v", len(body), err)
	}
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestAReaderOutlivesEvictionAndAReplacementWithTheSameBody(t *testing.T) {
	const size = 3 * bufferSize
	s := open(t, layout.RecordSize(4, size), 1<<20, t.TempDir())
	first := put(t, s, 1, size)
	put(t, s, 1, size)
	var got []byte
	_, err := first.Copy(writerFunc(func(p []byte) (int, error) {
		got = append(got, p...)
		put(t, s, len(got), size)
		return len(p), nil
	}), 0, size)
	if err != nil || !bytes.Equal(got, bodyOf(1, size)) {
		t.Errorf("read %d bytes, error %v", len(got), err)
	}
	_, err = s.Put(idOf(1), Tag{}, nil, bodyOf(2, size))
	check(t, err)
	if body, err := read(first); len(body) > 0 || !errors.Is(err, ErrGone) {
		t.Errorf("read %d bytes of another body, error %v", len(body), err)
	}
}

func TestRefusesANewerFormatAndASecondUser(t *testing.T) {
	dir := t.TempDir()
	s := open(t, 1<<20, 0, dir)
	put(t, s, 1, 10)
	_, err := Open(Config{Dirs: []string{t.TempDir(), dir}})
	if err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("a second user got %v", err)
	}
	check(t, s.Close())
	check(t, os.WriteFile(filepath.Join(dir, formatFile), []byte("huecache store 3\n"), 0))
	if _, err := Open(Config{Dirs: []string{dir}}); err == nil || !strings.Contains(err.Error(), "format 3") {
		t.Errorf("a newer format got %v", err)
	}
	check(t, os.WriteFile(filepath.Join(dir, formatFile), []byte("unreadable"), 0))
	if !stored(t, open(t, 1<<20, 0, dir), 1) {
		t.Error("the record is lost")
	}
}

func TestSpaceIsTheLowestRunThatFits(t *testing.T) {
	var s space
	var taken []extent
	used := make([]bool, 64*groupBlocks)
	random := rand.New(rand.NewPCG(5, 6))
	mark := func(x extent, to bool) {
		for b := x.start; b < x.end(); b++ {
			used[b] = to
		}
	}
	for range 3000 {
		if i := random.IntN(400); i < len(taken) {
			s.set(taken[i], false)
			mark(taken[i], false)
			taken[i] = taken[len(taken)-1]
			taken = taken[:len(taken)-1]
			continue
		}
		want := extent{blocks: 1 + random.Uint32N(300)}
		for b := uint32(0); b < want.end(); b++ {
			if used[b] {
				want.start = b + 1
			} else if b%groupBlocks == 0 {
				want.start = b
			}
		}
		if got, _ := s.take(want.blocks); got != want {
			t.Fatalf("took %v, not %v", got, want)
		}
		mark(want, true)
		taken = append(taken, want)
	}
}
