package purgelog

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
)

// A copy that covers an entry has either applied a purge of its key since then, or been told of a gap.
func TestCopiesConvergeAndNeverMissAPurgeInSilence(t *testing.T) {
	type replica struct {
		Log
		applied map[string]uint64 // by author and key, the last number
		gap     bool
	}
	gaps := 0
	for seed := range uint64(8) {
		random, replicas := rand.New(rand.NewPCG(seed, 0)), make([]replica, 4)
		padding := strings.Repeat("x", int(seed%2)*MaxBytes/30) // every other run overflows
		name := func(a Author, e Entry) string { return fmt.Sprintf("%d %.8s", a, e.Key) }
		pull := func(to, from *replica) {
			news, gap := to.News(from.Since(to.Have(), 1+random.IntN(MessageBytes)))
			for _, run := range news {
				for _, e := range run.Entries {
					to.applied[name(run.Author, e)] = e.Number
				}
			}
			to.Merge(news)
			to.Merge(news)
			to.gap = to.gap || gap
		}
		taken := map[string]uint64{}
		for i := range replicas {
			replicas[i].applied = map[string]uint64{}
		}
		for range 300 {
			// The last one is away until the end.
			i, e := random.IntN(3), Entry{Key: fmt.Appendf(nil, "/%07d%s", random.IntN(40), padding)}
			r := &replicas[i]
			if random.IntN(2) == 0 {
				number := r.Append(Author(i), e)
				taken[name(Author(i), e)], r.applied[name(Author(i), e)] = number, number
			} else {
				pull(r, &replicas[random.IntN(3)])
			}
		}
		for i := range replicas {
			r := &replicas[i]
			for j := range replicas {
				for !r.Have().Covers(replicas[j].Have()) {
					pull(r, &replicas[j])
				}
			}
			if r.gap {
				gaps++
			}
			if r.gap && padding == "" || !r.gap && !reflect.DeepEqual(r.applied, taken) || r.bytes > MaxBytes {
				t.Errorf("seed %d, copy %d: gap %t, %d of %d keys, %d bytes",
					seed, i, r.gap, len(r.applied), len(taken), r.bytes)
			}
		}
	}
	if gaps == 0 {
		t.Error("no run had a gap")
	}
}

func TestRunAfterAHoleIsRefused(t *testing.T) {
	var l Log
	runs := []Run{{Author: 1, After: 1, Through: 2, Entries: []Entry{{Number: 2}}}}
	l.Merge(runs)
	if news, _ := l.News(runs); news != nil || len(l.Have()) > 0 {
		t.Errorf("news %v, have %v", news, l.Have())
	}
}

func TestFileKeepsWhatPrecedesDamage(t *testing.T) {
	path, horizon := filepath.Join(t.TempDir(), "purges"), time.Unix(1000, 0)
	var l Log
	f, _, _ := Open(path, &l)
	var states [][]Run
	fixed := func() time.Time { return horizon }
	for _, key := range []string{"/a", "/\xff\n", "/a"} {
		l.Append(7, Entry{Key: []byte(key)})
		if f.Save(&l, fixed, func() error { return os.ErrInvalid }) == nil {
			t.Error("saved although the store was not")
		}
		if err := f.Save(&l, fixed, func() error { return nil }); err != nil {
			t.Fatal(err)
		}
		states = append(states, l.Since(nil, math.MaxInt))
	}
	whole, _ := os.ReadFile(path)
	for cut, want := range map[int][]Run{0: states[2], 9: states[1]} {
		if err := os.WriteFile(path, whole[:len(whole)-cut], 0o600); err != nil {
			t.Fatal(err)
		}
		var again Log
		_, at, err := Open(path, &again)
		got := again.Since(nil, math.MaxInt)
		if !reflect.DeepEqual(got, want) || !at.Equal(horizon) || (err != nil) != (cut > 0) {
			t.Errorf("without %d bytes: %+v, %v, %v", cut, got, at, err)
		}
	}
}
