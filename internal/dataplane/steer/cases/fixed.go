package cases

import (
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket/layers"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/model"
)

const (
	self     address.Node = 1
	unrouted address.Node = 9

	placed     address.Hash = 0x0123456789ab // at node 2
	placedHere address.Hash = 0x0123456789ac
	placedAway address.Hash = 0x0123456789ad // at the node without a route
	unplaced   address.Hash = 0xf00000000001
)

var (
	client6, client4 = netip.MustParseAddr("2001:db8:c::1"), netip.MustParseAddr("192.0.2.1")
	server6, server4 = netip.MustParseAddr("2001:db8:5::1"), netip.MustParseAddr("198.51.100.1")
	// Whole sites, sent to node 3.
	site6, site4 = netip.MustParseAddr("2001:db8:5::3"), netip.MustParseAddr("198.51.100.3")
)

func prefix(a netip.Addr, hostBits int) netip.Prefix {
	return steer.Mapped(netip.PrefixFrom(a, a.BitLen()-hostBits))
}

func fixedTables() *steer.Tables {
	return &steer.Tables{
		Site: Site, Self: self, MTU: steer.DefaultMTU,
		Nodes:    map[address.Node]bool{self: true, 2: true, 3: true, 4: true, unrouted: true, address.MaxNode: true},
		Failover: map[address.Node]address.Node{},
		Content: []steer.ContentEntry{
			steer.NewContentEntry(placed, 2), steer.NewContentEntry(placedHere, self),
			steer.NewContentEntry(placedAway, unrouted),
		},
		Colors: []steer.ColorRule{
			{Value: 1, Mask: 1, Priority: 3, Node: 3}, {Value: 2, Mask: 2, Priority: 2, Node: 4},
			{Value: 0x8000, Mask: 0x8000, Priority: 1, Node: address.MaxNode},
		},
		Partitions: []steer.PartitionRule{{Class: 1, Node: 2}, {Class: 1, Slice: 0xf00, Bits: 4, Node: 4}},
		DSCP:       map[address.Class]uint8{5: 34, 6: 0},
		Clients:    []netip.Prefix{prefix(client6, 64), prefix(client4, 8)},
		Servers: map[netip.Prefix]address.Node{prefix(server6, 64): self, prefix(server4, 8): self, prefix(site6, 0): 3,
			prefix(site4, 0): 3},
		Routes: routesTo(self, 2, 3, 4, address.MaxNode),
	}
}

// step is a frame and its result, a change of the tables, or a Pause.
type step struct {
	in     []byte
	want   model.Result
	change func(*steer.Tables)
	wait   bool
}

type testCase struct {
	name  string
	steps []step
}

func gives(in []byte, verdict model.Verdict, out []byte, counted ...steer.Counter) step {
	return step{in: in, want: model.Result{Verdict: verdict, Frame: out, Counted: counted}}
}

func passes(in []byte, counted ...steer.Counter) step { return gives(in, model.Pass, in, counted...) }
func drops(in []byte, counted ...steer.Counter) step  { return gives(in, model.Drop, nil, counted...) }

func goesPlain(p pkt, node address.Node, counted ...steer.Counter) step {
	return gives(p.frame(), model.Forward, p.hopped().to(node), counted...)
}

func goesInTunnel(p pkt, node address.Node, counted ...steer.Counter) step {
	return gives(p.frame(), model.Forward, p.hopped().tunnel(self, p.towards(node)).to(node), counted...)
}

func change(f func(*steer.Tables)) step { return step{change: f} }

func moveTo(node address.Node) step {
	return change(func(t *steer.Tables) { t.Content[0] = steer.NewContentEntry(placed, node) })
}

func setAlive(node address.Node, alive bool) step {
	return change(func(t *steer.Tables) { t.Nodes[node] = alive })
}

// suite gives each packet a source port of its own, so that cases share no pin.
type suite struct {
	cases []testCase
	port  uint16
}

func (s *suite) add(name string, steps ...step) { s.cases = append(s.cases, testCase{name, steps}) }

func (s *suite) tcp(src, dst netip.Addr) pkt {
	s.port++
	return pkt{src: src, dst: dst, hops: 9, label: 0x12345, next: layers.IPProtocolTCP, sport: s.port, dport: 80,
		flags: syn, body: []byte("payload!")}
}

func (s *suite) syn(c address.Content) pkt { return s.tcp(client6, Site.Addr(c)) }
func (s *suite) placed() pkt               { return s.syn(address.Content{Hash: placed}) }

