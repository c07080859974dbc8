package cases

import (
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// Every input frame goes from SenderMAC to SwitchMAC.
var (
	SenderMAC = steer.MAC{2, 0, 0, 0, 0, 0xa}
	SwitchMAC = steer.MAC{2, 0, 0, 0, 0, 0xb}
)

var broadcastMAC = steer.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// TCP flags.
const (
	fin = 1
	syn = 2
	rst = 4
	ack = 16
)

// pkt describes an IP packet. It is IPv4 if its source is.
type pkt struct {
	src, dst     netip.Addr
	class, hops  uint8
	label        uint32
	next         layers.IPProtocol
	sport, dport uint16
	flags        uint8
	icmp         [2]uint8 // type and code
	fragment     bool     // IPv4 only
	body         []byte   // after the TCP or UDP header, or the ICMP checksum
}

func (p pkt) with(change func(*pkt)) pkt {
	change(&p)
	return p
}

func (p pkt) flagged(flags uint8) pkt { return p.with(func(p *pkt) { p.flags = flags }) }
func (p pkt) hopped() pkt             { return p.with(func(p *pkt) { p.hops-- }) }

// sized pads the packet to a total length.
func (p pkt) sized(length int) pkt {
	padding := make([]byte, length-len(p.bytes()))
	for i := range padding {
		padding[i] = byte(i)
	}
	p.body = slices.Concat(p.body, padding)
	return p
}

// tunnel wraps the packet as a switch at from would.
func (p pkt) tunnel(from address.Node, dst netip.Addr) pkt {
	outer := pkt{src: Site.Host(from), dst: dst, class: p.class, label: p.label, hops: 64, next: layers.IPProtocolIPv6,
		body: p.bytes()}
	if p.src.Is4() {
		outer.next, outer.label = layers.IPProtocolIPv4, 0
	}
	return outer
}

// intercepted wraps the packet as this switch does for another node's cache.
func (p pkt) intercepted(node address.Node, entropy uint16) pkt {
	outer := p.tunnel(self, Site.Host(node))
	outer.src = Site.Addr(address.Content{Node: self, Mask: address.Mask(entropy), Hash: 1})
	if p.src.Is4() {
		outer.label = uint32(entropy)
	}
	return outer
}

func tagged(frame []byte, tags steer.Tags) []byte {
	return slices.Concat(frame[:12], tags.Bytes(), frame[12:])
}

// towards is the packet's own destination, moved into a node's pool.
func (p pkt) towards(node address.Node) netip.Addr {
	c, _ := Site.Split(p.dst)
	c.Node = node
	return Site.Addr(c)
}

func (p pkt) bytes() []byte {
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv6{Version: 6, TrafficClass: p.class, FlowLabel: p.label, NextHeader: p.next, HopLimit: p.hops,
		SrcIP: p.src.AsSlice(), DstIP: p.dst.AsSlice()}
	if p.src.Is4() {
		four := &layers.IPv4{Version: 4, TOS: p.class, TTL: p.hops, Protocol: p.next, SrcIP: p.src.AsSlice(),
			DstIP: p.dst.AsSlice()}
		if p.fragment {
			four.Flags = layers.IPv4MoreFragments
		}
		ip = four
	}
	stack := []gopacket.SerializableLayer{ip}
	switch p.next {
	case layers.IPProtocolTCP:
		stack = append(stack, &layers.TCP{
			SrcPort: layers.TCPPort(p.sport), DstPort: layers.TCPPort(p.dport), Seq: 7, Window: 512,
			FIN: p.flags&fin != 0, SYN: p.flags&syn != 0, RST: p.flags&rst != 0, ACK: p.flags&ack != 0,
		})
	case layers.IPProtocolUDP:
		stack = append(stack, &layers.UDP{SrcPort: layers.UDPPort(p.sport), DstPort: layers.UDPPort(p.dport)})
	case layers.IPProtocolICMPv6:
		stack = append(stack, &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(p.icmp[0], p.icmp[1])})
	case layers.IPProtocolICMPv4:
		stack = append(stack, &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(p.icmp[0], p.icmp[1]),
			Seq: steer.DefaultMTU - steer.TunnelOverhead})
	}
	if l4, ok := stack[len(stack)-1].(interface {
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	}); ok {
		must(l4.SetNetworkLayerForChecksum(ip))
	}
	buf := gopacket.NewSerializeBuffer()
	must(gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		append(stack, gopacket.Payload(p.body))...))
	return buf.Bytes()
}

func (p pkt) framed(from, to steer.MAC) []byte {
	kind := []byte{0x86, 0xdd}
	if p.src.Is4() {
		kind = []byte{0x08, 0x00}
	}
	return slices.Concat(to[:], from[:], kind, p.bytes())
}

// frame is the packet as it arrives at the switch.
func (p pkt) frame() []byte { return p.framed(SenderMAC, SwitchMAC) }

// to is the packet as it leaves for a node.
func (p pkt) to(node address.Node) []byte { return p.framed(Hop(node).Source, Hop(node).Destination) }

func must(err error) {
	if err != nil {
		panic(err)
	}
}
