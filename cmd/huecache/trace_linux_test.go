package main

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"net/netip"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"huecache/internal/address"
	"huecache/internal/tools/tracing"
)

// state is all that a trace must leave alone. Ages are left out, and so is the
// outcome other, in which the kernel's own multicasts count.
func (s *liveSwitch) state() any {
	var state struct {
		Counters []counterRow
		Pins     []struct{ Flow, State string }
	}
	s.decode(&state, "table", "counters")
	s.decode(&state, "table", "pins")
	state.Counters = state.Counters[1:]
	return state
}

func pcapOf(t *testing.T, frame []byte) []byte {
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	succeed(t, w.WriteFileHeader(65535, layers.LinkTypeEthernet))
	succeed(t, w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(frame), Length: len(frame)}, frame))
	return file.Bytes()
}

// traceAndSend holds the trace of a frame to what the switch then does with it.
func (s *liveSwitch) traceAndSend(frame []byte, outcome string, node address.Node) (trace tracing.Trace) {
	s.Helper()
	state := s.state
	if outcome != "content" && outcome != "pinned" {
		state = func() any { return nil } // BMv2's pins take long to read
	}
	before := state()
	s.decode(&trace, "trace", "--pcap", s.file("packet.pcap", string(pcapOf(s.T, frame))))
	if after := state(); !reflect.DeepEqual(before, after) {
		s.Errorf("the trace changed %+v to %+v", before, after)
	}
	port, out := s.send(frame)
	if trace.Outcome != outcome || trace.Node != node || trace.Leaves.Hex != hex.EncodeToString(out) {
		s.Fatalf("want %s to node %d as %x; traced %+v as %s", outcome, node, out, trace.Hop, trace.Leaves.Hex)
	}
	if trace.Verdict == "forward" && strings.TrimPrefix(trace.NextHop.Port, "eth") != strconv.Itoa(port) {
		s.Errorf("the frame left by port %d, and the trace says %+v", port, trace.NextHop)
	}
	return trace
}

func TestATraceShowsTheBytesThatALiveSwitchSends(t *testing.T) {
	onBothBackEnds(t, func(s *liveSwitch) {
		s.load(s.file("entries", liveEntries+"color 2/2 priority=1 node=3\npartition 0/0 class=1 node=2\n"+
			"classes 1 dscp=46\nclients 2001:db8::/64\nservers 2001:db8:5::/64 node=3\n"))
		to := func(c address.Content, payload int) []byte {
			c.Hash = cmp.Or(c.Hash, 0xabcdef)
			return s.addressed(tracing.Segment{
				Source:      netip.MustParseAddrPort("[2001:db8::1]:7"),
				Destination: netip.AddrPortFrom(address.DefaultSite.Addr(c), 80), Flags: "syn", Payload: payload,
			})
		}
		s.traceAndSend(s.segment("/film", 1, "syn"), "content", 2)
		s.traceAndSend(to(address.Content{Node: 3}, 0), "pool", 3)
		s.traceAndSend(to(address.Content{Mask: 6}, 0), "color", 3)
		s.traceAndSend(to(address.Content{Class: 1}, 0), "partition", 2)
		s.traceAndSend(to(address.Content{}, 0), "miss", 1)
		s.traceAndSend(to(address.Content{Class: 1}, 1440), "partition", address.AnyNode)
		s.traceAndSend(s.addressed(tracing.Segment{
			Source:      netip.MustParseAddrPort("[2001:db8::1]:7"),
			Destination: netip.MustParseAddrPort("[2001:db8:5::1]:80"), Flags: "syn",
		}), "intercept", 3)
		s.expect(s.do("trace", "/film"), `content +\w+: matches \w+ node=2  <- decides\n`)
	})
}

func TestChangesAndPinsShowInTablesAndTraces(t *testing.T) {
	onBothBackEnds(t, func(s *liveSwitch) {
		s.load(s.file("entries", liveEntries))
		s.traceAndSend(s.segment("/film", 1, "syn"), "content", 2)
		s.do("table", "set", "content", "/film", "node=3")
		trace := s.traceAndSend(s.segment("/film", 1, "ack"), "pinned", 2)
		if len(trace.Changes) != 1 || trace.Changes[0].Before != 2 || trace.Changes[0].Now != 3 {
			s.Errorf("the trace has the changes %+v", trace.Changes)
		}
		s.traceAndSend(s.segment("/film", 2, "syn"), "content", 3)
		s.do("table", "set", "content", "/film", "node=1")
		s.traceAndSend(s.segment("/film", 2, "ack"), "pinned", 3)
		s.expect(s.do("table", "changes", "--urls", s.file("urls", "/film\n")),
			`NAME\ncontent +\w{12} +node 2 +node 1 +\d+s +/film\n$`)
		s.expect(s.do("table", "pins"), `FOR\n.* 3 +open +false +\d+s\n$`)
	})
}
