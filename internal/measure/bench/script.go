//go:build linux

package bench

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

const (
	ethLen   = 14
	frameLen = ethLen + 40 + tcpLen
	tcpLen   = 20
	// keySpread scatters key numbers over an address, one to one in any low bits.
	keySpread = 0x9e3779b97f4a7c15

	protoTCP  = 6
	protoIP6  = 41
	protoNone = 59
	flagSYN   = 2
	flagACK   = 16
)

// script is a frame, and how the driver varies it.
type script struct {
	settings
	// program is the driver's for frames of this shape, and length is theirs.
	program string
	length  int
}

// settings mirrors the C struct script.
type settings struct {
	Frame              [128]byte
	SrcBits, DstBits   uint64
	DstFactor, DstKeys uint32
	Fresh              uint64
	KeyMask, Ifindex   uint32
	Until              uint64
}

// Masks of the second half of an address, as it lies in memory.
const (
	hashBits = 0xffffffffffff0000
	maskBits = 0x000000000000ffff
)

var (
	// ClientNetwork is where every packet comes from.
	ClientNetwork = netip.MustParsePrefix("2001:db8:c::/64")
	// Service is where the packets for another program go.
	Service = netip.MustParseAddrPort("[2001:db8:5::1]:80")

	subscribers = netip.MustParsePrefix("10.0.0.0/8")
	origins     = netip.MustParsePrefix("198.51.100.0/24")
)

// hashOf is the content hash that the driver gives a key.
func hashOf(key int) address.Hash { return address.Hash(uint64(key+1)*keySpread) & address.MaxHash }

func scriptOf(program string, frame ...[]byte) script {
	s := script{program: program, settings: settings{DstFactor: 1, DstKeys: maxKeys - 1}}
	s.length = copy(s.Frame[:], slices.Concat(frame...))
	return s
}

func ip6Header(src, dst netip.Addr, proto, payloadLen byte) []byte {
	return slices.Concat([]byte{0x60, 0, 0, 0, 0, payloadLen, proto, 64}, src.AsSlice(), dst.AsSlice())
}

func tcpHeader(flags byte) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{0xc0, 0}, Service.Port()), []byte{8: 0x50, flags, 15: 0}...)
}

var ethIP6, ethIP4 = []byte{12: 0x86, 0xdd}, []byte{12: 0x08, 0x00}

// newScript describes the smallest TCP frame, or with protoNone a packet of that
// size which has no ports.
func newScript(dst netip.Addr, proto, flags byte) script {
	return scriptOf("drive", ethIP6, ip6Header(ClientNetwork.Addr(), dst, proto, tcpLen), tcpHeader(flags))
}

// replyScript is the answer of any content address to a node's cache.
func replyScript(to address.Node) script {
	from := site.Addr(address.Content{Class: 1})
	s := scriptOf("drive", ethIP6, ip6Header(from, site.Source(to), protoTCP, tcpLen), tcpHeader(flagACK))
	s.SrcBits = hashBits
	return s
}

// subscriberScript is IPv4 from any subscriber to an intercepted server. Nothing on its
// way reads the header's checksum.
func subscriberScript() script {
	header := []byte{0x45, 0, 0, 20 + tcpLen, 0, 0, 0x40, 0, 64, protoTCP, 0, 0}
	s := scriptOf("drive_ip4", ethIP4, header, subscribers.Addr().AsSlice(), origins.Addr().Next().AsSlice(),
		tcpHeader(flagACK))
	s.SrcBits = 0xffffff00
	return s
}

func (s script) frame() []byte { return s.Frame[:s.length] }

// reshaped varies another frame in the same way.
func (s script) reshaped(program string, frame ...[]byte) script {
	shaped := scriptOf(program, frame...)
	s.Frame, s.program, s.length = shaped.Frame, program, shaped.length
	return s
}

func (s script) tagged(tag steer.Tag) script {
	return s.reshaped("drive_tagged", s.frame()[:12], steer.Tags{tag}.Bytes(), s.frame()[12:])
}

// tunnelled is the packets as another switch sends them to a node.
func (s script) tunnelled(from, to address.Node) script {
	inner := s.frame()[ethLen:]
	outer := ip6Header(site.Host(from), site.Addr(address.Content{Node: to, Class: 1}), protoIP6, byte(len(inner)))
	return s.reshaped("drive_tunnel", ethIP6, outer, inner)
}

// flagged gives the TCP packets other flags.
func (s script) flagged(flags byte) script {
	s.Frame[s.length-tcpLen+13] = flags
	return s
}

func (s *script) address(from, to steer.MAC) { copy(s.Frame[:], slices.Concat(to[:], from[:])) }
