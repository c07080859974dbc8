package cases

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// RunRandom holds a back end to the model over rounds of random changes and pauses,
// each with the given number of random frames. Flows last across rounds, so pins
// meet changed tables. A run opens at most 2,000 flows.
func RunRandom(t *testing.T, b Backend, seed uint64, rounds, frames int) {
	g, oracle, seen := newGenerator(seed), Model(b.Lazy), map[steer.Counter]bool{}
	both := []Backend{oracle, b}
	tables := g.tables()
	for round := range rounds {
		g.change(tables)
		for _, b := range both {
			if round == 0 {
				b.Reset(t)
			}
			b.Load(t, tables)
		}
		for i := range frames {
			if g.one(frames) {
				oracle.Wait(t)
				b.Wait(t)
			}
			frame := g.frame(tables.Self)
			want := oracle.Process(t, frame)
			b.check(t, round*frames+i, frame, want)
			for _, c := range want.Counted {
				seen[c] = true
			}
		}
	}
	var unseen []string
	for c := range steer.NumCounters {
		if !seen[c] && c != steer.PinFull {
			unseen = append(unseen, fmt.Sprint(c))
		}
	}
	if len(unseen) > 0 {
		t.Errorf("the run is too short: no frame counted as %v", unseen)
	}
}

// generator draws from small sets, so that packets often match entries.
type generator struct {
	*rand.Rand
	nodes  []address.Node
	hashes []address.Hash
	flows  []pkt
}

func newGenerator(seed uint64) *generator {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)),
		nodes: []address.Node{1, 2, 3, 255, 256, 2048, address.MaxNode}}
	for range 200 {
		g.hashes = append(g.hashes, max(address.MinHash, address.Hash(g.Uint64())&address.MaxHash))
	}
	g.hashes = append(g.hashes, address.MinHash, address.MaxHash)
	slices.Sort(g.hashes)
	for range 2000 {
		g.flows = append(g.flows, g.flow())
	}
	return g
}

func pick[T any](g *generator, from ...T) T { return from[g.IntN(len(from))] }

func (g *generator) one(in int) bool    { return g.IntN(in) == 0 }
func (g *generator) node() address.Node { return pick(g, g.nodes...) }

// tags are mostly none.
func (g *generator) tags() steer.Tags {
	if g.one(4) {
		return pick(g, someTags...)
	}
	return steer.Tags{}
}

func (g *generator) tables() *steer.Tables {
	fixed := fixedTables()
	t := &steer.Tables{
		Site: Site, Self: pick(g, g.nodes[:2]...), MTU: pick[uint16](g, steer.MinMTU, steer.DefaultMTU),
		Nodes: map[address.Node]bool{}, Failover: map[address.Node]address.Node{}, DSCP: map[address.Class]uint8{},
		Clients: fixed.Clients, Servers: map[netip.Prefix]address.Node{}, Routes: routesTo(),
	}
	for _, n := range g.nodes {
		if !g.one(8) {
			t.Nodes[n] = !g.one(6)
		}
		if g.one(6) {
			t.Failover[n] = g.node()
		}
		if !g.one(8) {
			route := Hop(n)
			route.Tags = g.tags()
			t.Routes[Site.Pool(n)] = route
		}
	}
	for _, h := range g.hashes {
		if g.one(3) {
			t.Content = append(t.Content, steer.NewContentEntry(h, g.node()))
		}
	}
	for i, color := range g.Perm(1 + g.IntN(address.MaxColors)) {
		rule := steer.ColorRule{Value: 1 << color, Mask: 1 << color, Priority: int32(i + 1), Node: g.node()}
		if g.one(5) {
			rule.Mask |= address.Mask(g.Uint32() & g.Uint32())
		}
		t.Colors = append(t.Colors, rule)
	}
	for _, class := range []address.Class{0, 1, address.MaxClass} {
		// Ranges from the two ends overlap, so that prefix length matters.
		rules := slices.Concat(steer.PartitionRange(class, 0, g.IntN(4097), g.node()),
			steer.PartitionRange(class, g.IntN(4097), 4096, g.node()))
		for _, r := range rules {
			if !slices.ContainsFunc(t.Partitions, func(o steer.PartitionRule) bool { o.Node = r.Node; return o == r }) {
				t.Partitions = append(t.Partitions, r)
			}
		}
		if g.one(2) {
			t.DSCP[class] = uint8(g.IntN(steer.MaxDSCP + 1))
		}
	}
	for _, p := range []netip.Prefix{prefix(server6, 64), prefix(server4, 8), prefix(site6, 0), prefix(site4, 0)} {
		if !g.one(5) {
			t.Servers[p] = pick(g, t.Self, g.node())
		}
	}
	return t
}