func all() []testCase {
	s := &suite{port: 1000}
	s.stages()
	s.changes()
	s.pins()
	s.replies()
	s.tunnels()
	s.oddPackets()
	s.vlans()
	s.interception("IPv6", client6, server6, site6, [2]uint16{0xb2ee, 0x5126})
	s.interception("IPv4", client4, server4, site4, [2]uint16{0x4087, 0xdebe})
	return s.cases
}

func (s *suite) stages() {
	type c = address.Content
	s.add("content", goesInTunnel(s.placed(), 2, steer.Content))
	s.add("content held here", goesPlain(s.syn(c{Hash: placedHere}), self, steer.Content))
	s.add("content already on its way", goesPlain(s.syn(c{Node: 2, Hash: placed}), 2, steer.Content))
	s.add("content overrides pool and color",
		goesInTunnel(s.syn(c{Node: 3, Class: 1, Mask: 1, Hash: placed}), 2, steer.Content))
	s.add("pool overrides color", goesPlain(s.syn(c{Node: 4, Mask: 1, Hash: unplaced}), 4, steer.Pool))
	s.add("own pool", goesPlain(s.tcp(client6, Site.Host(self)), self, steer.Pool))
	s.add("nearest color wins", goesInTunnel(s.syn(c{Class: 1, Mask: 3, Hash: unplaced}), 3, steer.Color))
	s.add("second color", goesInTunnel(s.syn(c{Mask: 6, Hash: unplaced}), 4, steer.Color))
	s.add("sixteenth color", goesInTunnel(s.syn(c{Mask: 0x8000, Hash: unplaced}), address.MaxNode, steer.Color))
	s.add("longest partition wins", goesInTunnel(s.syn(c{Class: 1, Mask: 4, Hash: unplaced}), 4, steer.Partition))
	s.add("whole-class partition", goesInTunnel(s.syn(c{Class: 1, Hash: 0xe00000000001}), 2, steer.Partition))
	s.add("miss", goesPlain(s.syn(c{Class: 2, Mask: 4, Hash: unplaced}), self, steer.Miss))
	s.add("failover applies once",
		change(func(t *steer.Tables) { t.Failover = map[address.Node]address.Node{2: 3, 3: 4, self: 4} }),
		goesInTunnel(s.placed(), 3, steer.Content, steer.Failover),
		goesInTunnel(s.syn(c{Hash: unplaced}), 4, steer.Miss, steer.Failover))
	for _, class := range []address.Class{5, 6} {
		p := s.syn(c{Class: class, Hash: placed}).with(func(p *pkt) { p.class = 10<<2 | 2 })
		marked := p.hopped().with(func(p *pkt) { p.class = fixedTables().DSCP[class]<<2 | 2 })
		s.add("class sets the DSCP and keeps ECN",
			gives(p.frame(), model.Forward, marked.tunnel(self, p.towards(2)).to(2), steer.Content))
	}
	away := s.syn(c{Hash: placedAway})
	s.add("no next hop",
		gives(away.frame(), model.Pass, away.hopped().tunnel(self, away.towards(unrouted)).frame(), steer.Content,
			steer.NoRoute),
		passes(s.syn(c{Node: unrouted, Hash: unplaced}).frame(), steer.Pool, steer.NoRoute),
		change(func(t *steer.Tables) { delete(t.Routes, Site.Pool(self)) }),
		drops(s.syn(c{Hash: placedHere}).frame(), steer.Content, steer.NoRoute))
	s.add("no site", change(func(t *steer.Tables) { t.Self, t.Routes = 0, nil }),
		passes(s.placed().frame(), steer.Other))
}

func tooBig(p pkt, counted ...steer.Counter) step {
	reply := pkt{src: Site.Host(self), dst: p.src, hops: 64, next: layers.IPProtocolICMPv6, icmp: [2]uint8{2},
		body: slices.Concat([]byte{0, 0, 1460 >> 8, 1460 & 0xff}, p.bytes()[:104])}
	if p.src.Is4() {
		reply = pkt{src: p.dst, dst: p.src, hops: 64, next: layers.IPProtocolICMPv4, icmp: [2]uint8{3, 4},
			body: p.bytes()[:40]}
	}
	return gives(p.frame(), model.Reply, reply.framed(SwitchMAC, SenderMAC), counted...)
}

