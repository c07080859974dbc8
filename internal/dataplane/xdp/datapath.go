//go:build linux

// Package xdp runs the pipeline in the kernel: it loads the program, owns its
// maps and links, and turns table entries into map entries.
//
// Start with Open in datapath.go, and then Write in target.go. layout.go mirrors the
// program's maps. changes.go begins the changes of entries, and review.go ends them in the
// background. attach.go puts the program on interfaces.
package xdp

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"huecache/bpf"
	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// Sizes of the large tables. Each entry takes 16 bytes.
const (
	DefaultFlows = 1 << 20
	// MaxEntries keeps a table within the 4 GiB that the kernel gives an array.
	MaxEntries = 1 << 27
)

// Options configure a Datapath.
type Options struct {
	// PinDir is a directory in a BPF filesystem. Without one, everything ends
	// with Close.
	PinDir string
	// ContentEntries and Flows size the tables. Zero keeps the pinned size, or
	// takes the default.
	ContentEntries, Flows int
	// OnNodes is called when the site or the set of nodes has changed. It must
	// not block or call the Datapath.
	OnNodes func()
	// KeepChanging leaves Review to the caller, so that a benchmark can pause.
	KeepChanging bool
	// CountStages counts pinned packets by stage, which costs them the fast path.
	CountStages bool
	// clock is a test's. The pins' clock then stands still, and the test ages them.
	clock func() time.Duration
}

// Datapath is one loaded pipeline.
type Datapath struct {
	pinDir         string
	contentEntries int
	onNodes        func()
	maps           map[string]*ebpf.Map
	programs       map[string]*ebpf.Program
	program        *ebpf.Program
	constants      map[string]uint32
	// tick is the unit of the pins' clock.
	tick    time.Duration
	now     func() time.Duration
	misses  chan address.Content
	closers []func()

	// ownMaps are all of the program's, with those that are never pinned.
	ownMaps map[string]*ebpf.Map
	// inherited says that the maps are an earlier process's.
	inherited bool

	// pinsRemoved says that a sweep has left needless bits in the pin filter.
	pinsRemoved atomic.Bool

	// reviewing comes before mu. It is held for the work that writes need not wait for.
	reviewing sync.Mutex
	mu        sync.Mutex
	// replaced names the maps that Commit has to pin, in order.
	replaced  []string
	committed bool
	// used says that the pipeline has steered a packet.
	used     bool
	mtuLimit int
	meta     meta
	tables   *tables
	derived  *derived
	content  *contentTable
	changes  *tracker
	usage    *usage
	hops     map[address.Node][]NextHop
	hopsHalf int
	// leastHopMTU is the smallest MTU of all next hops.
	leastHopMTU uint32
	pins        []pinTable
	rules       [steer.NumTables]map[steer.Key]steer.Action
}

// Open loads the program, on the pinned maps if there are any. What is attached
// goes on running until Attach replaces it, and until Commit the release that
// pinned the maps can take them over again.
func Open(o Options) (*Datapath, error) {
	if min(o.ContentEntries, o.Flows) < 0 || max(o.ContentEntries, o.Flows) > MaxEntries {
		return nil, fmt.Errorf("a table holds from 1 to %d entries", MaxEntries)
	}
	d := &Datapath{pinDir: o.PinDir, onNodes: o.OnNodes, maps: map[string]*ebpf.Map{},
		misses: make(chan address.Content, 1024)}
	if d.onNodes == nil {
		d.onNodes = func() {}
	}
	if err := d.open(o); err != nil {
		d.Close()
		if errors.Is(err, os.ErrPermission) && os.Geteuid() != 0 {
			err = fmt.Errorf("%w; XDP needs root, or CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN", err)
		}
		return nil, err
	}
	return d, nil
}

