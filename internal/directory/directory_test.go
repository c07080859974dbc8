package directory

import (
	"math"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/policy/worth"
)

// row is nodes in a line, with the origin behind the first, that pass encoded messages.
type row struct {
	t       testing.TB
	network *Network
	members []*Member
	now     time.Duration
	// located is what a controller would have heard. older nodes have no titles.
	located map[address.Hash]Location
	older   []address.Node
}

func newRow(t testing.TB, size int, capacity, memory int64) *row {
	r := &row{t: t, network: &Network{}, located: map[address.Hash]Location{}}
	for i := range size {
		r.network.Peers = append(r.network.Peers,
			Peer{ID: address.Node(i + 1), Capacity: capacity, OriginCost: float32(i + 10)})
		for j := range size {
			r.network.Costs = append(r.network.Costs, float32(max(i-j, j-i)))
		}
	}
	r.network.Homes = Homes(r.network.Peers, 0)
	r.members = make([]*Member, size)
	for _, p := range r.network.Peers {
		r.start(p.ID, capacity, memory)
	}
	return r
}

// start gives a node an empty memory, and new sessions.
func (r *row) start(id address.Node, capacity, memory int64) {
	r.members[id-1] = NewMember(Config{
		Self: id, Capacity: capacity, Memory: memory,
		Located: func(l Location) { r.located[l.Title] = l },
		Server: func(title address.Hash) address.Node {
			return r.members[id-1].Vantage().Server(new(r.located[title]))
		},
	}, r.network)
	for _, p := range r.network.Peers {
		titles := !slices.Contains(r.older, id) && !slices.Contains(r.older, p.ID)
		r.members[id-1].Open(p.ID, titles)
		if r.members[p.ID-1] != nil {
			r.members[p.ID-1].Open(id, titles)
		}
	}
}

func (r *row) send(from, to address.Node, m Message) Message {
	if slices.Contains(r.older, to) && hasTitles(m) {
		r.t.Fatalf("node %d cannot read %+v", to, m)
	}
	decoded, err := Decode(m.Append(nil))
	if err != nil {
		r.t.Fatalf("%+v: %v", m, err)
	}
	return r.members[to-1].Receive(from, decoded)
}

func (r *row) settle() {
	for range 3 {
		r.tick(maxDelay)
	}
}

func (r *row) tick(after time.Duration) {
	r.now += after
	for i, m := range r.members {
		m.Due(r.now, func(to address.Node, message Message) { r.send(address.Node(i+1), to, message) })
	}
	for _, m := range r.members {
		m.Review()
	}
}

func copyOf(object uint64) worth.Copy {
	return worth.Copy{Object: object, Label: object * 0x9e3779b97f4a7c15 >> 16, Size: 1}
}

func (r *row) home(object uint64) *Member {
	return r.members[r.network.Homes[KeyOf(object, copyOf(object).Label).Slice]-1]
}

// request returns the home's answer, or nil for a hit.
func (r *row) request(id address.Node, object uint64) (a *Answer) {
	c := copyOf(object)
	return r.serve(id, c, Lookup{Key: KeyOf(object, c.Label), Requested: true})
}

func (r *row) serve(id address.Node, c worth.Copy, l Lookup) (a *Answer) {
	m := r.members[id-1]
	m.Served(c.Size)
	if m.Copies.Has(c.Object) {
		m.Count(l.Key, l.Viewer, 1)
		return nil
	}
	m.Begin(l.Key)
	defer m.End(l.Key)
	if home, message := m.Ask(&l, false); home != address.AnyNode {
		reply := r.send(id, home, message)
		r.send(home, id, reply)
		a = reply.Answer
	}
	a = m.Learn(l, a)
	m.Offer(c)
	return a
}

func (r *row) value(id address.Node, object uint64) float64 {
	_, value, _ := r.members[id-1].Copies.Find(object, r.members[id-1].Now())
	return float64(value.Sum())
}

