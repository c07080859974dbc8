//go:build linux

package xdp

import (
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"huecache/bpf"
	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/cases"
	"huecache/internal/dataplane/steer/model"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

func open(t testing.TB, o Options) *Datapath {
	t.Helper()
	testenv.Root(t)
	d, err := Open(o)
	if err != nil {
		t.Fatalf("%+v", err)
	}
	t.Cleanup(d.Close)
	// A test run arrives on loopback. Without its port, no packet would take the fast path.
	d.SetPorts([]Port{{Ifindex: 1, Addresses: []steer.MAC{cases.SwitchMAC}}})
	return d
}

// load writes the difference, in one batch.
func load(t testing.TB, d *Datapath, tables *steer.Tables) {
	t.Helper()
	stale := map[steer.Key]bool{}
	for _, e := range readAll(d) {
		stale[e.Key] = true
	}
	var updates []steer.Update
	for e := range tables.Entries() {
		if stale[e.Key] {
			updates = append(updates, steer.Update{Op: steer.Modify, Entry: e})
		} else if e.Key.Table != steer.RouteTable {
			updates = append(updates, steer.Update{Entry: e})
		}
		delete(stale, e.Key)
	}
	for key := range stale {
		updates = append(updates, steer.Update{Op: steer.Delete, Entry: steer.Entry{Key: key}})
	}
	if err := errors.Join(d.Write(updates)...); err != nil {
		t.Fatal(err)
	}
	hops := map[address.Node][]NextHop{}
	for pool, route := range tables.Routes {
		c, _ := tables.Site.Split(pool.Addr())
		// A test run arrives on loopback, interface 1.
		hops[c.Node] = []NextHop{{
			Ifindex: int(route.Port) + 1, Source: route.Source, Destination: route.Destination, Tags: route.Tags,
		}}
	}
	d.SetNextHops(hops)
}

func process(t testing.TB, d *Datapath, frame []byte) model.Result {
	t.Helper()
	before := labtest.Must(d.Counters())
	run := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256)}
	verdict, err := d.program.Run(&run)
	if err != nil {
		t.Fatal(err)
	}
	result := model.Result{
		Verdict: map[uint32]model.Verdict{1: model.Drop, 2: model.Pass, 3: model.Reply, 4: model.Forward}[verdict],
	}
	if result.Verdict != model.Drop {
		result.Frame = run.DataOut
	}
	for c, count := range labtest.Must(d.Counters()).Since(before) {
		if count == (steer.Count{Packets: 1, Bytes: uint64(len(frame))}) {
			result.Counted = append(result.Counted, steer.Counter(c))
		} else if count != (steer.Count{}) {
			t.Errorf("a frame of %d bytes counted %+v as %s", len(frame), count, steer.Counter(c))
		}
	}
	return result
}

// age makes pins older by some ticks: all of them, or those of the present tick.
func age(d *Datapath, ticks uint64, onlyFresh bool) {
	const field = tickMask << pinTickShift
	for _, table := range append([]pinTable{d.derived.PinCache[:]}, d.pins...) {
		for b := range table {
			for i, pin := range table[b] {
				if pin != 0 && (!onlyFresh || pin&field == 0) {
					table[b][i] = pin&^field | (pin-ticks<<pinTickShift)&field
				}
			}
		}
	}
}

// clock is a test's time.
type clock struct{ atomic.Int64 }

func (c *clock) now() time.Duration { return time.Duration(c.Load()) }

func (c *clock) wait(d *Datapath, length time.Duration) {
	d.Review()
	d.mu.Lock()
	c.Add(int64(length))
	age(d, uint64(length/d.tick), false)
	d.mu.Unlock()
	d.Review()
}

// backend sweeps at every pause if the pins are to end as early as the model's.
func backend(t *testing.T, sweep bool) cases.Backend {
	testenv.Root(t) // here, since a subtest cannot skip its parent
	var d *Datapath
	c := new(clock)
	return cases.Backend{
		Reset: func(testing.TB) {
			if d != nil {
				d.Close()
			}
			d = open(t, Options{ContentEntries: 256, Flows: 1 << 14, clock: c.now})
		},
		Load: func(t testing.TB, tables *steer.Tables) {
			load(t, d, tables)
			if len(tables.Content)%2 == 1 {
				d.Review() // makes the hot table, and the other cases read the table
			}
			age(d, 1, true) // a pinned flow prolongs a change only once a tick, and the model at once
		},
		Wait: func(testing.TB) {
			c.wait(d, cases.Pause)
			if sweep {
				d.sweep(idleTicks, false)
			}
		},
		Process: func(t testing.TB, frame []byte) model.Result { return process(t, d, frame) },
	}
}

func TestPacketCases(t *testing.T) { cases.Run(t, backend(t, false)) }

func TestRandomPacketsAgreeWithTheModel(t *testing.T) {
	for seed := range uint64(3) {
		cases.RunRandom(t, backend(t, true), seed, 30, 500)
	}
}

func TestConnectionsStayOnTheirNodes(t *testing.T) {
	cases.RunConnections(t, backend(t, false), 1, 3000)
}

func TestPacketsEndAndNoneMultiplies(t *testing.T) { cases.RunLoops(t, backend(t, false), 1, 20, 100) }

const (
	syn = 2
	ack = 16
	fin = 1
	rst = 4
)