func (d *Datapath) open(o Options) error {
	spec, err := bpf.Steer()
	if err != nil {
		return err
	}
	if err := d.setClock(o.clock); err != nil {
		return err
	}
	d.constants["count_stages"] = uint32(bit(o.CountStages))
	if err := d.openMaps(spec, o); err != nil {
		return err
	}
	loaded, err := d.load(spec, nil)
	if err != nil {
		return err
	}
	d.onClose(loaded.Close)
	d.programs, d.program, d.ownMaps = loaded.Programs, loaded.Programs["steer"], loaded.Maps
	reader, err := ringbuf.NewReader(d.maps["misses"])
	if err != nil {
		return err
	}
	stop := make(chan struct{})
	d.onClose(func() { reader.Close(); close(stop) })
	go d.relayMisses(reader)
	if !o.KeepChanging {
		go d.keepReviewing(stop)
	}
	return nil
}

func (d *Datapath) setClock(test func() time.Duration) error {
	// The coarse clock moves once a jiffy.
	var jiffy unix.Timespec
	if err := unix.ClockGetres(unix.CLOCK_MONOTONIC_COARSE, &jiffy); err != nil {
		return err
	}
	hz := uint32(time.Second / time.Duration(jiffy.Nano()))
	shift := uint32(bits.Len32(16*hz - 1))
	opened := time.Now()
	d.now, d.tick = func() time.Duration { return time.Since(opened) }, time.Duration(jiffy.Nano())<<shift
	if test != nil {
		d.now, d.tick, shift = test, 16*time.Second, 63
	}
	d.constants = map[string]uint32{"tick_shift": shift, "reports_per_jiffy": (999 + hz) / hz}
	d.constants["limit_errors"] = uint32(bit(test == nil))
	return nil
}

// Load loads a build of the pipeline on this Datapath's maps and the extra ones.
func (d *Datapath) Load(spec *ebpf.CollectionSpec, name string, extra map[string]*ebpf.Map) (*ebpf.Program, error) {
	spec.Programs = map[string]*ebpf.ProgramSpec{name: spec.Programs[name]}
	loaded, err := d.load(spec, extra)
	if err != nil {
		return nil, err
	}
	defer loaded.Close()
	return loaded.DetachProgram(name), nil
}

func (d *Datapath) load(spec *ebpf.CollectionSpec, extra map[string]*ebpf.Map) (*ebpf.Collection, error) {
	for name, value := range d.constants {
		if err := spec.Variables[name].Set(value); err != nil {
			return nil, err
		}
	}
	delete(spec.Variables, "tables")
	delete(spec.Variables, "derived")
	shared := map[string]*ebpf.Map{}
	for name, s := range spec.Maps {
		if m := cmp.Or(extra[name], d.maps[name]); m != nil {
			shared[name], s.MaxEntries, s.Contents = m, m.MaxEntries(), nil
		}
	}
	loaded, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: shared})
	if err != nil {
		return nil, fmt.Errorf("load the XDP program, which needs Linux 6.1 or later: %w", err)
	}
	return loaded, nil
}

// MergedProgram returns the program for tc ingress that sends frames which GRO may
// have merged, and which generic XDP cannot. Close closes it.
func (d *Datapath) MergedProgram() *ebpf.Program { return d.programs["merged"] }

// Program returns the loaded pipeline, which Close closes.
func (d *Datapath) Program() *ebpf.Program { return d.program }

// ContentBytes is the content table's memory.
func (d *Datapath) ContentBytes() int {
	return int(d.maps[contentMap].MaxEntries() * d.maps[contentMap].ValueSize())
}

func (d *Datapath) onClose(f func()) { d.closers = append(d.closers, f) }

// Close lets go of the Datapath. What is pinned goes on forwarding. A method that
// is still running afterwards changes only private memory.
func (d *Datapath) Close() {
	d.reviewing.Lock()
	defer d.reviewing.Unlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.tables, d.derived, d.pins, d.committed = new(tables), new(derived), nil, true
	d.track(new(changes), make([]bucket, 1), make([]bucket, 1))
	for _, m := range d.maps {
		m.Close()
	}
	for _, f := range slices.Backward(d.closers) {
		f()
	}
	d.closers = nil
}
