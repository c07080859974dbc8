package evict

import "container/heap"

const (
	// Counts halve after this many requests per key held. A shorter memory
	// follows change sooner, and ranks steady demand worse.
	agePeriod = 64
	// minHistory is the fewest absent keys whose counts are remembered.
	minHistory = 1024
)

// frequency is LFU with ageing: a heap by count. It remembers the counts of
// some absent keys, or a rising key could never overtake those that are held.
type frequency[K comparable] struct {
	table    *table[K]
	heap     []slot
	history  counts[K]
	requests int // since the counts were halved
}

func (f *frequency[K]) offer(key K, need int64) (uint32, bool) {
	f.age()
	count := min(f.history.take(key), maxCount-1) + 1
	if f.shortfall(0, count, need) > 0 {
		f.remember(key, count)
		return count, false
	}
	return count, true
}

// shortfall returns what is left of need after evicting, from the subtree at i,
// the entries that are used no more than count times.
func (f *frequency[K]) shortfall(i int, count uint32, need int64) int64 {
	if need <= 0 || i >= len(f.heap) || *f.at(i).count() > count {
		return need
	}
	need = f.shortfall(2*i+1, count, need-f.at(i).size)
	return f.shortfall(2*i+2, count, need)
}

func (f *frequency[K]) remember(key K, count uint32) {
	f.history.put(key, count, max(minHistory, len(f.heap)))
}

func (f *frequency[K]) age() {
	f.requests++
	if f.requests < agePeriod*max(len(f.heap), 16) {
		return
	}
	f.requests = 0
	// Halving keeps the heap in order.
	for i := range f.heap {
		*f.at(i).count() /= 2
	}
	f.history.halve()
}

func (f *frequency[K]) victim() slot { return f.heap[0] }

func (f *frequency[K]) insert(s slot) {
	*f.table.at(s).heapIndex() = uint32(len(f.heap))
	f.heap = append(f.heap, s)
	heap.Fix(f, len(f.heap)-1)
}

func (f *frequency[K]) touch(s slot) {
	heap.Fix(f, int(*f.table.at(s).heapIndex()))
	f.age()
}

func (f *frequency[K]) remove(s slot) {
	e := f.table.at(s)
	f.remember(e.key, *e.count())
	heap.Remove(f, int(*e.heapIndex()))
}

func (f *frequency[K]) at(i int) *entry[K] { return f.table.at(f.heap[i]) }

func (f *frequency[K]) Len() int { return len(f.heap) }

func (f *frequency[K]) Less(i, j int) bool { return *f.at(i).count() < *f.at(j).count() }

func (f *frequency[K]) Swap(i, j int) {
	f.heap[i], f.heap[j] = f.heap[j], f.heap[i]
	*f.at(i).heapIndex() = uint32(i)
	*f.at(j).heapIndex() = uint32(j)
}

// Push only completes heap.Interface: insert appends by itself, so that no slot
// is boxed.
func (f *frequency[K]) Push(s any) { f.heap = append(f.heap, s.(slot)) }

func (f *frequency[K]) Pop() any {
	f.heap = f.heap[:len(f.heap)-1]
	return nil
}
