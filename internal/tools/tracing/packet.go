package tracing

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"huecache/internal/dataplane/steer"
)

// A packet that is made up, or was captured without an Ethernet header, has these addresses.
var (
	senderMAC = steer.MAC{2, 0, 0, 0, 0, 0xa}
	switchMAC = steer.MAC{2, 0, 0, 0, 0, 0xb}
)

// Segment describes a TCP packet to make up.
type Segment struct {
	Source, Destination netip.AddrPort
	// Flags are names between commas, such as "syn,ack".
	Flags string
	// Payload is the number of bytes after the TCP header.
	Payload int
}

// Frame returns the segment in an Ethernet frame, with valid checksums.
func (s Segment) Frame() ([]byte, error) {
	const hopLimit, maxPayload = 64, 65535 - 40
	from, to := s.Source.Addr().Unmap(), s.Destination.Addr().Unmap()
	if from.Is4() != to.Is4() {
		return nil, fmt.Errorf("%s and %s are of different versions of IP", from, to)
	}
	if s.Payload < 0 || s.Payload > maxPayload {
		return nil, fmt.Errorf("a payload has 0 to %d bytes", maxPayload)
	}
	tcp := &layers.TCP{
		SrcPort: layers.TCPPort(s.Source.Port()), DstPort: layers.TCPPort(s.Destination.Port()), Window: 65535,
	}
	flags := flagsOf(tcp)
	for name := range strings.SplitSeq(strings.ToUpper(s.Flags), ",") {
		flag := flags[strings.TrimSpace(name)]
		if flag == nil {
			return nil, fmt.Errorf("%.20q is no TCP flag; use syn, ack, fin or rst, with commas between them", name)
		}
		*flag = true
	}
	ethernet := &layers.Ethernet{SrcMAC: senderMAC[:], DstMAC: switchMAC[:], EthernetType: layers.EthernetTypeIPv6}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	}
	if to.Is4() {
		ethernet.EthernetType = layers.EthernetTypeIPv4
		ip = &layers.IPv4{
			Version: 4, TTL: hopLimit, Protocol: layers.IPProtocolTCP, SrcIP: from.AsSlice(), DstIP: to.AsSlice(),
		}
	} else {
		ip = &layers.IPv6{
			Version: 6, HopLimit: hopLimit, NextHeader: layers.IPProtocolTCP,
			SrcIP: from.AsSlice(), DstIP: to.AsSlice(),
		}
	}
	buffer := gopacket.NewSerializeBuffer()
	err := errors.Join(
		tcp.SetNetworkLayerForChecksum(ip),
		gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
			ethernet, ip, tcp, gopacket.Payload(make([]byte, s.Payload))))
	return buffer.Bytes(), err
}

func flagsOf(tcp *layers.TCP) map[string]*bool {
	return map[string]*bool{"SYN": &tcp.SYN, "ACK": &tcp.ACK, "FIN": &tcp.FIN, "RST": &tcp.RST}
}

// headers are what a trace says of a frame.
type headers struct {
	// source and destination are those of the first IP header; IPv4 is in its mapped form.
	source, destination netip.Addr
	// ip is where that header starts, and 0 without one.
	ip      int
	tunnel  bool
	summary string
}

func readHeaders(frame []byte) (h headers) {
	var parts []string
	offset := 0
	addresses := func(name string, source, destination []byte, hops uint8) {
		from, _ := netip.AddrFromSlice(source)
		to, _ := netip.AddrFromSlice(destination)
		parts = append(parts, fmt.Sprintf("%s %s > %s hop limit %d", name, from, to, hops))
		if h.ip == 0 && to.IsValid() {
			h.ip, h.source, h.destination = offset, netip.AddrFrom16(from.As16()), netip.AddrFrom16(to.As16())
		}
	}
	for _, layer := range gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.NoCopy).Layers() {
		switch l := layer.(type) {
		case *layers.Ethernet, *gopacket.Payload, *gopacket.DecodeFailure:
		case *layers.Dot1Q:
			parts = append(parts, fmt.Sprint("VLAN ", l.VLANIdentifier))
		case *layers.IPv6:
			carriesIP := l.NextHeader == layers.IPProtocolIPv6 || l.NextHeader == layers.IPProtocolIPv4
			h.tunnel = h.tunnel || h.ip == 0 && carriesIP
			addresses("IPv6", l.SrcIP, l.DstIP, l.HopLimit)
		case *layers.IPv4:
			addresses("IPv4", l.SrcIP, l.DstIP, l.TTL)
		case *layers.TCP:
			parts = append(parts, describeTCP(l))
		case *layers.UDP:
			parts = append(parts, fmt.Sprintf("UDP %d > %d", l.SrcPort, l.DstPort))
		case *layers.ICMPv6:
			parts = append(parts, "ICMPv6 "+l.TypeCode.String())
		default:
			parts = append(parts, l.LayerType().String())
		}
		offset += len(layer.LayerContents())
	}
	h.summary = strings.Join(append([]string{fmt.Sprint(len(frame), " bytes")}, parts...), ", ")
	return h
}

func describeTCP(tcp *layers.TCP) string {
	text, flags := fmt.Sprintf("TCP %d > %d", tcp.SrcPort, tcp.DstPort), flagsOf(tcp)
	for _, name := range []string{"SYN", "FIN", "RST", "ACK"} {
		if *flags[name] {
			text += " " + name
		}
	}
	return text
}
