package evict

import (
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
	"time"
)

// recorded is a cache that lists what it evicts.
type recorded struct {
	*Cache[int]
	gone []int
}

func newRecorded(t testing.TB, config Config) *recorded {
	t.Helper()
	r := &recorded{}
	var err error
	r.Cache, err = New(config, func(k int) { r.gone = append(r.gone, k) })
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func (r *recorded) request(key int, placed bool) bool {
	hit := r.Touch(key)
	if !hit {
		r.Add(key, 1, placed)
	}
	return hit
}

func (r *recorded) holds(key int) bool {
	_, ok := r.Size(key)
	return ok
}

func TestAccountsMatchUnderRandomCalls(t *testing.T) {
	for _, policy := range Policies {
		rng := rand.New(rand.NewPCG(1, 2))
		capacity := int64(500)
		c := newRecorded(t, Config{Policy: policy, Capacity: capacity, Split: 0.2, Jump: 3})
		held := map[int]int64{}
		for range 30000 {
			key := rng.IntN(200)
			switch op := rng.IntN(100); {
			case op < 50:
				size := rng.Int64N(40)
				delete(held, key)
				if c.Add(key, size, rng.IntN(3) == 0) {
					held[key] = size
				} else if len(c.gone) > 0 {
					t.Fatalf("%s: a refusal evicted %v", policy, c.gone)
				}
			case op < 90:
				if _, want := held[key]; c.Touch(key) != want {
					t.Fatalf("%s: Touch(%d) is not %v", policy, key, want)
				}
			case op < 98:
				c.Remove(key)
				delete(held, key)
			case op < 99:
				c.Place(func(k int) bool { return (k+key)%3 == 0 })
			default:
				capacity = rng.Int64N(1000)
				c.SetCapacity(capacity)
			}
			for _, k := range c.gone {
				delete(held, k)
			}
			c.gone = nil
			var used int64
			for _, size := range held {
				used += size
			}
			if c.Used() != used || c.Len() != len(held) || used > capacity {
				t.Fatalf("%s: %d keys in %d bytes, want %d in %d of %d",
					policy, c.Len(), c.Used(), len(held), used, capacity)
			}
		}
	}
}

// LRU is modified LRU with an endless jump, so one plain list checks both.
func TestRecencyOrdersMatchAPlainList(t *testing.T) {
	const capacity = 50
	for _, config := range []Config{
		{Policy: LRU, Jump: math.MaxInt32}, {Policy: Placed, Jump: math.MaxInt32},
		{Policy: ModifiedLRU, Jump: 1}, {Policy: ModifiedLRU, Jump: 7}, {Policy: ModifiedLRU, Jump: math.MaxInt32},
	} {
		config.Capacity = capacity
		c, rng := newRecorded(t, config), rand.New(rand.NewPCG(3, 4))
		var list, gone []int
		for range 20000 {
			key := rng.IntN(120)
			rank := slices.Index(list, key)
			if rank >= 0 {
				list = slices.Delete(list, rank, rank+1)
			} else {
				rank = 0
				if len(list) == capacity {
					gone, list = append(gone, list[0]), list[1:]
				}
			}
			list = slices.Insert(list, min(rank+config.Jump, len(list)), key)
			c.request(key, false)
		}
		if !slices.Equal(c.gone, gone) {
			t.Errorf("%+v evicts in another order than the list", config)
		}
	}
}

func TestPlacedIsNeverDisplacedByUnplaced(t *testing.T) {
	c := newRecorded(t, Config{Capacity: 10})
	c.Add(1, 6, true)
	for key := 100; key < 200; key++ {
		c.request(key, false)
	}
	if !c.holds(1) || !c.holds(196) || c.holds(195) {
		t.Error("the spare room did not serve as LRU beside the placed key")
	}
	if c.Add(2, 5, false) || !c.Add(2, 4, true) || c.PlacedBytes() != 10 {
		t.Error("only a placed key may take the last room")
	}
	c.Place(func(k int) bool { return k == 2 })
	if !c.holds(1) || !c.Add(3, 6, false) || c.holds(1) || !c.holds(2) {
		t.Error("a key that is no longer placed should stay until its room is needed")
	}
}

func TestLFUResistsAScanAndForgets(t *testing.T) {
	c := newRecorded(t, Config{Policy: LFU, Capacity: 10})
	for i := range 100000 {
		c.request(i%10, false)
	}
	for key := 1000; key < 1500; key++ {
		c.request(key, false)
	}
	if len(c.gone) > 0 {
		t.Errorf("a scan evicted %v", c.gone)
	}
	// Without ageing, each new key would need 10,000 requests.
	for i := range 3000 {
		c.request(20+i%10, false)
	}
	for key := 20; key < 30; key++ {
		if !c.holds(key) {
			t.Errorf("the new favourite %d is not held", key)
		}
	}
}

func TestLFUWeighsEveryVictim(t *testing.T) {
	c := newRecorded(t, Config{Policy: LFU, Capacity: 2})
	for _, key := range []int{1, 1, 1, 2} {
		c.request(key, false)
	}
	if c.Add(3, 2, false) {
		t.Error("a large key with one request displaced a key with three")
	}
}

func TestHybridKeepsItsSplit(t *testing.T) {
	c := newRecorded(t, Config{Policy: Hybrid, Capacity: 100, Split: 0.1})
	for i := range 5000 {
		c.request(i%150, true)
	}
	if c.PlacedBytes() != 90 {
		t.Errorf("the colored area holds %d, want 90", c.PlacedBytes())
	}
	hits := 0
	for i := range 100 {
		if c.request(1000+i%5, false) {
			hits++
		}
	}
	if hits != 95 || c.PlacedBytes() != 90 {
		t.Errorf("new uncolored keys hit %d times, want 95, beside %d colored bytes", hits, c.PlacedBytes())
	}
}

func TestAdmissionNeedsTheThresholdWithinTheTimer(t *testing.T) {
	a := Admission[string]{Threshold: 3, Timer: time.Minute}
	for i, step := range []struct {
		second int64
		key    string
		want   bool
	}{{0, "a", false}, {1, "a", false}, {2, "b", false}, {3, "a", true}, {4, "a", true}, {59,
		"b", false}, {60, "b", false}, {61, "a", false}} {
		if got := a.Admit(step.key, time.Unix(step.second, 0)); got != step.want {
			t.Errorf("step %d: admitted %v", i, got)
		}
	}
	if !new(Admission[int]).Admit(1, time.Time{}) {
		t.Error("the zero value refused a key")
	}
}

func TestBadConfigIsRefused(t *testing.T) {
	for _, config := range []Config{{Policy: "fifo"}, {Capacity: -1}, {Jump: -1}, {Split: 1.5}, {Split: math.NaN()}} {
		if _, err := New[int](config, nil); err == nil {
			t.Errorf("%+v was accepted", config)
		}
	}
}

func BenchmarkMillionKeys(b *testing.B) {
	const keys = 1 << 20
	heapBytes := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	for _, policy := range Policies {
		b.Run(string(policy), func(b *testing.B) {
			before := heapBytes()
			c, _ := New[uint64](Config{Policy: policy, Capacity: keys, Split: DefaultSplit}, nil)
			for key := range uint64(keys) {
				c.Add(key, 1, key%2 == 0)
			}
			rng := rand.New(rand.NewPCG(1, 1))
			for b.Loop() {
				if key := rng.Uint64N(2 * keys); !c.Touch(key) {
					c.Add(key, 1, key%2 == 0)
				}
			}
			b.ReportMetric((heapBytes()-before)/float64(c.Len()), "B/key")
		})
	}
}
