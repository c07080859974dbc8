//go:build linux

package xdp

import (
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"huecache/bpf"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/model"
)

// triedVerdicts are by XDP's return codes, from XDP_ABORTED to XDP_REDIRECT. A trial's
// frame arrives on loopback, so it leaves by XDP_TX only as an answer to its sender.
var triedVerdicts = [...]model.Verdict{model.Drop, model.Drop, model.Pass, model.Reply, model.Forward}

// tryHeadroom is room for all that the program adds to a frame.
const tryHeadroom = 256

// Try implements inspect.Target. The kernel runs a second instance of the program,
// whose pins, changes and counters are copies, so the switch's own stay as they are.
func (d *Datapath) Try(frame []byte) (model.Result, error) {
	spec, err := bpf.Steer()
	if err != nil {
		return model.Result{}, err
	}
	scratch, err := d.copyWrittenMaps(spec)
	for _, m := range scratch {
		defer m.Close()
	}
	if err != nil {
		return model.Result{}, err
	}
	program, err := d.Load(spec, "steer", scratch)
	if err != nil {
		return model.Result{}, err
	}
	defer program.Close()
	run := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+tryHeadroom)}
	code, err := program.Run(&run)
	if err != nil {
		return model.Result{}, fmt.Errorf("run the program on a frame of %d bytes: %w", len(frame), err)
	}
	result := model.Result{Verdict: triedVerdicts[code]}
	if result.Verdict != model.Drop {
		result.Frame = run.DataOut
	}
	counters, err := (&Datapath{maps: scratch}).Counters()
	for c, count := range counters {
		if count.Packets > 0 {
			result.Counted = append(result.Counted, steer.Counter(c))
		}
	}
	return result, err
}

// copyWrittenMaps copies the maps that the program writes. After an error it returns
// those that it has made.
func (d *Datapath) copyWrittenMaps(spec *ebpf.CollectionSpec) (map[string]*ebpf.Map, error) {
	// A review rewrites tables in one map under a version in another.
	d.reviewing.Lock()
	defer d.reviewing.Unlock()
	copies := map[string]*ebpf.Map{}
	for name, m := range d.maps {
		if name == contentMap || name == movesMap || m.Type() == ebpf.LPMTrie || spec.Maps[name] == nil {
			continue
		}
		copied, err := copyMap(m, spec.Maps[name])
		if err != nil {
			return copies, fmt.Errorf("copy the map %s: %w", name, err)
		}
		copies[name] = copied
	}
	return copies, nil
}

// copyMap makes a map like m. Only an array that can be mapped into memory gets m's values.
func copyMap(m *ebpf.Map, spec *ebpf.MapSpec) (*ebpf.Map, error) {
	spec = spec.Copy()
	spec.MaxEntries, spec.Flags, spec.Contents = m.MaxEntries(), m.Flags(), nil
	twin, err := ebpf.NewMap(spec)
	if err != nil || m.Flags()&unix.BPF_F_MMAPABLE == 0 {
		return twin, err
	}
	if err := copyValues(twin, m); err != nil {
		twin.Close()
		return nil, err
	}
	return twin, nil
}

func copyValues(to, from *ebpf.Map) error {
	source, unmapSource, err := View[byte](from)
	if err != nil {
		return err
	}
	defer unmapSource()
	target, unmapTarget, err := View[byte](to)
	if err != nil {
		return err
	}
	defer unmapTarget()
	copy(target, source)
	return nil
}
