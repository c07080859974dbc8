//go:build linux

package bmv2_test

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"net/netip"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/cases"
	"huecache/internal/dataplane/steer/model"
	"huecache/internal/lab/labtest"
	"huecache/p4"
)

// withClockInFrames returns the program with each frame's source address as its
// timestamp, so that a test tells the time.
func withClockInFrames(t testing.TB) []byte {
	timestamp := regexp.MustCompile(`("value": \[\s*)"standard_metadata",\s*"ingress_global_timestamp"`)
	if !timestamp.Match(p4.BMv2()) {
		t.Fatal("the program reads no timestamp")
	}
	return timestamp.ReplaceAll(p4.BMv2(), []byte(`${1}"ethernet", "source"`))
}

// onBMv2 turns the result of XDP into that of BMv2. The cases have routes to pools
// only, so nothing that XDP passes is routed.
func onBMv2(frame []byte, want model.Result) model.Result {
	untagged := frame[len(steer.TagsOf(frame).Bytes()):]
	if !slices.Contains(want.Counted, steer.VLAN) && binary.BigEndian.Uint16(untagged[12:]) == 0x0800 {
		return model.Result{Verdict: model.Drop, Counted: []steer.Counter{steer.Other}}
	} else if want.Verdict == model.Pass {
		want.Verdict, want.Frame = model.Drop, nil
	}
	return want
}

func (r *rig) backend() cases.Backend {
	// The model only says whether to wait for a frame.
	oracle := cases.Model(true)
	var now time.Duration
	return cases.Backend{
		Lazy: true, Expect: onBMv2,
		Reset: func(t testing.TB) {
			oracle.Reset(t)
			r.install(t, withClockInFrames(t))
			r.tellAddress(t)
		},
		Load: func(t testing.TB, tables *steer.Tables) { oracle.Load(t, tables); r.load(t, tables) },
		Wait: func(t testing.TB) { oracle.Wait(t); now += cases.Pause },
		Process: func(t testing.TB, frame []byte) model.Result {
			stamped := slices.Clone(frame)
			copy(stamped[7:12], binary.BigEndian.AppendUint64(nil, uint64(now.Microseconds()))[3:])
			result, port := r.process(t, stamped, onBMv2(frame, oracle.Process(t, frame)).Frame != nil)
			if result.Verdict == model.Reply && bytes.Equal(result.Frame[:6], stamped[6:12]) {
				copy(result.Frame, frame[6:12])
			} else if result.Verdict == model.Forward {
				if hop := cases.Hop(address.Node(binary.BigEndian.Uint16(result.Frame[4:]))); int(hop.Port) != port {
					t.Errorf("a frame for %s left by port %d", hop.Destination, port)
				}
			}
			return result
		},
	}
}

// tellAddress has a route leave by the port that frames come in by. The switch must
// not send a frame for another address back even the first time.
func (r *rig) tellAddress(t testing.TB) {
	back := steer.Route{Port: inPort, Source: cases.SwitchMAC, Destination: cases.SenderMAC}
	r.load(t, &steer.Tables{Routes: map[netip.Prefix]steer.Route{netip.PrefixFrom(server, 128): back}})
	frame := tcp(client, server, 1, syn)
	if _, port := r.process(t, slices.Concat(cases.SenderMAC[:], frame[6:]), false); port != 0 {
		t.Fatal("a flooded frame was sent back")
	}
	if _, port := r.process(t, frame, true); port != inPort {
		t.Fatalf("the frame left by port %d", port)
	}
}

func TestPacketCases(t *testing.T) { cases.Run(t, newRig(t).connect(t).backend()) }

func TestRandomPackets(t *testing.T) { cases.RunRandom(t, newRig(t).connect(t).backend(), 1, 12, 200) }

func TestConnectionsStayOnTheirNodes(t *testing.T) {
	cases.RunConnections(t, newRig(t).connect(t).backend(), 1, 1000)
}

func TestPacketsEndAndNoneMultiplies(t *testing.T) {
	cases.RunLoops(t, newRig(t).connect(t).backend(), 1, 10, 40)
}

var (
	client = netip.MustParseAddr("2001:db8:c::1")
	server = netip.MustParseAddr("2001:db8:5::1")
	wanted = cases.Site.Addr(address.Content{Hash: 0xabcdef})
)

const syn, ack, fin, rst = 0x02, 0x10, 0x11, 0x04

func tcp(src, dst netip.Addr, port uint16, flags byte) []byte {
	return slices.Concat(cases.SwitchMAC[:], cases.SenderMAC[:], []byte{0x86, 0xdd, 0x60, 0, 0, 0, 0, 20, 6, 64},
		src.AsSlice(), dst.AsSlice(),
		binary.BigEndian.AppendUint16(nil, port), []byte{0, 80, 0, 0, 0, 0, 0, 0, 0, 0, 0x50, flags, 0, 0, 0, 0, 0, 0})
}

func smallTables() *steer.Tables {
	t := &steer.Tables{Site: cases.Site, Self: 1, Nodes: map[address.Node]bool{},
		Routes: map[netip.Prefix]steer.Route{}}
	for _, n := range []address.Node{1, 2, 3} {
		t.Nodes[n], t.Routes[cases.Site.Pool(n)] = true, cases.Hop(n)
	}
	return t
}

