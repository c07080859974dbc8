//go:build linux

// Package bench times the XDP pipeline, and other ways of doing its job.
//
// Start with lookup.go, which times the program alone, and scenario.go, which defines each
// path's packets and tables. forward.go counts real frames through veths, and line.go
// through a NIC.
package bench

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"huecache/bpf"
	"huecache/internal/dataplane/xdp"
)

const (
	// maxKeys is the length of the longest key sequence, as in bpf/src/driver.c.
	maxKeys = 1 << 24
	// keySYN makes a key's packet a SYN.
	keySYN = 1 << 31

	xdpAborted = 0
)

type progress struct{ Sent, Received, Now uint64 }

// driver gives each packet of a test run another key.
type driver struct {
	*ebpf.Collection
	keys   []uint32
	length int
	unmap  func()
	script script
	// keyOf turns the number of a flow into its key, and one packet in synOneIn is a SYN.
	keyOf    func(flow int) uint32
	synOneIn int
}

// newDriver loads a driver. The kernel chains only programs that agree on frags,
// which says whether they take frames of several buffers.
func newDriver(frags bool) (*driver, error) {
	spec, err := bpf.Driver()
	if err != nil {
		return nil, err
	}
	for _, program := range spec.Programs {
		if frags {
			program.Flags |= unix.BPF_F_XDP_HAS_FRAGS
		}
	}
	d := &driver{keyOf: func(flow int) uint32 { return uint32(flow) }}
	d.Collection, err = ebpf.NewCollection(spec)
	if err != nil {
		return nil, fmt.Errorf("load the benchmark's driver, which needs root and Linux 6.1 or later: %w", err)
	}
	d.keys, d.unmap, err = xdp.View[uint32](d.Maps["keys"])
	if err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

// rewind starts the cores at different places in the sequence, or they would warm
// each other's caches.
func (d *driver) rewind() error {
	cpus := make([]progress, ebpf.MustPossibleCPU())
	for i := range cpus {
		cpus[i].Sent = uint64(i) * keySpread >> 32
	}
	return d.Maps["progress"].Put(uint32(0), cpus)
}

// seek sets every core's place in the sequence.
func (d *driver) seek(place int) error {
	return d.Maps["progress"].Put(uint32(0), slices.Repeat([]progress{{Sent: uint64(place)}}, ebpf.MustPossibleCPU()))
}

func (d *driver) close() {
	d.unmap()
	d.Close()
}

// draw takes a sequence of flows, whose length is a power of two.
func (d *driver) draw(flows []uint32) {
	random := rand.New(rand.NewPCG(1, 2))
	d.length = len(flows)
	for i, flow := range flows {
		d.keys[i] = d.keyOf(int(flow))
		if d.synOneIn > 0 && random.IntN(d.synOneIn) == 0 {
			d.keys[i] |= keySYN
		}
	}
}

func (d *driver) setScript(s script) error {
	s.KeyMask = uint32(d.length - 1)
	d.script = s
	return d.Variables["script"].Set(s.settings)
}

// aim makes the driver hand its packets to a program.
func (d *driver) aim(program *ebpf.Program, s script) error {
	return errors.Join(d.Maps["target"].Put(uint32(0), program), d.setScript(s))
}

// run returns the nanoseconds a packet, and the last one's verdict.
func (d *driver) run(packets int) (float64, uint32, error) {
	// The kernel's own figure is in whole nanoseconds, and leaves out time that
	// other tasks took. The thread's CPU clock is finer, and does the same.
	start := clock(unix.CLOCK_THREAD_CPUTIME_ID)
	verdict, err := d.Programs[d.script.program].Run(&ebpf.RunOptions{Data: d.script.frame(), Repeat: uint32(packets)})
	if err == nil && verdict == xdpAborted {
		err = errors.New("the program aborted")
	}
	return float64(clock(unix.CLOCK_THREAD_CPUTIME_ID)-start) / float64(packets), verdict, err
}

func clock(id int32) time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(id, &t)
	return time.Duration(t.Nano())
}

// received is how many frames circulate has counted.
func (d *driver) received() (total uint64, err error) {
	var cpus []progress
	err = d.Maps["progress"].Lookup(uint32(0), &cpus)
	for _, c := range cpus {
		total += c.Received
	}
	return total, err
}

// absorbed grows by one for each frame that came back and was not sent again.
func (d *driver) absorbed() (total uint64, err error) {
	var cpus []progress
	err = d.Maps["progress"].Lookup(uint32(0), &cpus)
	for _, c := range cpus {
		total += c.Received - c.Sent
	}
	return total, err
}

// drain sets a script that has no time to run, and returns once no frame is left.
func (d *driver) drain(s script) error {
	err := d.setScript(s)
	for last, now := uint64(1), uint64(0); err == nil && last != now; {
		time.Sleep(10 * time.Millisecond)
		last = now
		now, err = d.received()
	}
	return err
}
