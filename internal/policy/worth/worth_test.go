package worth

import (
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"
)

func steady(value float32) Fading { return Fading{len(Lives) - 1: value} }

func TestDecayFollowsEachLife(t *testing.T) {
	for _, elapsed := range []Time{0, 1, 777, Turnover, 40*Turnover + 3, math.MaxUint32} {
		for k, left := range Decay(elapsed) {
			want := math.Exp(-float64(elapsed) / float64(Turnover) / float64(Lives[k]))
			if math.Abs(float64(left)-want) > 1e-6 {
				t.Errorf("after %d, life %v has %v left, want %v", elapsed, Lives[k], left, want)
			}
		}
	}
}

func TestNewcomerMustBeWorthMoreThanItsVictims(t *testing.T) {
	var evicted []uint64
	c := New(30, 1, func(c Copy) { evicted = append(evicted, c.Object) })
	for object, value := range []float32{1, 5, 9} {
		c.Admit(Copy{Object: uint64(object), Size: 10}, steady(value), 0)
	}
	for _, offer := range []struct {
		size    int64
		value   float32
		placed  bool
		evicted []uint64
	}{
		{10, 1, false, nil}, {20, 2.9, false, nil}, {31, 99, false, nil},
		{20, 3.1, false, []uint64{0, 1}}, {30, 0, true, []uint64{2, 13}}, {10, 1e12, false, nil},
	} {
		evicted = nil
		object := uint64(10 + c.Len())
		kept := c.Admit(Copy{Object: object, Size: offer.size, Placed: offer.placed}, steady(offer.value), 0)
		slices.Sort(evicted)
		if kept != (offer.evicted != nil) || !slices.Equal(evicted, offer.evicted) {
			t.Errorf("%+v: kept %v, and evicted %v", offer, kept, evicted)
		}
	}
}

func TestBurstFadesAndSteadyValueStays(t *testing.T) {
	c := New(2, 1, func(Copy) {})
	start := Time(math.MaxUint32 - 5) // time wraps around meanwhile
	c.Admit(Copy{Object: 1, Size: 1}, Fading{0: 100}, start)
	c.Admit(Copy{Object: 2, Size: 1}, steady(2), start)
	if !c.Admit(Copy{Object: 3, Size: 1}, steady(1), start+Turnover) || c.Has(1) || !c.Has(2) {
		t.Error("the copy whose burst is over has not been the one to go")
	}
}

func TestBooksBalance(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 50 {
		sizes, capacity := map[uint64]int64{}, int64(300)
		c := New(capacity, 1, func(c Copy) { delete(sizes, c.Object) })
		for now := range Time(200) {
			object, size := random.Uint64N(80), random.Int64N(21)
			switch action := random.IntN(10); {
			case action == 0:
				c.Remove(object)
				delete(sizes, object)
			case action == 1:
				capacity = 30 * size
				c.SetCapacity(capacity, now)
			case c.Has(object) && c.Grow(object, size, now):
				sizes[object] += size
			case !c.Has(object) && c.Admit(Copy{Object: object, Size: size}, steady(float32(action)), now):
				sizes[object] = size
			}
			var used int64
			for object, size := range sizes {
				if held, _, _ := c.Find(object, now); held.Size != size || !c.Has(object) {
					t.Fatalf("object %d has %d bytes, want %d", object, held.Size, size)
				}
				used += size
			}
			if c.Used() != used || c.Len() != len(sizes) || used > capacity {
				t.Fatalf("%d copies of %d bytes in %d, want %d of %d", c.Len(), c.Used(), capacity, len(sizes), used)
			}
		}
	}
}

func BenchmarkMillionCopies(b *testing.B) {
	const copies = 1_000_000
	heapBytes := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	before := heapBytes()
	c, object := New(copies, 1, func(Copy) {}), uint64(0)
	for ; object < copies; object++ {
		c.Admit(Copy{Object: object, Size: 1}, steady(1), 0)
	}
	for b.Loop() {
		object++
		c.Admit(Copy{Object: object, Size: 1}, steady(float32(object)), 0)
	}
	b.ReportMetric((heapBytes()-before)/float64(c.Len()), "B/copy")
}

func TestACopyMustPayForBeingWrittenOnceTheCacheIsFull(t *testing.T) {
	c := New(100, 1, func(Copy) {})
	c.WriteCost = steady(1).Lasting()
	offer := func(object uint64, size int64, value float32) bool {
		return c.Admit(Copy{Object: object, Size: size}, steady(value), 0)
	}
	for object := range uint64(10) {
		if !offer(object, 10, 0.5) {
			t.Fatal("a cache that is still filling has refused a copy")
		}
	}
	if offer(20, 10, 1.4) || !offer(21, 5, 1.6) {
		t.Error("a newcomer must be worth its victim and the write, and no more")
	}
	if offer(22, 5, 1.4) || c.Threshold(0) < c.WriteCost || !offer(23, 5, 1.6) {
		t.Error("the same must hold in the gap that the victim has left")
	}
	if offer(24, 40, 2.4) || !offer(25, 40, 2.7) {
		t.Error("a copy of four times the usual size must pay twice as much for each byte")
	}
	for object := range uint64(30) {
		c.Remove(object)
	}
	if !offer(26, 10, 0) || !offer(27, 10, 0) {
		t.Error("a cache that has been emptied does not fill again")
	}
}
