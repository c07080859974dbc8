package purgelog

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"testing"
)

func fingerprint(n int) (f Fingerprint) {
	binary.LittleEndian.PutUint64(f[:], uint64(n))
	return f
}

// However many invalidations there are, the log has room for as long as few URLs are distinct.
func TestMergedBatchesLoseNothing(t *testing.T) {
	var l Log
	random := rand.New(rand.NewPCG(1, 1))
	last := map[Fingerprint]uint64{} // the number of each one's last batch
	l.Append(1, Entry{Key: []byte("/purged")})
	for written := 0; written < 3*MaxBytes; {
		batch := make([]Fingerprint, 1+random.IntN(100))
		for i := range batch {
			batch[i] = fingerprint(random.IntN(100_000))
		}
		number := l.Append(1, NewBatch(batch))
		for _, f := range batch {
			last[f] = number
		}
		written += NewBatch(batch).size()
	}
	through := l.Have()[1]
	for _, has := range []uint64{0, through / 2, through - 1000, through - unmerged} {
		run, got := l.Since(Vector{1: has}, math.MaxInt)[0], map[Fingerprint]bool{}
		for _, e := range run.Entries {
			for f := range e.Fingerprints() {
				got[f] = true
			}
			if len(e.Batch) > MaxBatch*fingerprintBytes {
				t.Errorf("a batch has %d bytes", len(e.Batch))
			}
		}
		for f, number := range last {
			if number > has && !got[f] || number <= has && got[f] && has == through-unmerged {
				t.Fatalf("a copy that has %d is sent one of batch %d: %t", has, number, got[f])
			}
		}
		if run.Lost != 0 || l.bytes > MaxBytes {
			t.Errorf("%d entries are lost, and the log has %d bytes", run.Lost, l.bytes)
		}
	}
}

func TestAnOlderReleaseIsToldOfAGapInPlaceOfABatch(t *testing.T) {
	var l Log
	l.Append(1, NewBatch([]Fingerprint{fingerprint(1)}))
	l.Append(1, Entry{Key: []byte("/purged")})
	for keying, want := range map[string]int{"": 1, NoStore: 2} {
		news, gap := new(Log).News(l.Offer(Vector{}, keying).Runs)
		if gap != (keying == "") || len(news[0].Entries) != want {
			t.Errorf("keying %q: gap %t, %+v", keying, gap, news)
		}
	}
	if runs := l.Offer(Vector{1: 1}, "").Runs; runs[0].Lost != 0 {
		t.Errorf("a copy that lacks no batch is sent %+v", runs)
	}
}
