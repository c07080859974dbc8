package tracing

import (
	"errors"
	"io"
	"strings"

	"github.com/gopacket/gopacket/pcapgo"

	"huecache/internal/inputs/input"
)

// ReadFrames returns the first packets of a pcap or pcapng file as Ethernet frames, as far
// as they were captured. Of a file from `huecache capture` it takes those that arrived.
func ReadFrames(path string, options input.Options, most int) (frames [][]byte, _ error) {
	options.Binary = func([]byte) bool { return true }
	f, err := input.Open(path, options)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	source, linkOf, err := openCapture(f)
	if err != nil {
		return nil, f.Errorf(0, "is no pcap or pcapng file: %w", err)
	}
	for number := 1; len(frames) < most; number++ {
		data, info, err := source.ReadPacketData()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, f.Errorf(0, "packet %d is damaged or cut short: %w", number, err)
		}
		if ng, ok := source.(*pcapgo.NgReader); ok {
			point, err := ng.Interface(info.InterfaceIndex)
			if err == nil && strings.HasSuffix(point.Name, ":after") {
				continue
			}
		}
		frame, err := asEthernet(linkOf(info), data)
		if err != nil {
			return nil, f.Errorf(0, "packet %d: %w", number, err)
		}
		frames = append(frames, frame)
	}
	return frames, nil
}
