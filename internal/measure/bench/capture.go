//go:build linux

package bench

import (
	"encoding/binary"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
)

// CapturePath is the row of a capture, and MostCaptured how many of its packets are replayed.
const (
	CapturePath  = "pcap"
	MostCaptured = 1 << 16
)

// captured mirrors the C struct.
type captured struct {
	Type   [8]byte
	Packet [104]byte
}

// capture is the headers of some frames, and what they tell of the switch that saw them.
type capture struct {
	packets  []captured
	site     address.Site
	self     address.Node
	nodes    map[address.Node]bool
	contents map[address.Hash]bool
}

func addrAt(packet []byte, offset int) netip.Addr { return netip.AddrFrom16([16]byte(packet[offset:])) }

func commonest[K comparable](counts map[K]int) (best K) {
	for key, count := range counts {
		if count > counts[best] {
			best = key
		}
	}
	return best
}

// newCapture cuts each packet to its headers. The site is the default one if any packet
// goes there, or else the commonest /48. The switch is the node that most tunnels go to.
func newCapture(frames [][]byte) (*capture, error) {
	c := &capture{nodes: map[address.Node]bool{}, contents: map[address.Hash]bool{}}
	var sixes [][]byte
	sites := map[address.Site]int{}
	for _, frame := range frames[:min(len(frames), MostCaptured)] {
		rest := frame[12+len(steer.TagsOf(frame).Bytes()):]
		var p captured
		copy(p.Type[:2], rest)
		copy(p.Packet[:], rest[min(2, len(rest)):])
		switch binary.BigEndian.Uint16(p.Type[:]) {
		case 0x86dd:
			shorten(p.Packet[4:], len(p.Packet)-40)
			sixes = append(sixes, p.Packet[:])
			sites[address.Site(p.Packet[24:])]++
		case 0x0800:
			shorten(p.Packet[2:], len(p.Packet))
		}
		c.packets = append(c.packets, p)
	}
	if len(sixes) == 0 {
		return nil, errors.New("the capture has no IPv6 packet, and so none that a switch would steer")
	}
	c.site = commonest(sites)
	if sites[address.DefaultSite] > 0 {
		c.site = address.DefaultSite
	}
	c.learn(sixes)
	return c, nil
}

func shorten(lengthField []byte, most int) {
	binary.BigEndian.PutUint16(lengthField, min(binary.BigEndian.Uint16(lengthField), uint16(most)))
}

func (c *capture) learn(packets [][]byte) {
	tunnelsTo := map[address.Node]int{}
	for _, packet := range packets {
		if src, ok := c.site.Split(addrAt(packet, 8)); ok {
			c.nodes[src.Node] = true
		}
		dst, ok := c.site.Split(addrAt(packet, 24))
		if !ok {
			continue
		}
		c.nodes[dst.Node] = true
		switch {
		case packet[6] == protoIP6:
			tunnelsTo[dst.Node]++
		case dst.Node == address.AnyNode && dst.Hash >= address.MinHash:
			c.contents[dst.Hash] = true
		}
	}
	c.self = max(commonest(tunnelsTo), self)
	delete(c.nodes, address.AnyNode)
}

// addCapture replays a capture on a switch where each of its contents has just moved.
func (s *stage) addCapture(frames [][]byte) error {
	c, err := newCapture(frames)
	if err != nil {
		return err
	}
	d, err := xdp.Open(xdp.Options{KeepChanging: true})
	if err != nil {
		return err
	}
	s.closers = append(s.closers, d.Close)
	driver, err := newDriver(true)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, driver.close)
	room, unmap, err := xdp.View[captured](driver.Maps["capture"])
	if err != nil {
		return err
	}
	defer unmap()
	driver.length = copy(room, c.packets)
	sub := &subject{
		name: CapturePath, driver: driver, program: d.Program(), datapath: d, replays: true,
		script: scriptOf("drive_capture", make([]byte, ethLen+len(captured{}.Packet))),
	}
	for outcome := steer.Arrival; outcome <= steer.Intercept; outcome++ {
		sub.outcomes = append(sub.outcomes, outcome)
	}
	s.subjects = append(s.subjects, sub)
	return c.fill(sub)
}

func (c *capture) fill(sub *subject) error {
	tables := fixtureTables(0)
	tables.Site, tables.Self = c.site, c.self
	maps.Copy(tables.Nodes, c.nodes)
	hops := map[address.Node][]xdp.NextHop{}
	for node := range tables.Nodes {
		hops[node] = []xdp.NextHop{testHop}
	}
	var moved []steer.Entry
	for i, h := range slices.Sorted(maps.Keys(c.contents)) {
		tables.Content = append(tables.Content, steer.NewContentEntry(h, nodeOf(i)))
		moved = append(moved, steer.NewContentEntry(h, nodeOf(i+1)).Entry())
	}
	d := sub.datapath
	d.SetNextHops(hops)
	d.SetPorts([]xdp.Port{testPort})
	err := errors.Join(writeAll(d, steer.Insert, tables.Entries()), sub.driver.aim(sub.program, sub.script))
	if err != nil {
		return err
	}
	if _, _, err := sub.driver.run(len(c.packets)); err != nil {
		return err
	}
	defer d.Review()
	return writeAll(d, steer.Modify, slices.Values(moved))
}
