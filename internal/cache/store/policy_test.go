package store

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"huecache/internal/layout"
	"huecache/internal/policy/evict"
)

// lottery evicts and refuses at random, and checks what the store tells it.
type lottery struct {
	t              *testing.T
	random         *rand.Rand
	residents      map[uint64]Resident
	capacity, used int64
	touched        []uint64
}

func newLottery(t *testing.T) *lottery {
	return &lottery{t: t, random: rand.New(rand.NewPCG(7, 8)), residents: map[uint64]Resident{}}
}

func (l *lottery) Admit(r Resident) ([]uint64, bool) {
	if r.Size > l.capacity || l.used+r.Size > l.capacity && l.random.IntN(4) == 0 {
		return nil, false
	}
	victims := l.shrink(l.capacity - r.Size)
	return append(victims, l.Restore(r)...), true
}

func (l *lottery) Restore(r Resident) []uint64 {
	if _, twice := l.residents[r.Key]; twice {
		l.t.Errorf("%+v came twice", r)
	}
	l.residents[r.Key] = r
	l.used += r.Size
	return l.shrink(l.capacity)
}

func (l *lottery) Touch(key, _ uint64) { l.touched = append(l.touched, key) }

func (l *lottery) Retag(r Resident, former Tag) {
	l.Remove(Resident{r.Key, r.Size, former})
	l.Restore(r)
}

func (l *lottery) Remove(r Resident) {
	if l.residents[r.Key] != r {
		l.t.Errorf("%+v left, and came as %+v", r, l.residents[r.Key])
	}
	delete(l.residents, r.Key)
	l.used -= r.Size
}

func (l *lottery) Resize(capacity int64) []uint64 {
	l.capacity = capacity
	return l.shrink(capacity)
}

func (l *lottery) shrink(limit int64) (victims []uint64) {
	for l.used > limit {
		key := slices.Sorted(maps.Keys(l.residents))[l.random.IntN(len(l.residents))]
		l.Remove(l.residents[key])
		victims = append(victims, key)
	}
	return victims
}

// putObject stores records from n on: a head and its chunks.
func putObject(t *testing.T, s *Store, n, chunks int) {
	t.Helper()
	put(t, s, n, 0)
	for i := 1; i <= chunks && s.Has(idOf(n)); i++ {
		_, err := s.Put(idOf(n+i), Tag{Object: idOf(n).Key()}, nil, bodyOf(n+i, 20000))
		check(t, err)
	}
}

func TestAPolicyTakesOverAndHearsOfEveryDeparture(t *testing.T) {
	s := open(t, 400<<10, 0, t.TempDir(), t.TempDir())
	putObject(t, s, 100, 3)
	s = reopenStore(t, s)
	l := newLottery(t)
	s.SetPolicy(l)
	want := Resident{idOf(101).Key(), layout.RecordSize(0, 20000), Tag{Object: idOf(100).Key()}}
	if len(l.residents) != 4 || l.residents[want.Key] != want {
		t.Fatalf("residents = %v", l.residents)
	}
	var used []uint64
	for i := range 1000 {
		used = append(used, s.Get(idOf(100+i*i%4)).id.Key())
	}
	s.WithPolicy(func() {})
	if !slices.Equal(l.touched, used) {
		t.Error("the uses are not in their order")
	}
	for i := range 300 {
		switch n := i * 7 % 31; i % 5 {
		case 0:
			s.Delete(idOf(n))
		case 1:
			s.Retag(Tag{Label(i), uint64(i)}, idOf(n))
		case 2:
			if r := put(t, s, n, 100); r != nil {
				flipIn(t, r.stripe.data, r.place.extent().offset())
				s.Get(idOf(n))
			}
		default:
			put(t, s, n, n*1000)
		}
	}
	s.Delete(idOf(100), idOf(101), idOf(102), idOf(103))
	s.health.fail(s.disks.dirs[0].disk.Load(), errNoDisk)
	if stats := s.Stats(); stats.Records != int64(len(l.residents)) || stats.Bytes != l.used || l.capacity != 200<<10 {
		t.Errorf("%+v, and the policy has %d of %d bytes", stats, l.used, l.capacity)
	}
	s.SetPolicy(nil)
	before := len(l.residents)
	if put(t, s, 200, 190<<10) == nil || len(l.residents) != before || s.Stats().Bytes > 200<<10 {
		t.Errorf("the configured policy is not back: %+v", s.Stats())
	}
}

func TestAHeadOutlivesItsChunksUnderEveryPolicy(t *testing.T) {
	const capacity, chunks = 300 << 10, 4
	for _, policy := range append([]evict.Policy{""}, evict.Policies...) {
		config := Config{Dirs: []string{t.TempDir()}, Evict: evict.Config{Policy: policy, Capacity: capacity}}
		for round := range 3 {
			s, err := Open(config)
			check(t, err)
			if policy == "" {
				s.SetPolicy(newLottery(t))
			}
			for object := 20 * round; object < 20*round+20; object++ {
				putObject(t, s, 10*object, chunks)
				for n := range 10*object + 10 {
					if s.Has(idOf(n)) && !s.Has(idOf(n/10*10)) {
						t.Fatalf("%q: chunk %d has lost its head", policy, n)
					}
				}
				if stats := s.Stats(); stats.Bytes > capacity || object > 5 && stats.Marked > stats.Records*2/3 {
					t.Fatalf("%q: %+v", policy, stats)
				}
			}
			check(t, s.Close())
		}
	}
}

func TestUsesStayInOrderWhileTheyAreDelivered(t *testing.T) {
	const records = 64
	s := open(t, 1<<20, 1<<20, t.TempDir())
	for n := range records {
		put(t, s, n, 100)
	}
	l := newLottery(t)
	s.SetPolicy(l)
	var done atomic.Bool
	var delivering sync.WaitGroup
	delivering.Go(func() {
		for !done.Load() {
			s.WithPolicy(func() {})
		}
	})
	var used []uint64
	for i := range 4 * maxTouches { // spread over the shards, so that none is full
		used = append(used, s.Get(idOf(i%records)).id.Key())
	}
	done.Store(true)
	delivering.Wait()
	s.WithPolicy(func() {
		if !slices.Equal(l.touched, used) {
			t.Error("the uses are not in their order")
		}
	})
}