func TestSourcesAreTheNearestAndEndWithTheFetcher(t *testing.T) {
	r := newRow(t, 6, 1000, 1<<20)
	var sequence uint32
	for i, want := range [][]address.Node{nil, {1}, {2, 1}, {3, 2, 1}, {4, 3, 1}} {
		a := r.request(address.Node(i+1), 7)
		if !slices.Equal(a.Sources, want) || a.Sequence <= sequence || want != nil && a.Fetcher != 1 {
			t.Errorf("node %d is told %+v, want the sources %v", i+1, a, want)
		}
		sequence = a.Sequence
	}
}

func TestLastCopyIsWorthMuchAndItsNeighbourLittle(t *testing.T) {
	r := newRow(t, 3, 1e9, 1<<20) // so large that no time passes
	r.request(1, 7)
	r.request(1, 7)
	r.settle()
	alone := r.value(1, 7)
	r.request(2, 7)
	r.settle()
	// Node 1's copy now saves one link, for its own clients only; before, ten for everyone.
	if beside := r.value(1, 7); beside <= 0 || beside > alone/5 {
		t.Errorf("the copy is worth %v alone, and %v beside another", alone, beside)
	}
	r.members[1].Remove(7)
	r.settle()
	if r.value(1, 7) < alone {
		t.Errorf("the copy is worth %v as the last again, and was worth %v", r.value(1, 7), alone)
	}
}

// plainValue follows the definition of a copy's value word for word.
func plainValue(h *home, e *entry, at int, holders map[int]worth.Fading) (value worth.Fading) {
	rates := h.forecast.rates(nil, h.view, e)
	for i, p := range h.Peers {
		costs, other := h.costsFrom(i), p.OriginCost
		for holder := range holders {
			if holder != at {
				other = min(other, costs[holder])
			}
		}
		value.Add(max(0, other-costs[at]), &rates[i])
	}
	return value
}

func TestOnePassGivesEveryHoldersValue(t *testing.T) {
	r, random := newRow(t, 8, 1000, 1<<20), rand.New(rand.NewPCG(1, 1))
	for object := range uint64(50) {
		for range 1 + random.IntN(8) {
			r.request(address.Node(1+random.IntN(8)), object)
		}
		h, got := r.home(object).home, map[int]worth.Fading{}
		for holder, value := range h.valuer.values(h, h.find(object)) {
			got[holder] = value
		}
		for holder, value := range got {
			if want := plainValue(h, h.find(object), holder, got); value != want {
				t.Errorf("object %d at %d is worth %v, want %v", object, holder, value, want)
			}
		}
	}
}

func TestHomesKnowTheHoldersAfterEvictionsRestartsAndMoves(t *testing.T) {
	const objects = 400
	r, random := newRow(t, 5, 20, 1<<20), rand.New(rand.NewPCG(2, 2))
	for round := range 30 {
		for i := range 300 {
			r.request(address.Node(1+random.IntN(5)), uint64(random.ExpFloat64()*60)%objects)
			if i%50 == 0 {
				r.settle()
			}
		}
		switch id := address.Node(1 + random.IntN(5)); round % 3 {
		case 1:
			r.start(id, 20, 1<<20)
		case 2:
			moved := *r.network
			moved.Peers = slices.Clone(moved.Peers)
			moved.Peers[id-1].Capacity = 10 + random.Int64N(30)
			moved.Homes, r.network = Homes(moved.Peers, 0), &moved
			for i, m := range r.members {
				m.SetNetwork(address.Node(i+1), r.network)
			}
		}
		r.settle()
		for object := range uint64(objects) {
			var got, want []address.Node
			for _, h := range r.home(object).Explain(Key{Object: object}).Holders {
				got = append(got, h.Node)
			}
			for i, m := range r.members {
				if m.Copies.Has(object) {
					want = append(want, address.Node(i+1))
				}
			}
			if !slices.Equal(got, want) {
				t.Fatalf("round %d: object %d is listed at %v, and held at %v", round, object, got, want)
			}
		}
	}
}

