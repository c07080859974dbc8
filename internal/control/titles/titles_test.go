package titles

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"huecache/internal/address"
	"huecache/internal/control/reconcile"
	"huecache/internal/dataplane/steer"
	"huecache/internal/directory"
)

// memorySwitch refuses what a real switch would: a second insert, a missing entry, or one too many.
type memorySwitch struct {
	*steer.Memory
	size int
}

func (s memorySwitch) Tables(context.Context) (*steer.Tables, error) {
	return steer.Collect(s.Read(steer.ContentTable)), nil
}

func (s memorySwitch) Sizes(context.Context) (sizes [steer.NumTables]int, _ error) {
	sizes[steer.ContentTable] = s.size
	return sizes, nil
}

func (s memorySwitch) Write(_ context.Context, updates []steer.Update) error {
	for _, err := range s.Memory.Write(updates) {
		if err != nil {
			return err
		}
	}
	return nil
}

type rig struct {
	t *testing.T
	*Table
	sw         memorySwitch
	reconciler *reconcile.Reconciler
	steering   *Steering
}

// atTwo is the second node of a line.
var atTwo = directory.Vantage{Self: 2, Origin: 4, Cost: func(n address.Node) float32 {
	return max(float32(n)-2, 2-float32(n))
}}

func newRig(t *testing.T, size int) *rig {
	r := &rig{t: t, Table: NewTable(), sw: memorySwitch{steer.NewMemory(size), size}}
	var err error
	r.reconciler, err = reconcile.New(t.Context(), r.sw, func(int) {})
	if err != nil {
		t.Fatal(err)
	}
	r.steering = NewSteering(r.Table, r.reconciler, size)
	r.write(r.steering.Follow(atTwo, nil))
	return r
}

func (r *rig) write(changes []steer.ContentEntry) {
	r.t.Helper()
	if err := r.reconciler.ChangeContent(r.t.Context(), changes); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) step(budget int) {
	r.t.Helper()
	changes := r.steering.Next(budget)
	if len(changes) > budget {
		r.t.Fatalf("%d writes on a budget of %d", len(changes), budget)
	}
	r.write(changes)
}

func (r *rig) settle(budget int) *steer.Tables {
	r.t.Helper()
	r.step(budget)
	for r.steering.Busy() {
		r.step(budget)
	}
	tables, _ := r.sw.Tables(r.t.Context())
	return tables
}

func hashOf(i int) address.Hash { return address.Hash(uint64(i+1) * 0x9e3779b97f4a7c15 >> 16) }

func at(i int, bytes float32, keepers ...address.Node) directory.Location {
	return directory.Location{Title: hashOf(i), Keepers: keepers, Bytes: bytes}
}

func TestASwitchAndACacheEndUpWithWhatTheTableSays(t *testing.T) {
	const titles = 8000
	for seed := range uint64(4) {
		r, random := newRig(t, 2*titles), rand.New(rand.NewPCG(seed, 0))
		feed, told := NewFeed(r.Table), map[address.Hash]address.Node{}
		tell := func() (more bool) {
			servers, anew, more := feed.Next(atTwo)
			if anew {
				clear(told)
			}
			for _, s := range servers {
				told[s.Title] = s.Node
			}
			return more
		}
		plan := new(steer.Tables)
		for round := range 30 {
			count := random.IntN(titles)
			if round == 10*int(seed) {
				count = 2 * journalSize // more than the followers can catch up on
			}
			news := make([]directory.Location, count)
			for i := range news {
				keepers := []address.Node{address.Node(1 + random.IntN(8)), address.Node(9 + random.IntN(2))}
				news[i] = at(random.IntN(titles), random.Float32(), keepers[:random.IntN(3)]...)
			}
			r.Report(Source{Home: 1, Session: uint32(round)}, news, titles)
			if random.IntN(5) == 0 {
				r.Withdraw(func(s Source) bool { return int(s.Session) < round-2 })
				plan = new(steer.Tables)
				for i := random.IntN(50); i < titles; i += 50 {
					plan.Content = append(plan.Content, steer.NewContentEntry(hashOf(i), address.Node(1+i%3)))
				}
				slices.Sort(plan.Content)
				r.write(r.steering.Follow(atTwo, plan.Content))
			}
			r.step(random.IntN(3000))
			tell()
		}
		tables := r.settle(1000)
		for tell() {
		}
		for i := range titles {
			l := r.Find(hashOf(i))
			if got, want := tables.ContentNode(hashOf(i)), atTwo.Entry(&l, plan.ContentNode(hashOf(i))); got != want {
				t.Fatalf("seed %d: the switch sends %+v to %d, want %d", seed, l, got, want)
			}
			if got, want := told[hashOf(i)], atTwo.Server(&l); got != want {
				t.Fatalf("seed %d: the cache asks %d for %+v, want %d", seed, got, l, want)
			}
		}
	}
}

func TestAFullTableKeepsTheLargestTitlesAndRoomForThePlan(t *testing.T) {
	const size, titles = 40, 400
	r := newRig(t, size)
	for i := range titles {
		bytes := float32(1)
		if i%20 == 19 {
			bytes = 100
		}
		r.Report(Source{Home: 1}, []directory.Location{at(i, bytes, 3)}, titles)
		r.step(2)
	}
	var plan []steer.ContentEntry
	for i := range size / planShare {
		plan = append(plan, steer.NewContentEntry(hashOf(titles+i), 1))
	}
	slices.Sort(plan)
	r.write(r.steering.Follow(atTwo, plan))
	tables, large := r.settle(10), 0
	for i := 19; i < titles; i += 20 {
		if tables.ContentNode(hashOf(i)) == 3 {
			large++
		}
	}
	if len(tables.Content) != size || large < titles/20-1 || tables.ContentNode(plan[0].Hash()) != 1 {
		t.Errorf("%d entries, of which %d are for large titles", len(tables.Content), large)
	}
}

func TestStaleEntriesGoBeforeNewOnesAreWritten(t *testing.T) {
	r := newRig(t, 100)
	r.Report(Source{Home: 1}, []directory.Location{at(0, 1, 3)}, 100)
	r.settle(10)
	r.Report(Source{Home: 1}, []directory.Location{at(1, 5, 3), at(2, 9, 3), at(0, 0)}, 100)
	want := []steer.ContentEntry{steer.NewContentEntry(hashOf(0), 0), steer.NewContentEntry(hashOf(2), 3)}
	if got := r.steering.Next(2); !slices.Equal(got, want) || r.steering.Waiting() != 1 {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestTheTableIsBoundedAndOnlyItsHomeWithdrawsATitle(t *testing.T) {
	table := NewTable()
	table.Report(Source{Home: 1}, []directory.Location{at(0, 10, 3), at(1, 50, 3), at(2, 15, 3), at(3, 30, 3)}, 2)
	table.Report(Source{Home: 2}, []directory.Location{at(1, 0)}, 2)
	located := map[int]bool{}
	for i := range 4 {
		located[i] = table.Find(hashOf(i)).Keepers != nil
	}
	if want := map[int]bool{0: false, 1: true, 2: false, 3: true}; !maps.Equal(located, want) || table.Len() != 2 {
		t.Errorf("located: %v, want %v", located, want)
	}
}
