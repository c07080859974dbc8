package reconcile

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// shuffling is a switch that keeps no order within a write.
type shuffling struct {
	*steer.Memory
	random *rand.Rand
	log    []steer.Update
}

func (s *shuffling) Tables(context.Context) (*steer.Tables, error) {
	var all []steer.Entry
	for table := range steer.NumTables {
		all = slices.AppendSeq(all, s.Read(table))
	}
	return steer.Collect(slices.Values(all)), nil
}

func (s *shuffling) Sizes(context.Context) (sizes [steer.NumTables]int, _ error) {
	for table := range steer.RouteTable {
		sizes[table] = s.Size(table)
	}
	return sizes, nil
}

func (s *shuffling) Write(_ context.Context, updates []steer.Update) error {
	s.random.Shuffle(len(updates), func(i, j int) { updates[i], updates[j] = updates[j], updates[i] })
	s.log = append(s.log, updates...)
	return errors.Join(s.Memory.Write(updates)...)
}

const contentSize = 20

func randomTables(random *rand.Rand) *steer.Tables {
	node := func() address.Node { return address.Node(1 + random.IntN(3)) }
	t := &steer.Tables{
		Site: address.DefaultSite, Self: node(), MTU: 1500, Nodes: map[address.Node]bool{node(): true, node(): false},
	}
	for _, i := range random.Perm(2 * contentSize)[:contentSize-random.IntN(3)] {
		t.Content = append(t.Content, steer.NewContentEntry(address.MinHash+address.Hash(i), node()))
	}
	slices.Sort(t.Content)
	for _, i := range random.Perm(100)[:steer.ColorTable.DefaultSize()-random.IntN(40)] {
		t.Colors = append(t.Colors, steer.ColorRule{Value: 1, Mask: 1, Priority: int32(i + 1), Node: node()})
	}
	return t
}

func byKey(t *steer.Tables) map[steer.Key]steer.Action {
	m := map[steer.Key]steer.Action{}
	for e := range t.Entries() {
		m[e.Key] = e.Action
	}
	return m
}

func TestExactlyTheDifferenceIsWrittenEvenInFullTables(t *testing.T) {
	ctx, random := t.Context(), rand.New(rand.NewPCG(1, 2))
	sw := &shuffling{Memory: steer.NewMemory(contentSize), random: random}
	var r *Reconciler
	var err error
	have, counted := map[steer.Key]steer.Action{}, 0
	for round := range 200 {
		if round%3 == 0 {
			r, err = New(ctx, sw, func(n int) { counted += n })
			if err != nil {
				t.Fatal(err)
			}
		}
		tables := randomTables(random)
		want, difference := byKey(tables), 0
		for k, a := range want {
			if old, ok := have[k]; !ok || old != a {
				difference++
			}
			delete(have, k)
		}
		difference, counted, have = difference+len(have), 0, want
		for range 2 {
			if err := errors.Join(r.SetRules(ctx, tables), r.SetContent(ctx, tables.Content)); err != nil {
				t.Fatal(err)
			}
		}
		if got, _ := sw.Tables(ctx); !maps.Equal(byKey(got), want) || counted != difference {
			t.Fatalf("round %d: %d writes for %d differences; the switch has %+v", round, counted, difference, got)
		}
	}
}

func TestEntriesAreAddedBeforeOthersGoAndThePipelineStartsLast(t *testing.T) {
	ctx := t.Context()
	sw := &shuffling{Memory: steer.NewMemory(contentSize), random: rand.New(rand.NewPCG(1, 2))}
	r, err := New(ctx, sw, func(int) {})
	for first := 0; first < 2 && err == nil; first++ {
		err = r.SetRules(ctx,
			&steer.Tables{Site: address.DefaultSite, Self: 1, Partitions: steer.PartitionRange(0, first*2048, 4096, 1)})
	}
	var got []string
	for _, u := range sw.log {
		got = append(got, [...]string{"+", "=", "-"}[u.Op]+u.Key.Table.String())
	}
	if want := "+partition +site +partition -partition"; err != nil || strings.Join(got, " ") != want {
		t.Errorf("%v: wrote %v, want %s", err, got, want)
	}
	err = r.SetRules(ctx, &steer.Tables{Routes: map[netip.Prefix]steer.Route{netip.MustParsePrefix("::/0"): {}}})
	if err == nil || !strings.Contains(err.Error(), `"routes" holds 0`) || len(sw.log) != len(got) {
		t.Errorf("routes for a switch that has no such table: %v", err)
	}
}
