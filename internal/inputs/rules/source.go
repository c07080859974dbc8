package rules

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"
)

// pollEvery is how often a Source looks at its files. A change takes two looks.
const pollEvery = 500 * time.Millisecond

// Source has the rules in force. It follows a file and the lists that this names; the zero
// Source has none, and takes what it is given. A nil Source has no rules. Poll and Give
// take one caller at a time, and the other methods are safe for concurrent use.
type Source struct {
	current atomic.Pointer[Set]
	refused atomic.Pointer[error]

	path         string
	files        []string // of the last attempt
	tried, found [sha256.Size]byte
	given        []byte
	memory       *memory // nil unless the rules govern a store
}

// Open loads a file.
func Open(path string) (*Source, error) {
	f := &Source{path: path, files: []string{path}}
	f.found = f.sum()
	return f, f.reload()
}

// Remember has the Source keep, in a file, the rules under which a store was filled. A change of
// a lifetime then keeps what is stored, also across a restart, and a change that discards objects
// is logged before it applies. Call it before the rules are in use.
func (f *Source) Remember(store Store) {
	f.memory = openMemory(store)
	if s := f.Current(); s != nil {
		f.memory.follow(s)
	}
}

// Current returns the rules that were last accepted.
func (f *Source) Current() *Set {
	if f == nil {
		return nil
	}
	return f.current.Load()
}

// Refused returns what is wrong with the latest rules, or nil.
func (f *Source) Refused() error {
	if f == nil || f.refused.Load() == nil {
		return nil
	}
	return *f.refused.Load()
}

// Give replaces the rules by the result of Set.Packed, unless they come from a file. An objection
// refuses any but none. It reports whether they were new; on an error the old rules stay.
func (f *Source) Give(packed []byte, objection error) (tried bool, err error) {
	if f.path != "" || bytes.Equal(packed, f.given) {
		return false, nil
	}
	var s *Set
	f.given = packed
	if len(packed) > 0 {
		s, err = unpack(packed)
		err = cmp.Or(objection, err)
	}
	return true, f.accept(s, err)
}

// Follow polls the Source that current returns until ctx ends, and reports each change.
func Follow(ctx context.Context, current func() *Source, tried func(*Set, error)) {
	for ticks := time.Tick(pollEvery); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		f := current()
		if changed, err := f.Poll(); changed {
			tried(f.Current(), err)
		}
	}
}

// Poll loads the files if they have changed and are as the last call found them: half a
// file may be valid, and say something else. It reports whether the rules, or what is wrong
// with them, are new. On an error the old rules stay.
func (f *Source) Poll() (changed bool, err error) {
	if f == nil || f.path == "" {
		return false, nil
	}
	before := f.found
	f.found = f.sum()
	if f.found == f.tried || f.found != before {
		return false, nil
	}
	rules, refusal := f.Current().Packed(), fmt.Sprint(f.Refused())
	err = f.reload()
	return !bytes.Equal(f.Current().Packed(), rules) || fmt.Sprint(err) != refusal, err
}

// reload records the sum from before it reads, so that a change meanwhile is not missed.
// If the set of lists has changed, that costs a second load.
func (f *Source) reload() error {
	s, err := load(f.path)
	f.files, f.tried = s.files, f.found
	return f.accept(s, err)
}

func (f *Source) accept(s *Set, err error) error {
	if err == nil {
		if f.memory != nil {
			f.memory.follow(s)
		} else if s != nil && f.Current() != nil {
			s.losses = Losses(f.Current(), s, nil)
		}
		f.current.Store(s)
	}
	f.refused.Store(&err)
	return err
}

func (f *Source) sum() [sha256.Size]byte {
	h := sha256.New()
	for _, path := range f.files {
		var n int64
		file, err := os.Open(path)
		if err == nil {
			n, err = io.Copy(h, io.LimitReader(file, int64(maxFile)+1))
			file.Close()
		}
		fmt.Fprintln(h, n, err)
	}
	return [sha256.Size]byte(h.Sum(nil))
}
