package tracing

import (
	"bytes"
	"compress/gzip"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"huecache/internal/inputs/input"
)

// capture returns a file whose second packet is the given one, less its last `cut` bytes.
func capture(t *testing.T, ng bool, link layers.LinkType, packet []byte, cut int) []byte {
	var file bytes.Buffer
	classic := pcapgo.NewWriter(&file)
	write, finish := classic.WritePacket, func() error { return nil }
	var err error
	if ng {
		var w *pcapgo.NgWriter
		w, err = pcapgo.NewNgWriter(&file, link)
		write, finish = w.WritePacket, w.Flush
	} else {
		err = classic.WriteFileHeader(65535, link)
	}
	kept := packet[:len(packet)-cut]
	err = errors.Join(err,
		write(gopacket.CaptureInfo{CaptureLength: 20, Length: 20}, make([]byte, 20)),
		write(gopacket.CaptureInfo{CaptureLength: len(kept), Length: len(packet)}, kept),
		finish())
	if err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestAPacketIsReadFromEveryUsualCapture(t *testing.T) {
	frame, err := Segment{
		Source: netip.MustParseAddrPort("[2001:db8::1]:1"), Destination: netip.MustParseAddrPort("[2001:db8::2]:80"),
		Flags: "syn", Payload: 100,
	}.Frame()
	if err != nil {
		t.Fatal(err)
	}
	ip, whole := frame[ethernetLength:], capture(t, false, layers.LinkTypeEthernet, frame, 0)
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	if _, err := zipper.Write(whole); err != nil || zipper.Close() != nil {
		t.Fatal(err)
	}
	cooked := slices.Concat([]byte{0, 0, 0, 1, 0, 6}, make([]byte, 8), []byte{0x86, 0xdd}, ip)
	cooked2 := slices.Concat([]byte{0x86, 0xdd, 0, 0, 0, 0, 0, 2, 0, 1, 0, 6}, make([]byte, 8), ip)
	for name, file := range map[string][]byte{
		"pcap": whole, "gzip": zipped.Bytes(),
		"pcapng":    capture(t, true, layers.LinkTypeEthernet, frame, 0),
		"snapped":   capture(t, false, layers.LinkTypeEthernet, frame, 60),
		"raw IP":    capture(t, false, layers.LinkTypeRaw, ip, 0),
		"cooked":    capture(t, false, layers.LinkTypeLinuxSLL, cooked, 0),
		"cooked v2": capture(t, true, layers.LinkTypeLinuxSLL2, cooked2, 0),
	} {
		got, missing, err := ReadPacket("-", input.Options{Stdin: bytes.NewReader(file)}, 2)
		if err != nil || !bytes.Equal(got, frame) || (missing > 0) != (name == "snapped") {
			t.Errorf("%s: %x, %d missing, %v", name, got, missing, err)
		}
	}
	for want, file := range map[string][]byte{
		"is no pcap":         []byte("a text that is long enough for a header\n"),
		"damaged or cut":     whole[:len(whole)-1],
		"has 1 packet, so":   whole[:24+16+20],
		"its link type is 9": capture(t, false, layers.LinkTypePPP, frame, 0),
	} {
		_, _, err := ReadPacket("-", input.Options{Stdin: bytes.NewReader(file)}, 2)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v; want %q", err, want)
		}
	}
}