func TestValueSurvivesTheHomesRestart(t *testing.T) {
	r := newRow(t, 2, 1e9, 1<<20)
	home := r.home(7).Peers[r.home(7).self].ID
	for range 50 {
		r.request(3-home, 7)
	}
	r.settle()
	before := r.value(3-home, 7)
	r.start(home, 1e9, 1<<20)
	r.settle()
	if r.value(3-home, 7) < before/2 || r.value(3-home, 7) > 2*before {
		t.Errorf("the copy was worth %v, and is now worth %v", before, r.value(3-home, 7))
	}
}

func TestDirectoryIsBoundedAndKeepsWhatIsHeld(t *testing.T) {
	const limit = 64 << 10
	r := newRow(t, 1, 50, limit)
	for object := range uint64(20000) {
		r.request(1, object%20)
		r.request(1, 1000+object)
	}
	if _, bytes := r.members[0].Size(); bytes > limit+2*entryBytes || bytes < limit/2 {
		t.Errorf("%d bytes under a limit of %d", bytes, limit)
	}
	for object := range uint64(20) {
		if len(r.members[0].Explain(Key{Object: object}).Holders) != 1 {
			t.Errorf("the popular object %d is not listed", object)
		}
	}
}

func TestHomesFollowCapacityAndMoveOnlyWithTheirNode(t *testing.T) {
	peers := []Peer{{ID: 1, Capacity: 100}, {ID: 2, Capacity: 300}, {ID: 7, Capacity: 600}}
	all, fewer, share := Homes(peers, 0), Homes(peers[1:], 0), map[address.Node]float64{}
	for slice, home := range all {
		share[home] += 1000.0 / Slices
		if home != 1 && fewer[slice] != home {
			t.Fatalf("slice %d moves from %d when node 1 goes", slice, home)
		}
	}
	for _, p := range peers {
		if math.Abs(share[p.ID]-float64(p.Capacity)) > 25 {
			t.Errorf("node %d has %.0f of 1000, want %d", p.ID, share[p.ID], p.Capacity)
		}
	}
}

func FuzzMessage(f *testing.F) {
	value := worth.Fading{1, 2, 3, 4}
	whole := Message{
		Asked: 5, Reset: true, Values: []Value{{9, value}},
		Reports: []Report{{KeyOf(1, uint64(address.MaxHash)), true, 0.5, value, 7e5}, {Key: Key{Object: 2}}},
		Views:   []View{{Key{4, 1, 1<<36 + 5, true}, 1, 2, 3e5}},
		Lookup: &Lookup{
			Key: KeyOf(3, 0xabcdef123456), Requested: true, Viewer: 1, Again: true, Tried: 2, Threshold: 6,
		},
		Answer: &Answer{
			Sources: []address.Node{2, 4095}, Fetcher: 2, Sequence: 8, Value: value, Keep: true, WantsSize: true,
		},
	}
	encoded := whole.Append(nil)
	if got, err := Decode(encoded); err != nil || !reflect.DeepEqual(got, whole) {
		f.Fatalf("decoded %+v, %v", got, err)
	}
	for i := range encoded {
		if _, err := Decode(encoded[:i]); err == nil {
			f.Errorf("the first %d bytes pass for a message", i)
		}
		f.Add(slices.Concat(encoded[:i], []byte{0xff}, encoded[i+1:]))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := Decode(b)
		if err != nil {
			return
		}
		// Whatever decodes leaves the home able to answer in messages that decode too.
		r := newRow(t, 2, 10, 1<<20)
		r.send(1, 2, r.send(2, 1, m))
		r.request(2, 1)
		r.settle()
	})
}

// BenchmarkMemory gives the heap that a held object takes: its copy, and its entry at its home.
func BenchmarkMemory(b *testing.B) {
	const objects = 1 << 20
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc) / objects
	}
	for b.Loop() {
		r := newRow(b, 1, objects, math.MaxInt64)
		m, empty := r.members[0], heap()
		for object := range uint64(objects) {
			r.request(1, object)
		}
		_, counted := m.Size()
		full := heap()
		m.home = nil
		b.ReportMetric(float64(counted)/objects, "counted-B/entry")
		b.ReportMetric(full-heap(), "B/entry")
		b.ReportMetric(heap()-empty, "B/copy")
		runtime.KeepAlive(m)
	}
}
