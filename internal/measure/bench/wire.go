//go:build linux

package bench

import (
	"context"
	"errors"
	"time"

	"github.com/safchain/ethtool"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"huecache/internal/dataplane/steer"
	"huecache/internal/lab"
)

// wire is a ring of two veths, from a tester through the device under test and
// back. A fixed number of frames go round it, each on the core that started it.
type wire struct {
	lab *lab.Lab
	// in is the tester's port, and out the last before the tester again.
	in, out *lab.Port
	driver  *driver
	script  script
	// flows are the pinned ones, if any.
	flows *flows
	// beside runs while frames flow, if it is set.
	beside func(context.Context) (writes int, err error)
}

// newWire leaves the device out if direct is set.
func newWire(l *lab.Lab, d *driver, cores int, direct bool) (_ *wire, err error) {
	w := &wire{lab: l, driver: d}
	tester, err := l.Host("tester")
	if err != nil {
		return nil, err
	}
	device := tester
	if !direct {
		device, err = l.Router("device")
		if err != nil {
			return nil, err
		}
	}
	w.in, err = l.Connect(tester, "out", device, "in", 0)
	if err != nil {
		return nil, err
	}
	w.out = w.in
	if !direct {
		w.out, err = l.Connect(device, "out", tester, "in", 0)
		if err != nil {
			return nil, err
		}
	}
	byContent, _ := scenarioOf("content")
	w.use(byContent.script)
	for _, port := range []*lab.Port{w.in, w.in.Peer, w.out, w.out.Peer} {
		err = errors.Join(err, port.Host.Do(func() error { return setQueues(port.Name, cores) }))
	}
	return w, errors.Join(err, w.out.Peer.AttachXDP(d.Programs["circulate"]))
}

// use makes a script's packets the wire's.
func (w *wire) use(s script) {
	s.address(steer.MAC(w.in.MAC), steer.MAC(w.in.Peer.MAC))
	s.Ifindex = uint32(w.in.Index())
	w.script = s
}

func setQueues(name string, queues int) error {
	e, err := ethtool.NewEthtool()
	if err != nil {
		return err
	}
	defer e.Close()
	channels, err := e.GetChannels(name)
	if err == nil {
		channels.RxCount, channels.TxCount = uint32(queues), uint32(queues)
		_, err = e.SetChannels(name, channels)
	}
	return err
}

// inFlight is the frames of one core: a whole batch, and less than a veth's ring.
const inFlight = 64

// run keeps frames going for a while, and returns the frames and the writes a second.
func (w *wire) run(ctx context.Context, cores int, length time.Duration) (frames, writes float64, err error) {
	if w.flows != nil {
		if err := w.flows.renew(); err != nil {
			return 0, 0, err
		}
	}
	// The program stops by itself, should this process stall.
	script := w.script
	script.Until = uint64(clock(unix.CLOCK_MONOTONIC) + length + 10*time.Second)
	defer func() { err = errors.Join(err, w.driver.drain(w.script)) }()
	if err := errors.Join(w.driver.rewind(), w.driver.setScript(script)); err != nil {
		return 0, 0, err
	}
	var starters errgroup.Group
	for core := range cores {
		starters.Go(func() error { return onCore(core, func() error { return w.in.Host.Do(w.start) }) })
	}
	if err := starters.Wait(); err != nil {
		return 0, 0, err
	}
	ctx, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	before, err := w.driver.received()
	start, written := time.Now(), 0
	if err == nil && w.beside != nil {
		written, err = w.beside(ctx)
	}
	<-ctx.Done()
	after, errAfter := w.driver.received()
	seconds := time.Since(start).Seconds()
	return float64(after-before) / seconds, float64(written) / seconds, errors.Join(err, errAfter)
}

// start puts this core's frames into the ring.
func (w *wire) start() error {
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	// This also makes the kernel choose the queue by the core.
	err = unix.SetsockoptInt(socket, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1)
	for key := 0; key < inFlight && err == nil; key++ {
		frame := w.script.Frame
		copy(frame[38:], addrOf(key).AsSlice())
		err = unix.Sendto(socket, frame[:frameLen], 0, &unix.SockaddrLinklayer{Ifindex: w.in.Index()})
	}
	return err
}
