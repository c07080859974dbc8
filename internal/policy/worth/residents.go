package worth

import (
	"math/bits"
	"math/rand/v2"
)

const (
	pageSize  = 256
	placedBit = 1 << 31
)

// resident is a Copy with its value, in 48 bytes.
type resident struct {
	object, label uint64
	size          int64
	value         Fading
	at            Time   // of value
	link          uint32 // placedBit, and the next of its bucket
}

func (r *resident) copy() Copy { return Copy{r.object, r.label, r.size, r.placed()} }

func (r *resident) placed() bool { return r.link&placedBit != 0 }

func (r *resident) place(placed bool) {
	r.link &^= placedBit
	if placed {
		r.link |= placedBit
	}
}

// residents is an array without gaps, to sample from, and a chained hash table
// over it. It takes half the memory of a slice and a map. A link is a position
// plus one, so that 0 ends a chain.
type residents struct {
	pages      []*[pageSize]resident
	buckets    []uint32
	multiplier uint64 // random, so that no client can choose objects for one bucket
	len        int
}

func newResidents() residents {
	return residents{buckets: make([]uint32, 8), multiplier: rand.Uint64() | 1}
}

func (t *residents) at(i int) *resident { return &t.pages[uint(i)/pageSize][uint(i)%pageSize] }

func (t *residents) bucket(object uint64) *uint32 {
	i, _ := bits.Mul64(object*t.multiplier, uint64(len(t.buckets)))
	return &t.buckets[i]
}

// search returns an object's position or -1, and the link that leads there.
func (t *residents) search(object uint64) (i int, link *uint32) {
	for link = t.bucket(object); ; link = &t.at(i).link {
		i = int(*link&^placedBit) - 1
		if i < 0 || t.at(i).object == object {
			return i, link
		}
	}
}

func (t *residents) find(object uint64) *resident {
	if i, _ := t.search(object); i >= 0 {
		return t.at(i)
	}
	return nil
}

func (t *residents) push(r resident) {
	if t.len == len(t.buckets) {
		t.buckets = make([]uint32, t.len+t.len/2)
		for i := range t.len {
			t.chain(i)
		}
	}
	if t.len == len(t.pages)*pageSize {
		t.pages = append(t.pages, new([pageSize]resident))
	}
	*t.at(t.len) = r
	t.chain(t.len)
	t.len++
}

func (t *residents) pop() Copy {
	t.len--
	t.unchain(t.len)
	return t.at(t.len).copy()
}

func (t *residents) swap(i, j int) {
	if i != j {
		t.unchain(i)
		t.unchain(j)
		*t.at(i), *t.at(j) = *t.at(j), *t.at(i)
		t.chain(i)
		t.chain(j)
	}
}

func (t *residents) chain(i int) {
	r := t.at(i)
	head := t.bucket(r.object)
	r.link = r.link&placedBit | *head
	*head = uint32(i + 1)
}

func (t *residents) unchain(i int) {
	r := t.at(i)
	_, link := t.search(r.object)
	*link = *link&placedBit | r.link&^placedBit
}
