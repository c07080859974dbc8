//go:build linux

package capture

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// checkInterval is how often an idle tap looks whether its program is still the switch's.
const checkInterval = time.Second

// record is as in bpf/src/tapped.c. The frame's bytes follow it.
type record struct {
	Time            int64
	Ifindex, Length uint32
	Verdict         int64
}

var verdicts = []string{"XDP_ABORTED", "XDP_DROP", "XDP_PASS", "XDP_TX", "XDP_REDIRECT"}

// tapReader reads the frames of one XDP switch.
type tapReader struct {
	Tap
	indexes      []int
	options      Options
	lease        *net.UnixConn
	netlink      *netlink.Handle
	frames, lost *ebpf.Map
	reader       *ringbuf.Reader
	// boot is the time at which the records' clock was 0.
	boot time.Time
}

func openTap(program ebpf.ProgramID, indexes []int, o Options) (_ source, err error) {
	t := &tapReader{indexes: indexes, options: o}
	t.lease, t.Tap, err = lease(program, o.SnapLength)
	if err != nil {
		return nil, err
	}
	if err := t.open(); err != nil {
		t.close()
		return nil, fmt.Errorf("open the switch's frames: %w", err)
	}
	return t, nil
}

func (t *tapReader) open() (err error) {
	var sinceBoot unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &sinceBoot); err != nil {
		return err
	}
	t.boot = time.Now().Add(-time.Duration(sinceBoot.Nano()))
	// A handle stays in this namespace, whichever thread uses it.
	t.netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	t.lost, err = ebpf.NewMapFromID(t.Lost)
	if err != nil {
		return err
	}
	t.frames, err = ebpf.NewMapFromID(t.Frames)
	if err != nil {
		return err
	}
	t.reader, err = ringbuf.NewReader(t.frames)
	return err
}

func (t *tapReader) close() {
	t.endLease()
	t.lease.Close()
	if t.reader != nil {
		t.reader.Close()
	}
	if t.netlink != nil {
		t.netlink.Close()
	}
	t.frames.Close()
	t.lost.Close()
}

// endLease returns once the switch runs its own program again, and so hangs up.
func (t *tapReader) endLease() {
	// A failure means that the switch has hung up already.
	_ = t.lease.CloseWrite()
	_ = t.lease.SetReadDeadline(time.Now().Add(requestTime))
	_, _ = io.Copy(io.Discard, t.lease)
}

func (t *tapReader) read(ctx context.Context, deliver func(frame), lost *atomic.Uint64) error {
	stopEnding := context.AfterFunc(ctx, func() {
		t.endLease()
		_ = t.reader.Flush() // fails only once the reader is closed
	})
	defer stopEnding()
	for {
		t.reader.SetDeadline(time.Now().Add(checkInterval))
		event, err := t.reader.Read()
		switch {
		case errors.Is(err, ringbuf.ErrFlushed):
			return t.countLost(lost)
		case errors.Is(err, os.ErrDeadlineExceeded):
			err = t.checkProgram(ctx)
		case err == nil:
			err = t.decode(event.RawSample, deliver)
		}
		if err != nil {
			return errors.Join(err, t.countLost(lost))
		}
	}
}

func (t *tapReader) countLost(lost *atomic.Uint64) error {
	var byCPU []uint64
	err := t.lost.Lookup(uint32(0), &byCPU)
	for _, count := range byCPU {
		lost.Add(count)
	}
	return err
}

// checkProgram keeps a capture from going silent when the switch replaces the program.
func (t *tapReader) checkProgram(ctx context.Context) error {
	l, err := t.netlink.LinkByIndex(t.indexes[0])
	isTapped := err == nil && l.Attrs().Xdp != nil && l.Attrs().Xdp.ProgId == uint32(t.Program)
	if !isTapped && ctx.Err() == nil {
		return errors.New("the switch has stopped, or attached its program anew, so the capture ends here")
	}
	return nil
}

func (t *tapReader) decode(sample []byte, deliver func(frame)) error {
	var r record
	size, err := binary.Decode(sample, binary.LittleEndian, &r)
	if err != nil {
		return err
	}
	f := frame{
		point: point{int(r.Ifindex), r.Verdict >= 0}, time: t.boot.Add(time.Duration(r.Time)),
		data: sample[size:], length: int(r.Length),
	}
	if f.after {
		f.verdict = verdicts[r.Verdict]
	}
	if slices.Contains(t.indexes, f.ifindex) && t.options.wants(f) {
		deliver(f)
	}
	return nil
}
