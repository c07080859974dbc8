//go:build linux

package xdp

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/cases"
	"huecache/internal/lab/labtest"
)

func TestTheHotTableHoldsAnyHashesUpToItsSize(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for name, hashOf := range map[string]func(i address.Hash) address.Hash{
		"random":    func(address.Hash) address.Hash { return address.Hash(random.Uint64())&address.MaxHash | 1<<20 },
		"in a row":  func(i address.Hash) address.Hash { return address.MinHash + i },
		"with gaps": func(i address.Hash) address.Hash { return (i + 1) << 30 },
		"in a grid": func(i address.Hash) address.Hash { return (i/300+1)<<24 | i%300 },
	} {
		d := open(t, Options{ContentEntries: hotEntries + 1, Flows: 64, KeepChanging: true})
		tables := toNode2()
		tables.Content, tables.Partitions = nil, []steer.PartitionRule{{Node: 3}} // or a miss would look again
		load(t, d, tables)
		var hashes []address.Hash
		for _, size := range []int{1, 2, 9, 1000, 1 << 16, hotEntries, hotEntries + 1} {
			for len(hashes) < size {
				hashes = append(hashes, hashOf(address.Hash(len(hashes))))
				if err := d.content.set(hashes[len(hashes)-1], 2); err != nil {
					t.Fatal(err)
				}
			}
			d.content.refreshHotTable()
			if d.content.inHotTable() != (size <= hotEntries) {
				t.Fatalf("%d hashes %s: the source is %#x", size, name, d.derived.ContentSource)
			}
			for range 200 {
				held := hashes[random.IntN(size)]
				near := held ^ 1<<random.IntN(48)
				if !counts(t, d, segment(held, 1, ack, 0), steer.Content) ||
					counts(t, d, segment(near, 1, ack, 0), steer.Content) != (d.content.get(near) != 0) {
					t.Fatalf("%d hashes %s: the program is wrong about %s or %s", size, name, held, near)
				}
			}
		}
	}
}

func TestTheHotTableHasAChangeOnceItEnds(t *testing.T) {
	m := newMoving(t, Options{Flows: 64})
	for _, node := range []address.Node{3, 4, 2} {
		m.moveTo(node)
		m.pause(2 * cases.Pause)
		if m.Changing() != 0 || !m.content.inHotTable() {
			t.Fatalf("%d entries are changing, and the source is %#x", m.Changing(), m.derived.ContentSource)
		}
		m.expect(1, ack, node)
	}
}

func TestTheHotTableOfAnUnusedSwitchHidesNoWrite(t *testing.T) {
	m := &moving{T: t, Datapath: open(t, Options{ContentEntries: 1, Flows: 64, KeepChanging: true})}
	load(t, m.Datapath, toNode2())
	m.Review()
	m.moveTo(3)
	m.expect(1, ack, 3)
}

func TestNoPacketReadsAHalfWrittenHotTable(t *testing.T) {
	d, tables := open(t, Options{ContentEntries: 1, Flows: 64, KeepChanging: true}), toNode2()
	tables.Partitions = []steer.PartitionRule{{Node: 3}} // or a miss would look again
	load(t, d, tables)
	d.Review()
	var writer sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	defer writer.Wait()
	defer stop()
	// As a rewrite, but so brief that packets often meet its beginning.
	writer.Go(func() {
		f := &d.derived.HotTable
		slot := &f.Slots[slices.IndexFunc(f.Slots[:], func(entry uint64) bool { return entry != 0 })]
		for ; ctx.Err() == nil; d.content.setSource(inHotTable) {
			d.content.useTable()
			atomic.StoreUint64(slot, atomic.SwapUint64(slot, 0))
		}
	})
	const sent = 50_000
	run := ebpf.RunOptions{Data: segment(address.MinHash, 1, ack, 0)}
	for range sent {
		labtest.Must(d.program.Run(&run))
	}
	if found := labtest.Must(d.Counters())[steer.Content].Packets; found != sent {
		t.Errorf("%d of %d packets found the entry", found, sent)
	}
}

func (t *contentTable) inHotTable() bool { return t.derived.ContentSource&inHotTable != 0 }