func (s *suite) tunnels() {
	p := s.placed()
	in := p.tunnel(3, p.towards(self))
	s.add("arrival ignores the tables and the hop limit",
		gives(in.with(func(p *pkt) { p.hops = 1 }).frame(), model.Forward, p.to(self), steer.Arrival))
	s.add("arrival from a node whose cache is dead", setAlive(3, false),
		gives(in.frame(), model.Forward, p.to(self), steer.Arrival))
	congested := func(p *pkt) { p.class = 3 }
	capable := p.with(func(p *pkt) { p.class = 2 })
	s.add("arrival keeps a congestion mark",
		gives(capable.tunnel(3, in.dst).with(congested).frame(), model.Forward, p.with(congested).to(self),
			steer.Arrival),
		gives(in.with(congested).frame(), model.Forward, p.to(self), steer.Arrival))
	s.add("tunnels from strangers or to elsewhere",
		drops(p.tunnel(77, in.dst).frame(), steer.Refused),
		drops(in.with(func(p *pkt) { p.src = client6 }).frame(), steer.Refused),
		drops(s.tcp(server6, client6).tunnel(3, in.dst).frame(), steer.Refused),
		drops(s.tcp(server4, client4).tunnel(3, in.dst).frame(), steer.Refused))
	s.add("transit is never steered again",
		goesPlain(p.tunnel(3, p.towards(4)), 4, steer.Transit),
		passes(p.tunnel(3, p.towards(unrouted)).frame(), steer.Transit, steer.NoRoute))
	s.add("MTU",
		goesInTunnel(s.placed().sized(1460), 2, steer.Content),
		tooBig(s.placed().sized(1461), steer.Content, steer.TooBig),
		goesPlain(s.syn(address.Content{Hash: placedHere}).sized(1500), self, steer.Content),
		drops(s.tcp(netip.MustParseAddr("ff02::1"), p.dst).sized(1500).frame(), steer.Content, steer.TooBig))
}

func (s *suite) replies() {
	content := address.Content{Class: 2, Mask: 1, Hash: placed}
	reply := s.tcp(Site.Addr(content), Site.Source(3)).flagged(ack)
	content.Node = self
	tunnelled := reply.hopped().tunnel(self, reply.dst).with(func(p *pkt) { p.src = Site.Addr(content) })
	s.add("a reply reaches a node that is dead and failed over",
		change(func(t *steer.Tables) { t.Nodes[3], t.Failover[3], t.Failover[self] = false, 4, 4 }),
		gives(reply.frame(), model.Forward, tunnelled.to(3), steer.Pool),
		tooBig(reply.sized(1461), steer.Pool, steer.TooBig),
		goesPlain(s.tcp(Site.Addr(content), Site.Source(3)), 3, steer.Pool),
		goesPlain(s.tcp(Site.Host(4), Site.Source(3)), 3, steer.Pool),
		goesPlain(s.tcp(server6, Site.Source(3)), 3, steer.Pool),
		goesPlain(s.tcp(reply.src, Site.Source(self)), self, steer.Pool))
}