// segment is a TCP packet of a numbered flow, with some payload.
func segment(hash address.Hash, flow int, flags byte, payload int) []byte {
	length := 20 + payload
	return slices.Concat(cases.SwitchMAC[:], cases.SenderMAC[:],
		[]byte{0x86, 0xdd, 0x60, 0, 0, 0, byte(length >> 8), byte(length), 6, 64},
		[]byte{0x20, 1, 0xd, 0xb8, 15: 1}, cases.Site.Addr(address.Content{Hash: hash}).AsSlice(),
		[]byte{byte(flow >> 8), byte(flow), 0, 80, 12: 0x50, flags, 19: 0}, make([]byte, payload))
}

// toNode2 sends the hash MinHash to node 2.
func toNode2() *steer.Tables {
	routes := map[netip.Prefix]steer.Route{}
	for node := address.Node(1); node <= 4; node++ {
		routes[cases.Site.Pool(node)] = cases.Hop(node)
	}
	return &steer.Tables{
		Site: cases.Site, Self: 1, Nodes: map[address.Node]bool{1: true, 2: true}, Routes: routes,
		Content: []steer.ContentEntry{steer.NewContentEntry(address.MinHash, 2)},
	}
}

func counts(t *testing.T, d *Datapath, frame []byte, c steer.Counter) bool {
	return slices.Contains(process(t, d, frame).Counted, c)
}

func TestJumboFramesSpanBuffers(t *testing.T) {
	d, tables := open(t, Options{ContentEntries: 1}), toNode2()
	for _, mtu := range []uint16{9000, 1500} {
		tables.MTU = mtu
		load(t, d, tables)
		frame := segment(address.MinHash, int(mtu), syn, 8000)
		oracle := model.New(cases.SwitchMAC)
		oracle.Load(tables)
		want, got := oracle.Process(frame), process(t, d, frame)
		if got.Verdict != want.Verdict || !slices.Equal(got.Frame, want.Frame) ||
			!slices.Equal(got.Counted, want.Counted) {
			t.Errorf("MTU %d: %s of %d bytes %v, want %s of %d %v",
				mtu, got.Verdict, len(got.Frame), got.Counted, want.Verdict, len(want.Frame), want.Counted)
		}
	}
}

func TestLimitMTU(t *testing.T) {
	d := open(t, Options{ContentEntries: 1})
	load(t, d, toNode2())
	for _, c := range []struct{ limit, fits int }{{1400, 1360}, {9000, 1460}, {1000, 1280}, {0, 1460}} {
		d.LimitMTU(c.limit)
		tooBig := func(size int) bool { return counts(t, d, segment(address.MinHash, 1, ack, size-60), steer.TooBig) }
		if site, _ := d.Get(steer.Key{}); tooBig(c.fits) || !tooBig(c.fits+1) || site.MTU != steer.DefaultMTU {
			t.Errorf("with the limit %d, the largest packet is not %d, or the entry's MTU is %d",
				c.limit, c.fits, site.MTU)
		}
	}
}

func TestAPortSteersFramesForEachOfItsAddresses(t *testing.T) {
	d := open(t, Options{ContentEntries: 1})
	load(t, d, toNode2())
	own, virtual, neighbours, group := steer.MAC{2, 1}, steer.MAC{0, 0, 0x5e, 0, 2, 1}, steer.MAC{2, 2}, steer.MAC{0x33}
	check := func(want ...steer.MAC) {
		t.Helper()
		for _, to := range []steer.MAC{own, virtual, neighbours, group} {
			frame := slices.Concat(to[:], segment(address.MinHash, 1, ack, 0)[6:])
			if steered := counts(t, d, frame, steer.Content); steered != slices.Contains(want, to) {
				t.Errorf("a frame for %s: steered is %t", to, steered)
			}
		}
	}
	d.SetPorts(nil)
	check(own, virtual, neighbours)
	d.SetPorts([]Port{
		{Ifindex: 1 + portCount, Addresses: []steer.MAC{neighbours}}, {Ifindex: 1,
			Addresses: []steer.MAC{own, virtual}},
	})
	check(own, virtual)
}

// The kernel verifies a global function against its own BTF, which it may lack.
func TestNoFunctionIsGlobal(t *testing.T) {
	for name, program := range labtest.Must(bpf.Steer()).Programs {
		for _, instruction := range program.Instructions[1:] {
			if f := btf.FuncMetadata(&instruction); f != nil && f.Linkage != btf.StaticFunc {
				t.Errorf("%s calls the global function %s", name, f.Name)
			}
		}
	}
}

func TestMissReportsAreLimited(t *testing.T) {
	d := open(t, Options{ContentEntries: 1})
	load(t, d, toNode2())
	d.SetNextHops(nil) // so that a miss leaves the frame as it is
	frame := segment(0xabcdef, 1, syn, 0)
	frame[20] = 132 // SCTP has no pins, so each repeat misses
	const repeats = 500
	if _, err := d.program.Run(&ebpf.RunOptions{Data: frame, Repeat: repeats}); err != nil {
		t.Fatal(err)
	}
	process(t, d, segment(address.MinHash, 1, syn, 0))
	if got := <-d.Misses(); got != (address.Content{Hash: 0xabcdef}) {
		t.Errorf("reported %+v", got)
	}
	time.Sleep(50 * time.Millisecond)
	if missed, reported := labtest.Must(d.Counters())[steer.Miss].Packets, len(d.Misses()); missed != repeats ||
		reported > repeats/2 {
		t.Errorf("%d misses gave %d reports", missed, reported)
	}
}
