package tracing

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"huecache/internal/inputs/input"
)

const (
	ethernetLength = 14
	// maxFrame is the longest IP packet with a few headers in front.
	maxFrame = 1<<16 + 128
)

var pcapngMagic = []byte{0x0a, 0x0d, 0x0d, 0x0a}

// ReadPacket returns a packet of a pcap or pcapng file as an Ethernet frame. They are numbered
// from 1, as in Wireshark. What the capture cut off is filled with zeros, and counted in missing.
func ReadPacket(path string, options input.Options, number int) (frame []byte, missing int, _ error) {
	options.Binary = func([]byte) bool { return true }
	f, err := input.Open(path, options)
	if err != nil {
		return nil, 0, err
	}
	defer f.Close()
	source, linkOf, err := openCapture(f)
	if err != nil {
		return nil, 0, f.Errorf(0, "is no pcap or pcapng file: %w", err)
	}
	var info gopacket.CaptureInfo
	for read := range number {
		frame, info, err = source.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return nil, 0, f.Errorf(0, "has %s, so there is no packet %d", input.Count(read, "packet"), number)
		}
		if err != nil {
			return nil, 0, f.Errorf(0, "packet %d is damaged or cut short: %w", read+1, err)
		}
	}
	if info.Length > maxFrame {
		return nil, 0, f.Errorf(0, "packet %d has %d bytes, more than a switch is given at once", number, info.Length)
	}
	missing = max(0, info.Length-len(frame))
	frame, err = asEthernet(linkOf(info), append(frame, make([]byte, missing)...))
	if err != nil {
		return nil, 0, f.Errorf(0, "packet %d: %w", number, err)
	}
	return frame, missing, nil
}

func openCapture(f *input.File) (gopacket.PacketDataSource, func(gopacket.CaptureInfo) layers.LinkType, error) {
	if bytes.HasPrefix(f.Head(), pcapngMagic) {
		r, err := pcapgo.NewNgReader(&stream{file: f}, pcapgo.NgReaderOptions{WantMixedLinkType: true})
		return r, func(info gopacket.CaptureInfo) layers.LinkType {
			link, _ := info.AncillaryData[0].(layers.LinkType)
			return link
		}, err
	}
	r, err := pcapgo.NewReader(&stream{file: f})
	return r, func(gopacket.CaptureInfo) layers.LinkType { return r.LinkType() }, err
}

// stream reads a binary file's records as one run of bytes.
type stream struct {
	file  *input.File
	ended bool
}

func (s *stream) Read(p []byte) (int, error) {
	if s.ended {
		return 0, io.EOF
	}
	record, err := s.file.Record(min(len(p), input.MaxLine))
	if len(record) > 0 && err != nil {
		s.ended, err = true, nil
	}
	return copy(p, record), err
}

// asEthernet gives a packet from `tcpdump -i any` or from a tunnel device an Ethernet header.
func asEthernet(link layers.LinkType, data []byte) ([]byte, error) {
	if len(data) < ethernetLength {
		return nil, errors.New("it is shorter than an Ethernet header")
	}
	kind := layers.EthernetTypeIPv6
	switch link {
	case layers.LinkTypeEthernet:
		return data, nil
	case layers.LinkTypeLinuxSLL:
		var header layers.LinuxSLL
		if err := header.DecodeFromBytes(data, gopacket.NilDecodeFeedback); err != nil {
			return nil, err
		}
		kind, data = header.EthernetType, header.Payload
	case layers.LinkTypeLinuxSLL2:
		var header layers.LinuxSLL2
		if err := header.DecodeFromBytes(data, gopacket.NilDecodeFeedback); err != nil {
			return nil, err
		}
		kind, data = header.ProtocolType, header.Payload
	case layers.LinkTypeRaw, layers.LinkTypeIPv4, layers.LinkTypeIPv6:
		if data[0]>>4 == 4 {
			kind = layers.EthernetTypeIPv4
		}
	default:
		return nil, fmt.Errorf("its link type is %d; capture Ethernet, raw IP or Linux's cooked headers", link)
	}
	return slices.Concat(switchMAC[:], senderMAC[:], binary.BigEndian.AppendUint16(nil, uint16(kind)), data), nil
}
