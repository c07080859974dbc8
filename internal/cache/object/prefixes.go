package object

import (
	"iter"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// prefixSet finds the values whose prefix a key has, with one probe for each length of a prefix.
// Its zero value is empty. over and empty take no lock; put and remove take one caller at a time.
type prefixSet[V comparable] struct {
	values  sync.Map              // of V, by prefix
	lengths atomic.Pointer[[]int] // rising; nil while the set is empty
	counts  map[int]int           // of the prefixes, by length
}

func (s *prefixSet[V]) empty() bool { return s.lengths.Load() == nil }

func (s *prefixSet[V]) put(prefix string, value V) {
	_, replaced := s.values.Swap(prefix, value)
	if replaced {
		return
	}
	if s.counts == nil {
		s.counts = map[int]int{}
	}
	s.counts[len(prefix)]++
	if s.counts[len(prefix)] == 1 {
		s.listLengths()
	}
}

// remove does nothing if another value has taken the place of this one.
func (s *prefixSet[V]) remove(prefix string, value V) {
	if !s.values.CompareAndDelete(prefix, value) {
		return
	}
	s.counts[len(prefix)]--
	if s.counts[len(prefix)] == 0 {
		delete(s.counts, len(prefix))
		s.listLengths()
	}
}

func (s *prefixSet[V]) listLengths() {
	if len(s.counts) == 0 {
		s.lengths.Store(nil)
	} else {
		s.lengths.Store(new(slices.Sorted(maps.Keys(s.counts))))
	}
}

// get returns the zero value for a prefix that the set lacks.
func (s *prefixSet[V]) get(prefix string) (value V) {
	if found, ok := s.values.Load(prefix); ok {
		return found.(V)
	}
	return value
}

// over yields the values of the prefixes that a key starts with.
func (s *prefixSet[V]) over(key string) iter.Seq[V] {
	return func(yield func(V) bool) {
		lengths := s.lengths.Load()
		if lengths == nil {
			return
		}
		for _, length := range *lengths {
			if length > len(key) {
				return
			}
			if value, ok := s.values.Load(key[:length]); ok && !yield(value.(V)) {
				return
			}
		}
	}
}