// expect sends a frame that must leave for a node, or be dropped if that is 0.
func (r *rig) expect(t *testing.T, frame []byte, node address.Node, counted ...steer.Counter) []byte {
	t.Helper()
	got, port := r.process(t, frame, node != 0)
	if !slices.Equal(got.Counted, counted) || (node == 0) != (port == 0) ||
		node != 0 && steer.MAC(got.Frame) != cases.Hop(node).Destination {
		t.Fatalf("got %s, %v, % x; want node %d, %v", got.Verdict, got.Counted, got.Frame, node, counted)
	}
	return got.Frame
}

func TestRoutesOtherTraffic(t *testing.T) {
	r, tables := newRig(t).connect(t), smallTables()
	tables.Routes[netip.MustParsePrefix("::/0")] = cases.Hop(7)
	tables.Routes[netip.PrefixFrom(server, 128)] = cases.Hop(8)
	for _, self := range []address.Node{1, 0} {
		tables.Self = self
		r.load(t, tables)
		in, hop := tcp(client, server, 1, syn), cases.Hop(8)
		want := slices.Concat(hop.Destination[:], hop.Source[:], in[12:21], []byte{63}, in[22:])
		if diff := cmp.Diff(want, r.expect(t, in, 8, steer.Other)); diff != "" {
			t.Error(diff)
		}
		in[21] = 1
		r.expect(t, in, 0, steer.Other)
		r.expect(t, tcp(client, netip.MustParseAddr("ff02::1"), 1, syn), 0, steer.Other)
		r.expect(t, tcp(client, netip.MustParseAddr("fe80::1"), 1, syn), 0, steer.Other)
		r.expect(t, tcp(netip.MustParseAddr("fe80::1"), server, 1, syn), 0, steer.Other)
		r.expect(t, tcp(server, client, 1, syn), 7, steer.Other)
	}
}

func TestAFullBucketKeepsItsConnections(t *testing.T) {
	r := newRig(t).connect(t)
	r.load(t, smallTables())
	const buckets, ways = 8192, 4
	var ports []uint16
	for port := range 1 << 16 {
		flow := append(tcp(client, wanted, uint16(port), 0)[22:58], 6)
		if crc32.ChecksumIEEE(flow)%buckets == 0 {
			ports = append(ports, uint16(port))
		}
	}
	for _, port := range ports[:ways] {
		r.expect(t, tcp(client, wanted, port, syn), 1, steer.Miss)
		r.expect(t, tcp(client, wanted, port, ack), 1, steer.Pinned)
	}
	r.expect(t, tcp(client, wanted, ports[1], fin), 1, steer.Pinned)
	r.expect(t, tcp(client, wanted, ports[ways], syn), 1, steer.Miss, steer.PinFull)
	r.expect(t, tcp(client, wanted, ports[2], rst), 1, steer.Pinned)
	for _, port := range ports[ways : ways+2] {
		r.expect(t, tcp(client, wanted, port, syn), 1, steer.Miss)
		r.expect(t, tcp(client, wanted, port, syn), 1, steer.Pinned)
	}
	for _, port := range []uint16{ports[0], ports[1], ports[3]} {
		r.expect(t, tcp(client, wanted, port, ack), 1, steer.Pinned)
	}
}

func TestARepeatedSYNLeavesADeadInterceptor(t *testing.T) {
	r, tables := newRig(t).connect(t), smallTables()
	tables.Clients = []netip.Prefix{netip.PrefixFrom(client, 128)}
	for _, node := range []address.Node{2, 3} {
		tables.Servers = map[netip.Prefix]address.Node{netip.PrefixFrom(server, 128): node}
		r.load(t, tables)
		r.expect(t, tcp(client, server, 1, syn), node, steer.Intercept)
		tables.Nodes[node] = false
	}
}

func TestMissReportsAreRateLimited(t *testing.T) {
	r := newRig(t).connect(t)
	r.load(t, smallTables())
	reported := make(chan int)
	go func() {
		for n := 0; ; n++ {
			select {
			case <-r.client.Misses():
			case <-r.client.Done():
				reported <- n
				return
			}
		}
	}()
	const packets = 4000
	start := time.Now()
	for i := range packets + inFlight {
		if i < packets {
			r.send(t, tcp(client, cases.Site.Addr(address.Content{Hash: address.MinHash + address.Hash(i)}), 1, syn))
		}
		if i >= inFlight {
			r.arrives(t)
		}
	}
	// The first and the last of the switch's seconds are only partly used.
	most := 1000 * (int(time.Since(start)/time.Second) + 2)
	counters := labtest.Must(r.client.Counters(t.Context()))
	time.Sleep(200 * time.Millisecond)
	r.client.Close()
	if n := <-reported; counters[steer.Miss].Packets != packets || n == 0 || n > most {
		t.Errorf("%d reports of %d misses; want at most %d", n, counters[steer.Miss].Packets, most)
	}
}

func TestICMPErrorsAreRateLimited(t *testing.T) {
	r, tables := newRig(t).connect(t), smallTables()
	r.install(t, withClockInFrames(t))
	tables.Content = []steer.ContentEntry{steer.NewContentEntry(0xabcdef, 2)}
	r.load(t, tables)
	big := append(tcp(client, wanted, 1, ack), make([]byte, 1440)...)
	binary.BigEndian.PutUint16(big[18:], 1460)
	const errorsPerSecond = 100
	for range 2 {
		for i := range errorsPerSecond + 3 {
			got, _ := r.process(t, big, i < errorsPerSecond)
			if (got.Verdict == model.Reply) != (i < errorsPerSecond) || !slices.Contains(got.Counted, steer.TooBig) {
				t.Fatalf("packet %d of a second: %s, %v", i, got.Verdict, got.Counted)
			}
		}
		big[8]++ // the source address is the clock
	}
}
