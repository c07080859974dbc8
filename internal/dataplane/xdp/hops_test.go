//go:build linux

package xdp

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/cases"
	"huecache/internal/dataplane/steer/model"
)

// from gives a segment another source address.
func from(source int, frame []byte) []byte {
	binary.BigEndian.PutUint32(frame[34:], uint32(source))
	return frame
}

// tunnel wraps a frame's packet as node 2 does for another node.
func tunnel(to address.Node, frame []byte) []byte {
	length := len(frame) - 14
	return slices.Concat(frame[:14], []byte{0x60, 0, 0, 0, byte(length >> 8), byte(length), 41, 64},
		cases.Site.Host(2).AsSlice(), cases.Site.Host(to).AsSlice(), frame[14:])
}

func TestAFlowKeepsToOneOfItsNodesNextHops(t *testing.T) {
	d := open(t, Options{ContentEntries: 1, Flows: 64})
	load(t, d, toNode2())
	var hops []NextHop
	for i, weight := range []int{1, 1, 2} {
		hops = append(hops, NextHop{Ifindex: 2, Destination: steer.MAC{2, 5: byte(i)}, Weight: weight})
	}
	d.SetNextHops(map[address.Node][]NextHop{2: hops})
	var flows [3]int
	for source := range 1000 {
		first := process(t, d, from(source, segment(address.MinHash, 1, syn, 0))).Frame[5]
		if later := process(t, d, from(source, segment(address.MinHash, 1, ack, 700))).Frame[5]; later != first {
			t.Fatalf("a flow went from next hop %d to %d", first, later)
		}
		flows[first]++
	}
	if min(flows[0], flows[1]) < 150 || flows[2] < 400 {
		t.Errorf("the flows are spread as %v", flows)
	}
}

func TestEveryNodeKeepsNextHopsWhenRoutesAreManyAndHeavy(t *testing.T) {
	d, routes := open(t, Options{ContentEntries: 1, Flows: 64}), map[address.Node][]NextHop{}
	for node := address.Node(1); node <= address.MaxNode; node++ {
		routes[node] = []NextHop{{Ifindex: int(node), Weight: 256}, {Ifindex: int(node), Weight: 255, MTU: 1400}}
	}
	d.SetNextHops(routes)
	for node := range routes {
		word := d.derived.Routes[node]
		shares := d.derived.Hops[word&0xffff:][:word>>16]
		if shares[0] != routes[node][0].encode() || shares[len(shares)-1] != routes[node][1].encode() {
			t.Fatalf("node %d has %v", node, shares)
		}
	}
}

func TestEveryWayAnswersAPacketAboveItsLinksMTU(t *testing.T) {
	const mtu = 1350
	d, tables := open(t, Options{ContentEntries: 2, Flows: 64}), toNode2()
	tables.Content[0] = steer.NewContentEntry(address.MinHash, 1)
	load(t, d, tables)
	d.SetNextHops(map[address.Node][]NextHop{1: {{Ifindex: 2, MTU: mtu}}, 3: {{Ifindex: 2, MTU: mtu}}})
	sized := func(size int) []byte { return segment(address.MinHash, 1, ack, size-60) }
	for name, frameOf := range map[string]func(size int) []byte{
		"to the own cache": sized,
		"out of a tunnel":  func(size int) []byte { return tunnel(1, sized(size)) },
		"in transit":       func(size int) []byte { return tunnel(3, sized(size-40)) },
		"a reply": func(size int) []byte {
			frame := sized(size)
			copy(frame[38:], cases.Site.Source(3).AsSlice())
			return frame
		},
	} {
		fitting := process(t, d, frameOf(mtu))
		if fitting.Verdict != model.Forward {
			t.Fatalf("%s: a packet that fits gets %s", name, fitting.Verdict)
		}
		answer := process(t, d, frameOf(mtu+1))
		if answer.Verdict != model.Reply || binary.BigEndian.Uint32(answer.Frame[58:]) != mtu ||
			!slices.Equal(answer.Frame[38:54], fitting.Frame[22:38]) {
			t.Errorf("%s: %s, %v, % x", name, answer.Verdict, answer.Counted, answer.Frame)
		}
	}
}

func TestICMPErrorsAreLimitedForEachSourceAndInAll(t *testing.T) {
	d := open(t, Options{ContentEntries: 1, Flows: 64})
	load(t, d, toNode2())
	answers := func(packets int, source func(i int) int) (count int, seconds float64) {
		start := time.Now()
		for i := range packets {
			result := process(t, d, from(source(i), segment(address.MinHash, 1, ack, 1440)))
			if !slices.Contains(result.Counted, steer.TooBig) {
				t.Fatalf("counted as %v", result.Counted)
			}
			count += int(bit(result.Verdict == model.Reply))
		}
		return count, time.Since(start).Seconds()
	}
	if count, seconds := answers(2000, func(int) int { return 0 }); count < 50 || float64(count) > 51+100*seconds {
		t.Errorf("one source got %d answers in %.3f s", count, seconds)
	}
	// A few of them may share the first one's limit.
	if count, _ := answers(20, func(i int) int { return 1 + i }); count < 15 {
		t.Errorf("after one source's flood, %d of 20 others got an answer", count)
	}
	if count, seconds := answers(5000, func(i int) int { return i }); float64(count) > 201+2000*seconds {
		t.Errorf("many sources got %d answers in %.3f s", count, seconds)
	}
}

func TestAPortSteersOnlyItsOwnVLANs(t *testing.T) {
	d := open(t, Options{ContentEntries: 1, Flows: 64})
	load(t, d, toNode2())
	d.SetPorts([]Port{{Ifindex: 1, Addresses: []steer.MAC{cases.SwitchMAC}, OnlyVLANs: true, VLANs: []uint16{7, 4094}}})
	frame := segment(address.MinHash, 1, ack, 0)
	process(t, d, frame)
	for control, want := range map[uint16]steer.Counter{
		7: steer.Content, 5<<13 | 4094: steer.Content, 8: steer.VLAN, 7 + 64: steer.VLAN,
	} {
		tags := steer.Tags{steer.NewTag(steer.TypeVLAN, control)}
		if !counts(t, d, slices.Concat(frame[:12], tags.Bytes(), frame[12:]), want) {
			t.Errorf("a frame on VLAN %s is not counted as %s", tags, want)
		}
	}
}
