//go:build linux

package xdp

import (
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/cases"
	"huecache/internal/lab/labtest"
)

// moving is a switch with one content, which began at node 2 and is changing to node 3.
type moving struct {
	*testing.T
	*Datapath
	clock
	options Options
}

func newMoving(t *testing.T, o Options) *moving {
	m, tables := &moving{T: t, options: o}, toNode2()
	m.options.ContentEntries, m.options.clock = max(o.ContentEntries, 1), m.clock.now
	m.Datapath = open(t, m.options)
	tables.Nodes[3], tables.Nodes[4] = true, true
	load(t, m.Datapath, tables)
	m.expect(0, syn, 2)
	m.moveTo(3)
	return m
}

func (m *moving) moveTo(node address.Node) {
	if err := write(m.Datapath, steer.Modify, address.MinHash, node); err != nil {
		m.Fatal(err)
	}
}

func (m *moving) pause(length time.Duration) { m.wait(m.Datapath, length) }

func (m *moving) restart(flows int) {
	m.Close()
	m.options.Flows = flows
	m.Datapath = open(m.T, m.options)
	if err := m.Commit(); err != nil {
		m.Fatal(err)
	}
}

// expect sends a packet of a numbered flow, which must go to a node.
func (m *moving) expect(flow int, flags byte, node address.Node) {
	m.Helper()
	result := process(m.T, m.Datapath, segment(address.MinHash, flow, flags, 0))
	if got, _ := cases.Site.Split(netip.AddrFrom16([16]byte(result.Frame[38:]))); got.Node != node {
		m.Fatalf("flow %d, flags %#x: node %d %v, want %d", flow, flags, got.Node, result.Counted, node)
	}
}

func (m *moving) pinCount() int { return usedSlots(m.pins[0]) }

func usedSlots(table pinTable) (n int) {
	for _, b := range table {
		for _, pin := range b {
			n += int(bit(pin != 0))
		}
	}
	return n
}

func TestASYNFloodOnSteadyEntriesTakesNoPin(t *testing.T) {
	m := newMoving(t, Options{ContentEntries: 2})
	m.pause(2 * cases.Pause)
	m.expect(0, ack, 3) // the other content shares its mark of use, and its bit in the filter
	if err := write(m.Datapath, steer.Insert, address.MinHash+movingBits, 2); err != nil || m.Changing() != 1 {
		t.Fatalf("%d entries are changing: %v", m.Changing(), err)
	}
	for flow := range 2000 {
		m.expect(flow, syn, 3)
	}
	if m.pinCount() != 0 {
		t.Errorf("%d pins", m.pinCount())
	}
}

func TestPinsDisplaceOnlyStaleFlows(t *testing.T) {
	const room, halfClosed = 2 * slots, 1 // one pair of buckets
	m := newMoving(t, Options{Flows: 1})
	connect := func(flow int, node address.Node) {
		t.Helper()
		m.expect(flow, syn, node)
		m.expect(flow, ack, node)
	}
	for flow := 1; flow <= 4; flow++ {
		connect(flow, 3)
	}
	m.expect(halfClosed, fin|ack, 3)
	for flow := 1000; flow < 3000; flow++ {
		m.expect(flow, syn, 3) // a flood displaces its own pins
	}
	m.pause(3 * m.tick)
	for flow := 5; flow < room; flow++ {
		connect(flow, 3)
	}
	m.expect(room, syn, 3)
	// There is no room now, not even at the cost of a handshake, so a connection must
	// begin where its packets will go.
	connect(5000, 2)
	for flow := 1; flow <= room; flow++ {
		m.expect(flow, ack, 3)
	}
	m.expect(2, rst, 3)
	connect(5001, 3)
	m.pause(cases.Pause)
	connect(5002, 3) // in the place of the half-closed one
	connect(5003, 2)
	m.expect(3, ack, 3)
	m.pause(cases.Pause)
	for flow := 6000; flow < 6000+room-2; flow++ {
		connect(flow, 3)
	}
	m.expect(3, ack, 3)
}

func TestAPinOutlivesTheIdleTimeUntilAChangeEnds(t *testing.T) {
	m := newMoving(t, Options{Flows: 64})
	m.expect(1, syn, 3)
	for range 5 {
		m.expect(0, ack, 2)
		m.pause(cases.Pause)
	}
	m.expect(1, ack, 3)
}

func TestAChangeSurvivesRestartsAndResizes(t *testing.T) {
	m := newMoving(t, Options{PinDir: pinDir(t, labtest.New(t)), Flows: 1024})
	flows := 0
	for _, size := range []int{0, 4096, 0, 600, 2048} {
		for range 20 {
			flows++
			m.expect(flows, syn, 3)
		}
		m.options.ContentEntries += leastMoves
		m.restart(size)
		m.pause(cases.Pause)
		m.expect(0, ack, 2)
		for flow := 1; flow <= flows; flow++ {
			m.expect(flow, ack, 3)
		}
	}
	if got := m.maps[pinsMap].MaxEntries(); got != 2048/entriesPerBucket {
		t.Errorf("the pins have %d buckets", got)
	}
	m.pause(2 * cases.Pause)
	m.restart(0)
	if m.Changing() != 0 || len(m.pins) != 1 {
		t.Errorf("%d entries are changing, and there are %d tables of pins", m.Changing(), len(m.pins))
	}
}

func TestTooManyChangesEndTheUnneededOnesFirst(t *testing.T) {
	m := newMoving(t, Options{ContentEntries: 2})
	for round := range address.Hash(4) {
		var updates []steer.Update
		for h := range address.Hash(leastMoves / 2) {
			// Odd hashes share no cell with the moving content.
			e := steer.NewContentEntry(1<<32+(round*leastMoves+h)*2+1, 2).Entry()
			updates = append(updates, steer.Update{Entry: e}, steer.Update{Op: steer.Delete, Entry: e})
		}
		m.expect(0, ack, 2)
		if err := errors.Join(m.Write(updates)...); err != nil {
			t.Fatal(err)
		}
		m.pause(m.tick)
	}
	m.expect(0, ack, 2)
	if m.Changing() > leastMoves*3/2 {
		t.Errorf("%d entries are changing", m.Changing())
	}
}

func TestEmptyingTheTablesKeepsConnections(t *testing.T) {
	m := newMoving(t, Options{Flows: 64})
	m.expect(1, syn, 3)
	tables := steer.Collect(slices.Values(readAll(m.Datapath)))
	tables.Routes = toNode2().Routes
	if err := m.Clear(); err != nil {
		t.Fatal(err)
	}
	load(t, m.Datapath, tables)
	m.expect(0, ack, 2)
	m.expect(1, ack, 3)
}
