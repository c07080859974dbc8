package cases

import (
	"encoding/binary"
	"maps"
	"slices"
	"testing"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/model"
)

// connection is a TCP connection under test.
type connection struct {
	pkt
	node address.Node
	// silent says that it has sent nothing since the last pause.
	silent bool
}

// RunConnections checks that all packets of a connection reach one node, under a random
// schedule of changes, and that a new connection reaches the node that the tables name.
// Connections half-close, fall silent for up to the idle time, and use ports again.
func RunConnections(t *testing.T, b Backend, seed uint64, steps int) {
	g := newGenerator(seed)
	// So few addresses and nodes that changes overlap, and undo each other.
	g.nodes, g.hashes = g.nodes[:4], g.hashes[100:103]
	tables := &steer.Tables{Site: Site, Self: self, Nodes: map[address.Node]bool{}, Routes: routesTo(g.nodes...)}
	for _, n := range g.nodes {
		tables.Nodes[n] = true
	}
	b.Reset(t)
	b.Load(t, tables)
	send := func(p pkt) address.Node {
		result := b.Process(t, p.frame())
		if result.Verdict != model.Forward {
			t.Fatalf("seed %d: %s, %v", seed, result.Verdict, result.Counted)
		}
		return address.Node(binary.BigEndian.Uint16(result.Frame[4:]))
	}
	open := map[int]*connection{}
	goOn := func(step int, c *connection, flags uint8) {
		if got := send(c.flagged(flags)); got != c.node {
			t.Fatalf("seed %d, step %d: a connection to %s went from node %d to %d", seed, step, c.dst, c.node, got)
		}
		c.silent = false
	}
	for step := range steps {
		id := g.IntN(24)
		switch c := open[id]; {
		case g.one(6):
			g.changeOne(tables)
			b.Load(t, tables)
		case g.one(6):
			for _, id := range slices.Sorted(maps.Keys(open)) {
				if c := open[id]; c.silent && g.one(2) {
					delete(open, id)
				} else if c.silent {
					goOn(step, c, ack)
				}
			}
			for _, c := range open {
				c.silent = true
			}
			b.Wait(t)
		case c == nil:
			dst := address.Content{Hash: g.hashes[id%3], Mask: address.Mask(id / 3 % 3),
				Node: address.Node(id / 18 * 2)}
			c = &connection{pkt: (&suite{port: uint16(id)}).syn(dst), node: tables.Decide(dst).Node}
			open[id] = c
			goOn(step, c, syn)
			goOn(step, c, ack)
		case g.one(4):
			goOn(step, c, pick[uint8](g, rst, fin|ack))
			delete(open, id)
		default:
			goOn(step, c, pick[uint8](g, ack, ack, fin|ack))
		}
	}
}

// changeOne sets or removes one entry.
func (g *generator) changeOne(t *steer.Tables) {
	h, bit := pick(g, g.hashes...), pick[address.Mask](g, 1, 2)
	key := pick(g, steer.Key{Table: steer.ContentTable, Hash: h}, steer.Key{Table: steer.FailoverTable, Node: g.node()},
		steer.Key{Table: steer.ColorTable, Value: bit, Mask: bit, Priority: int32(bit)},
		pick(g, steer.Key{Table: steer.PartitionTable},
			steer.Key{Table: steer.PartitionTable, Slice: steer.SliceOf(h), Bits: steer.SliceBits}))
	entries := slices.DeleteFunc(slices.Collect(t.Entries()), func(e steer.Entry) bool { return e.Key == key })
	if !g.one(3) {
		entries = append(entries, steer.Entry{Key: key, Action: steer.Action{Node: g.node()}})
	}
	*t = *steer.Collect(slices.Values(entries))
}

// RunLoops checks that every packet ends and none multiplies, whatever the tables and
// the routes. Each frame that leaves comes back to the switch, which takes turns at
// being every node. It comes back as it is, as a bridge would flood it, and must not
// be sent on; and addressed to the switch, as in a routing loop, and must be nearer its end.
func RunLoops(t *testing.T, b Backend, seed uint64, rounds, frames int) {
	g := newGenerator(seed)
	b.Reset(t)
	var inFlight [][]byte
	for range rounds {
		tables := g.tables()
		b.Load(t, tables)
		for range frames {
			inFlight = append(inFlight, g.frame(tables.Self))
		}
		var next [][]byte
		for _, frame := range inFlight {
			out := b.Process(t, frame)
			if out.Verdict != model.Forward && out.Verdict != model.Reply {
				continue
			}
			if steer.MAC(frame) != SwitchMAC {
				t.Fatalf("seed %d: a frame for %s was sent on: % x", seed, steer.MAC(frame), frame)
			}
			if out.Verdict == model.Reply {
				// An error is too short to cause another, so it is a new packet with an end of its own.
				if len(out.Frame) >= 200 || len(frame) < steer.MinMTU-steer.TunnelOverhead {
					t.Fatalf("seed %d: %d bytes answer %d", seed, len(out.Frame), len(frame))
				}
			} else if slices.Compare(lifeOf(out.Frame), lifeOf(frame)) >= 0 {
				t.Fatalf("seed %d: a frame came out no nearer its end:\n% x\n% x", seed, frame, out.Frame)
			}
			if flooded := b.Process(t, out.Frame); flooded.Verdict == model.Forward || flooded.Verdict == model.Reply {
				t.Fatalf("seed %d: a flooded frame was sent on: % x", seed, out.Frame)
			}
			if !g.one(3) {
				next = append(next, slices.Concat(SwitchMAC[:], SenderMAC[:], out.Frame[12:]))
			}
		}
		inFlight = next
	}
}

// lifeOf lists a frame's hop limits from the innermost packet outwards. Every pass must
// lower the list, in dictionary order. A switch never puts a tunnel into another, so
// the list is bounded in length and cannot fall for ever.
func lifeOf(frame []byte) []int {
	const ip4, ip6, ipv4Type = 4, 41, 0x08
	frame = frame[len(steer.TagsOf(frame).Bytes()):]
	kind, packet := byte(ip6), frame[14:]
	if frame[12] == ipv4Type {
		kind = ip4
	}
	var life []int
	for ; kind == ip6; kind, packet = packet[6], packet[40:] {
		life = append(life, int(packet[7]))
	}
	if kind == ip4 {
		life = append(life, int(packet[8]))
	}
	slices.Reverse(life)
	return life
}
