//go:build linux

package xdp

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"sync"
	"testing"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/cases"
	"huecache/internal/lab/labtest"
)

func TestAContentThatNoConnectionUsesChangesAtOnce(t *testing.T) {
	m := newMoving(t, Options{Flows: 64})
	m.expect(1, syn, 3)
	m.expect(1, ack, 3)
	m.pause(2 * cases.Pause)
	m.moveTo(4)
	m.expect(1, syn, 4)
	if m.Changing() != 0 || m.pinCount() != 0 {
		t.Fatalf("%d entries are changing, with %d pins", m.Changing(), m.pinCount())
	}
	// One packet within the idle time is enough for the next change to wait.
	m.pause(cases.Pause)
	m.moveTo(2)
	m.expect(1, ack, 4)
}

func TestAPinOfAMissDoesNotOutliveItsContentsUse(t *testing.T) {
	m := &moving{T: t}
	m.Datapath = open(t, Options{ContentEntries: 1, Flows: 64, clock: m.clock.now})
	tables := toNode2()
	tables.Content = nil
	load(t, m.Datapath, tables)
	process(t, m.Datapath, segment(address.MinHash, 1, syn, 0))
	m.pause(2 * cases.Pause)
	load(t, m.Datapath, toNode2())
	m.expect(1, syn, 2)
	m.moveTo(3)
	m.expect(1, ack, 2)
}

func TestANewProcessTakesEveryContentForUsed(t *testing.T) {
	m := newMoving(t, Options{PinDir: pinDir(t, labtest.New(t)), Flows: 64})
	m.pause(2 * cases.Pause)
	m.expect(1, syn, 3)
	m.restart(0)
	m.pause(cases.Pause)
	m.moveTo(4)
	m.expect(1, ack, 3)
}

// hookedLock runs a function after each Unlock.
type hookedLock struct {
	sync.Locker
	unlocked func()
}

func (l hookedLock) Unlock() {
	l.Locker.Unlock()
	l.unlocked()
}

func TestWritesGoOnWhileTheHotTableIsMade(t *testing.T) {
	d, tables := open(t, Options{ContentEntries: 64, Flows: 64, KeepChanging: true}), toNode2()
	tables.Partitions = []steer.PartitionRule{{Node: 3}}
	load(t, d, tables)
	var written []address.Hash
	check := func() {
		for _, h := range written {
			for range 2 { // a content's first packet takes the full path
				if !counts(t, d, segment(h, 1, ack, 0), steer.Content) {
					t.Fatalf("the program lacks %s, of %d entries", h, len(written))
				}
			}
		}
	}
	d.content.lock = hookedLock{&d.mu, func() {
		written = append(written, 1000+address.Hash(len(written)))
		if err := write(d, steer.Insert, written[len(written)-1], 2); err != nil {
			t.Fatal(err)
		}
		check()
	}}
	d.Review()
	d.Review()
	d.content.lock = &d.mu
	d.Review()
	check()
	if len(written) < 4 || !d.content.inHotTable() || d.derived.AnyMoving != 0 {
		t.Errorf("after %d writes the source is %#x, and %d contents hold a bit",
			len(written), d.derived.ContentSource, d.content.filter.held)
	}
}

func TestConnectionsSurviveWritesAndReviewsThatRunBesideThem(t *testing.T) {
	const titles, connections = 300, 4000
	d, tables := open(t, Options{ContentEntries: titles, Flows: 4 * connections, KeepChanging: true}), toNode2()
	tables.Content, tables.Partitions = nil, []steer.PartitionRule{{Node: 4}}
	tables.Nodes[3], tables.Nodes[4] = true, true
	load(t, d, tables)
	// Ten share each set of derived.Recent, so that many find no room there.
	title := func(i int) address.Hash { return address.Hash(1000 + i%30 + i/30<<recentBits) }
	var background sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	defer background.Wait()
	defer stop()
	background.Go(func() {
		for random := rand.New(rand.NewPCG(1, 2)); ctx.Err() == nil; {
			op := []steer.Op{steer.Insert, steer.Modify, steer.Delete}[random.IntN(3)]
			err := write(d, op, title(random.IntN(titles)), address.Node(2+random.IntN(3)))
			if err != nil && !errors.Is(err, steer.ErrExists) && !errors.Is(err, steer.ErrNotFound) {
				t.Error(err)
			}
		}
	})
	background.Go(func() {
		for ctx.Err() == nil {
			d.Review()
		}
	})
	send := func(flow int, flags byte) address.Node {
		frame := process(t, d, segment(title(flow/10%titles), flow, flags, 0)).Frame
		dst, _ := cases.Site.Split(netip.AddrFrom16([16]byte(frame[38:])))
		return dst.Node
	}
	var nodes []address.Node
	for flow := range connections {
		nodes = append(nodes, send(flow, syn))
		for _, earlier := range []int{flow, flow * 7 / 8, flow / 2} {
			if got := send(earlier, ack); got != nodes[earlier] {
				t.Fatalf("connection %d of %d went from node %d to %d", earlier, flow, nodes[earlier], got)
			}
		}
	}
}
