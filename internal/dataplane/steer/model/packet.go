package model

import (
	"encoding/binary"
	"net/netip"
)

const (
	macsLen = 12
	ethLen  = 14
	ip6Len  = 40
	ip4Len  = 20
	tcpLen  = 20
	icmpLen = 8

	typeIP4 = 0x0800
	typeIP6 = 0x86dd

	protoICMP4 = 1
	protoIP4   = 4
	protoTCP   = 6
	protoUDP   = 17
	protoIP6   = 41
	protoICMP6 = 58

	defaultHops = 64
)

// leastPayload is the length of the next headers that the pipeline reads.
var leastPayload = map[byte]int{protoTCP: tcpLen, protoUDP: 8, protoICMP6: icmpLen, protoIP6: ip6Len, protoIP4: ip4Len}

var be = binary.BigEndian

// packet is an IP packet of either version, with any padding of its frame. It
// holds at least a whole IP header.
type packet struct {
	bytes []byte
	six   bool
}

// parse reports false for a frame without a whole IP header.
func parse(frame []byte) (packet, bool) {
	if len(frame) < ethLen+ip4Len {
		return packet{}, false
	}
	kind := be.Uint16(frame[12:])
	p := packet{frame[ethLen:], kind == typeIP6}
	return p, kind == typeIP4 || p.six && len(p.bytes) >= ip6Len
}

func (p packet) pick(six, four int) int {
	if p.six {
		return six
	}
	return four
}

func (p packet) addr(six, four int) netip.Addr {
	a, _ := netip.AddrFromSlice(p.bytes[p.pick(six, four):][:p.pick(16, 4)])
	return netip.AddrFrom16(a.As16())
}

func (p packet) src() netip.Addr { return p.addr(8, 12) }
func (p packet) dst() netip.Addr { return p.addr(24, 16) }
func (p packet) next() byte      { return p.bytes[p.pick(6, 9)] }
func (p packet) hops() byte      { return p.bytes[p.pick(7, 8)] }
func (p packet) headerLen() int  { return p.pick(ip6Len, ip4Len) }
func (p packet) payload() []byte { return p.bytes[p.headerLen():] }
func (p packet) etherType() uint16 {
	return uint16(p.pick(typeIP6, typeIP4))
}

// length is what the header claims, itself included.
func (p packet) length() int { return int(be.Uint16(p.bytes[p.pick(4, 2):])) + p.pick(ip6Len, 0) }

func (p packet) whole() bool {
	return p.length() <= len(p.bytes) && p.length() >= p.headerLen()+leastPayload[p.next()]
}

func (p packet) lowerHops() {
	p.bytes[p.pick(7, 8)]--
	if !p.six {
		be.PutUint16(p.bytes[10:], 0)
		be.PutUint16(p.bytes[10:], checksum(p.bytes[:ip4Len]))
	}
}

// markCongested sets ECN's CE. It adjusts an IPv4 checksum, so a wrong one stays wrong.
func (p packet) markCongested() {
	if p.six {
		p.bytes[1] |= 3 << 4
		return
	}
	words := []byte{^p.bytes[10], ^p.bytes[11], ^p.bytes[0], ^p.bytes[1], p.bytes[0], p.bytes[1] | 3}
	p.bytes[1] |= 3
	be.PutUint16(p.bytes[10:], checksum(words))
}

func (p packet) isICMPError() bool { return p.six && p.next() == protoICMP6 && p.payload()[0] < 128 }

func (p packet) isNeighbourDiscovery() bool {
	return p.next() == protoICMP6 && p.payload()[0] >= 133 && p.payload()[0] <= 137
}

// head is the first word of an IPv6 header with the packet's traffic class.
func (p packet) head() uint32 {
	if p.six {
		return be.Uint32(p.bytes)
	}
	return 6<<28 | uint32(p.bytes[1])<<20
}

func ip6Header(head uint32, payloadLen int, next byte, src, dst netip.Addr) []byte {
	h := be.AppendUint16(be.AppendUint32(nil, head), uint16(payloadLen))
	return append(append(append(h, next, defaultHops), src.AsSlice()...), dst.AsSlice()...)
}

func checksum(data []byte) uint16 {
	sum := 0
	for i := 0; i < len(data); i += 2 {
		sum += int(be.Uint16(data[i:]))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
