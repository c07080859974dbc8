//go:build linux

package xdp

import (
	"errors"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

func write(d *Datapath, op steer.Op, h address.Hash, node address.Node) error {
	return errors.Join(d.Write([]steer.Update{{Op: op, Entry: steer.NewContentEntry(h, node).Entry()}})...)
}

// A small table that is nearly all full overflows on most inserts.
func TestContentSurvivesOverflowAndChurn(t *testing.T) {
	d, random := open(t, Options{ContentEntries: 64}), rand.New(rand.NewPCG(1, 2))
	tables := toNode2()
	tables.Content = nil
	load(t, d, tables)
	d.contentEntries = 124
	var hashes []address.Hash
	for h := address.MinHash; len(hashes) < 140; h++ {
		hashes = append(hashes, h)
	}
	held := map[address.Hash]bool{}
	for step := range 4000 {
		h, op := hashes[random.IntN(len(hashes))], steer.Insert
		if held[h] && random.IntN(8) == 0 {
			op = steer.Delete
		}
		switch err := write(d, op, h, 2); {
		case op == steer.Delete && err == nil:
			delete(held, h)
		case !held[h] && len(held) < 124 && err == nil:
			held[h] = true
		case held[h] && errors.Is(err, steer.ErrExists),
			len(held) == 124 && errors.Is(err, steer.ErrFull) && strings.Contains(err.Error(), "124"):
		default:
			t.Fatalf("step %d: %v with %d entries", step, err, len(held))
		}
		probe := hashes[random.IntN(len(hashes))]
		if counts(t, d, segment(probe, step, syn, 0), steer.Content) != held[probe] {
			t.Fatalf("step %d: the program is wrong about %s", step, probe)
		}
	}
	if len(d.content.passing) == 0 {
		t.Error("nothing overflowed")
	}
	if reopened := openHashTable(d.content.buckets, d.content.seed, contentShift); !cmp.Equal(reopened.passing,
		d.content.passing) {
		t.Error("the overflow counts have drifted")
	}
}

func TestDefaultTableHoldsFourMillionAndShrinksToItsHotTable(t *testing.T) {
	d := open(t, Options{})
	load(t, d, toNode2())
	size := address.Hash(d.Size(steer.ContentTable))
	for i := range size {
		if err := d.content.set(address.MinHash+i, 2); err != nil {
			t.Fatal(err)
		}
	}
	for i := range size {
		if d.content.get(address.MinHash+i) != 2 {
			t.Fatalf("entry %d is lost", i)
		}
	}
	finds := func(i address.Hash) bool { return counts(t, d, segment(address.MinHash+i, 1, syn, 0), steer.Content) }
	if size < 4e6 || !finds(size-1) {
		t.Errorf("the program does not find the last of %d entries", size)
	}
	for i := range size - 1000 {
		if err := d.content.set(address.MinHash+i, 0); err != nil {
			t.Fatal(err)
		}
	}
	d.content.refreshHotTable()
	for i := range address.Hash(1000) {
		if finds(i) || !finds(size-1-i) || !d.content.inHotTable() {
			t.Fatalf("after shrinking, the program is wrong about entry %d or %d", i, size-1-i)
		}
	}
}
