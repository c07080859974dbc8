//go:build linux

// Package capture records the frames at a switch's ports, before and after its pipeline.
// XDP runs before the kernel's packet sockets, so for as long as a capture lasts the switch
// runs a build of its program that copies frames. BMv2's ports are ordinary interfaces.
//
// Start with capture.go. tap.go reads from XDP, and socket.go from ordinary interfaces.
package capture

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/sync/errgroup"
)

// MaxSnapLength holds any jumbo frame. It is MAX_SNAP_LENGTH in bpf/src/tapped.c.
const MaxSnapLength = 16384

// Options select frames.
type Options struct {
	// Interfaces are names or patterns such as s1-*. None means every port of an XDP switch.
	Interfaces []string
	// Before takes frames as they arrive, and After as the pipeline leaves them.
	Before, After bool
	SnapLength    int
	// Count, unless 0, ends the capture after as many frames.
	Count int
}

func (o Options) wants(f frame) bool { return f.after && o.After || !f.after && o.Before }

// Totals say how a capture went.
type Totals struct {
	Before int `json:"before"`
	After  int `json:"after"`
	// Lost counts the frames that came faster than they could be written.
	Lost uint64 `json:"lost"`
}

// frame is one captured frame.
type frame struct {
	point
	time   time.Time
	data   []byte
	length int
	// verdict is XDP's, after the program.
	verdict string
}

// point is a side of the pipeline at a port, and an interface in the file.
type point struct {
	ifindex int
	after   bool
}

// source delivers frames until its context ends, and then those that it still holds.
type source interface {
	read(ctx context.Context, deliver func(frame), lost *atomic.Uint64) error
	close()
}

// Capture is attached to its ports.
type Capture struct {
	options Options
	names   map[int]string // by index
	sources []source
}

// Open begins to capture in the calling thread's network namespace.
func Open(o Options) (*Capture, error) {
	ports, err := findPorts(o.Interfaces)
	if err != nil {
		return nil, err
	}
	c := &Capture{options: o, names: map[int]string{}}
	byProgram := map[ebpf.ProgramID][]int{}
	for _, p := range ports {
		c.names[p.index] = p.name
		byProgram[p.program] = append(byProgram[p.program], p.index)
	}
	for program, indexes := range byProgram {
		var s source
		if program == noProgram {
			s, err = openSocket(indexes, o)
		} else {
			s, err = openTap(program, indexes, o)
		}
		if err != nil {
			c.Close()
			return nil, err
		}
		c.sources = append(c.sources, s)
	}
	return c, nil
}

// Interfaces lists the ports' names.
func (c *Capture) Interfaces() []string { return slices.Sorted(maps.Values(c.names)) }

// Close detaches from the ports.
func (c *Capture) Close() {
	for _, s := range c.sources {
		s.close()
	}
}

// Run writes pcapng until ctx ends or the count is reached. The file is whole after any error
// but one in writing it.
func (c *Capture) Run(ctx context.Context, w io.Writer) (Totals, error) {
	file, err := c.newFile(w)
	if err != nil {
		return Totals{}, err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var lost atomic.Uint64
	frames := make(chan frame, 1024)
	readers, ctx := errgroup.WithContext(ctx)
	for _, s := range c.sources {
		readers.Go(func() error { return s.read(ctx, func(f frame) { frames <- f }, &lost) })
	}
	go func() {
		_ = readers.Wait() // its error is taken below
		close(frames)
	}()
	for f := range frames {
		if err != nil || file.isFull() {
			continue
		}
		err = file.add(f)
		// A reader at the end of a pipe should not wait for the next frames.
		if err == nil && len(frames) == 0 {
			err = file.writer.Flush()
		}
		if err != nil || file.isFull() {
			stop()
		}
	}
	file.totals.Lost = lost.Load()
	if err == nil {
		err = file.writer.Flush()
	}
	return file.totals, errors.Join(err, readers.Wait())
}

// file is a pcapng file with an interface for each point.
type file struct {
	writer *pcapgo.NgWriter
	ids    map[point]int
	totals Totals
	limit  int
}

func (c *Capture) newFile(w io.Writer) (f *file, err error) {
	f = &file{ids: map[point]int{}, limit: c.options.Count}
	for _, index := range slices.Sorted(maps.Keys(c.names)) {
		for _, side := range []string{"before", "after"} {
			iface := pcapgo.NgInterface{
				Name: c.names[index] + ":" + side, LinkType: layers.LinkTypeEthernet,
				SnapLength: uint32(c.options.SnapLength), TimestampResolution: 9,
			}
			f.ids[point{index, side == "after"}] = len(f.ids)
			if f.writer == nil {
				section := pcapgo.NgSectionInfo{Application: "huecache capture"}
				f.writer, err = pcapgo.NewNgWriterInterface(w, iface, pcapgo.NgWriterOptions{SectionInfo: section})
			} else {
				_, err = f.writer.AddInterface(iface)
			}
			if err != nil {
				return nil, err
			}
		}
	}
	return f, f.writer.Flush()
}

func (f *file) isFull() bool { return f.limit > 0 && f.totals.Before+f.totals.After >= f.limit }

func (f *file) add(fr frame) error {
	var options pcapgo.NgPacketOptions
	if fr.verdict != "" {
		options.Comments = []string{fr.verdict}
	}
	if fr.after {
		f.totals.After++
	} else {
		f.totals.Before++
	}
	info := gopacket.CaptureInfo{
		Timestamp: fr.time, CaptureLength: len(fr.data), Length: fr.length, InterfaceIndex: f.ids[fr.point],
	}
	if err := f.writer.WritePacketWithOptions(info, fr.data, options); err != nil {
		return fmt.Errorf("write the capture: %w", err)
	}
	return nil
}