func (s *suite) oddPackets() {
	whole := s.placed().frame()
	s.add("other traffic",
		passes(s.tcp(server6, client6).frame(), steer.Other),
		passes(s.tcp(server4, client4).frame(), steer.Other),
		passes(slices.Concat(whole[:12], []byte{0x08, 0x06}, make([]byte, 46)), steer.Other))
	for _, p := range []pkt{s.placed(), s.placed().tunnel(3, Site.Host(self)), s.placed().tunnel(3, Site.Host(4))} {
		s.add("a frame for another address",
			passes(p.framed(SenderMAC, Hop(2).Destination), steer.Other),
			passes(p.framed(SenderMAC, broadcastMAC), steer.Other))
	}
	s.add("no answer to a group",
		drops(s.placed().sized(1500).framed(broadcastMAC, SwitchMAC), steer.Content, steer.TooBig))
	s.add("truncated",
		passes(whole[:53], steer.Other), drops(whole[:54], steer.Malformed),
		drops(whole[:73], steer.Malformed), drops(whole[:len(whole)-1], steer.Malformed))
	for next, length := range map[byte]byte{6: 19, 17: 7, 58: 7, 41: 39, 4: 19} {
		short := slices.Concat(whole[:18], []byte{0, length, next}, whole[21:54], make([]byte, 40))
		s.add("payload shorter than its header", drops(short, steer.Malformed))
	}
	hops := func(n uint8) pkt { return s.placed().with(func(p *pkt) { p.hops = n }) }
	s.add("hop limit",
		passes(hops(0).frame(), steer.HopLimit), passes(hops(1).frame(), steer.HopLimit),
		goesInTunnel(hops(2), 2, steer.Content),
		passes(hops(9).tunnel(3, Site.Host(4)).with(func(p *pkt) { p.hops = 1 }).frame(), steer.HopLimit))
	icmp := func(kind uint8) pkt {
		return s.placed().with(func(p *pkt) { p.next, p.icmp, p.hops = layers.IPProtocolICMPv6, [2]uint8{kind}, 255 })
	}
	s.add("neighbour discovery", passes(icmp(133).frame(), steer.Other), passes(icmp(135).frame(), steer.Other),
		passes(icmp(137).frame(), steer.Other))
	s.add("ping", goesInTunnel(icmp(128), 2, steer.Content, steer.Unpinned))
	extended := func(next layers.IPProtocol, header ...byte) pkt {
		return s.placed().with(func(p *pkt) { p.next, p.body = next, slices.Concat(header, p.bytes()[40:]) })
	}
	s.add("fragments go by address",
		goesInTunnel(extended(layers.IPProtocolIPv6Fragment, 6, 0, 0, 1, 0, 0, 0, 1), 2, steer.Content, steer.Unpinned),
		goesInTunnel(extended(layers.IPProtocolIPv6Fragment, 6, 0, 0, 64, 0, 0, 0, 1), 2, steer.Content,
			steer.Unpinned))
	s.add("extension headers go by address",
		goesInTunnel(extended(layers.IPProtocolIPv6Destination, 6, 0, 1, 4, 0, 0, 0, 0), 2, steer.Content,
			steer.Unpinned))
}

// interception takes the entropy of the client's ports 50000 and 50001.
func (s *suite) interception(version string, client, server, wholeSite netip.Addr, entropy [2]uint16) {
	here := func(p pkt) step { return gives(p.frame(), model.Forward, p.hopped().to(self), steer.Intercept) }
	left := func(p pkt) step { return passes(p.frame(), steer.Other) }
	p := s.tcp(client, server)
	s.add("intercept "+version, here(p), here(p.flagged(ack).sized(1500)))
	s.add("intercept "+version+" leaves other flows",
		left(s.tcp(client, server).flagged(ack)),
		left(s.tcp(client, server).with(func(p *pkt) { p.dport = 443 })),
		left(s.tcp(client, server).with(func(p *pkt) { p.next = layers.IPProtocolUDP })),
		passes(s.tcp(client, server).framed(SenderMAC, Hop(2).Destination), steer.Other),
		left(s.tcp(client, server).with(func(p *pkt) { p.hops = 1 })),
		left(s.tcp(wholeSite, server)), left(s.tcp(client, client)))
	later := s.tcp(client, server)
	s.add("intercept "+version+" with the cache down",
		here(p), here(p.flagged(rst)), setAlive(self, false), left(later), left(p), setAlive(self, true),
		left(later.flagged(ack)), left(p.flagged(ack)), here(s.tcp(client, server)))
	far := s.tcp(client, wholeSite).with(func(p *pkt) { p.class, p.sport = 0x28, 50000 })
	next := far.with(func(p *pkt) { p.sport++ })
	s.add("intercept "+version+" for another node",
		gives(far.frame(), model.Forward, far.hopped().intercepted(3, entropy[0]).to(3), steer.Intercept),
		gives(next.frame(), model.Forward, next.hopped().intercepted(3, entropy[1]).to(3), steer.Intercept),
		tooBig(far.flagged(ack).sized(1461), steer.Intercept, steer.TooBig),
		gives(far.tunnel(3, Site.Host(self)).frame(), model.Forward, far.to(self), steer.Arrival))
	for inner, delivered := range []uint8{0, 3, 3, 3} {
		ecn := func(bits uint8) func(*pkt) { return func(p *pkt) { p.class = 0x28 | bits } }
		in := far.with(ecn(uint8(inner))).tunnel(3, Site.Host(self))
		s.add("a congestion mark reaches intercepted "+version,
			gives(in.with(ecn(3)).frame(), model.Forward, far.with(ecn(delivered)).to(self), steer.Arrival),
			gives(in.with(ecn(2)).frame(), model.Forward, far.with(ecn(uint8(inner))).to(self), steer.Arrival))
	}
}