// change replaces some of the tables, or just one entry, so that other entries become steady.
func (g *generator) change(t *steer.Tables) {
	next := g.tables()
	for _, replace := range []func(){
		func() {
			t.Self, t.MTU, t.DSCP, t.Servers, t.Routes = next.Self, next.MTU, next.DSCP, next.Servers, next.Routes
		},
		func() { t.Nodes = next.Nodes },
		func() { t.Failover = next.Failover },
		func() { t.Content = next.Content },
		func() { t.Colors = next.Colors },
		func() { t.Partitions = next.Partitions },
		func() { t.Colors[g.IntN(len(t.Colors))].Node = g.node() },
	} {
		if g.one(3) {
			replace()
		}
	}
}

func (g *generator) flow() pkt {
	c := address.Content{Class: pick[address.Class](g, 0, 1, 7, address.MaxClass), Hash: pick(g, g.hashes...)}
	if g.one(5) {
		c.Node = g.node()
	}
	if g.one(2) {
		c.Mask = address.Mask(g.Uint32() & g.Uint32())
	}
	p := pkt{src: client6, dst: Site.Addr(c), next: layers.IPProtocolTCP, sport: uint16(g.Uint32()),
		dport: pick[uint16](g, 80, 80, 80, 443)}
	switch g.IntN(10) {
	case 0:
		p.dst = pick(g, server6, site6, client6)
	case 1:
		p.src, p.dst = client4, pick(g, server4, site4, client4)
	case 2:
		p.next = layers.IPProtocolUDP
	case 3:
		p.src, p.dst = pick(g, p.src, p.dst), Site.Source(g.node())
	}
	return p
}

func (g *generator) frame(self address.Node) []byte {
	// A few flows come up often enough to pass through every state of a pin.
	p := pick(g, g.flows[:pick(g, 40, len(g.flows))]...)
	p.flags = pick[uint8](g, syn, syn, ack, ack, ack, syn|ack, fin|ack, rst)
	p.class, p.label = uint8(g.Uint32()), g.Uint32N(1<<20)
	p.hops = pick[uint8](g, 64, 64, 64, 64, 64, 64, 64, 255, 2, 1, 0)
	p.fragment = g.one(10)
	p.body = make([]byte, 20)
	if p.src.Is6() && g.one(6) {
		reply := p.with(func(r *pkt) { r.src, r.dst, r.sport, r.dport = p.dst, p.src, p.dport, p.sport })
		p.next = pick(g, layers.IPProtocolICMPv6, layers.IPProtocolICMPv6, layers.IPProtocolIPv6Fragment,
			layers.IPProtocolIPv6Routing, layers.IPProtocolSCTP)
		p.icmp[0] = pick[uint8](g, 1, 2, 127, 128, 132, 135, 138)
		p.body = slices.Concat(make([]byte, 4), reply.bytes())[:pick(g, 4, 47, 48, 64)]
	}
	if g.one(6) {
		p = p.sized(pick(g, 1280, 1281, 1460))
	}
	if g.one(6) {
		p = p.tunnel(g.node(), Site.Host(pick(g, self, g.node())))
		p.class = uint8(g.Uint32())
	} else if g.one(12) && len(p.body) < 100 {
		p = p.sized(pick(g, 1461, 1500))
	}
	frame := tagged(p.frame(), g.tags())
	switch g.IntN(25) {
	case 0:
		return frame[:leastTagged+g.IntN(len(frame)-leastTagged)]
	case 2:
		return p.framed(SenderMAC, pick(g, broadcastMAC, Hop(g.node()).Destination))
	case 1:
		return slices.Concat(frame[:12], []byte{0x81, 0, 0, 1}, frame[12:min(len(frame), 200)])
	}
	return frame
}
