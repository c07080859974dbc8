//go:build linux

package xdp

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"huecache/bpf"
	"huecache/internal/dataplane/capture"
)

var _ capture.Pipeline = (*Datapath)(nil)

// ProgramID implements capture.Pipeline.
func (d *Datapath) ProgramID() (ebpf.ProgramID, error) { return idOf(d.program) }

func idOf(program *ebpf.Program) (ebpf.ProgramID, error) {
	info, err := program.Info()
	if err != nil {
		return 0, err
	}
	id, _ := info.ID() // every supported kernel has it
	return id, nil
}

// Tap implements capture.Pipeline. The links are updated in place and both builds share all
// maps, so no packet is lost or steered otherwise.
func (d *Datapath) Tap(snapLength int) (_ capture.Tap, undo func() error, _ error) {
	spec, err := bpf.Tapped()
	if err != nil {
		return capture.Tap{}, nil, err
	}
	if err := spec.Variables["snap_length"].Set(uint32(snapLength)); err != nil {
		return capture.Tap{}, nil, err
	}
	shared := maps.Clone(d.ownMaps)
	maps.DeleteFunc(shared, func(name string, _ *ebpf.Map) bool { return strings.HasPrefix(name, ".rodata") })
	loaded, err := d.load(spec, shared)
	if err != nil {
		return capture.Tap{}, nil, err
	}
	tapped := loaded.Programs["steer"]
	undo = func() error {
		defer loaded.Close()
		return d.replaceOnLinks(tapped, d.program)
	}
	tap, err := describeTap(loaded)
	if err == nil {
		err = d.replaceOnLinks(d.program, tapped)
	}
	if err != nil {
		return capture.Tap{}, nil, errors.Join(err, undo())
	}
	return tap, undo, nil
}

func describeTap(loaded *ebpf.Collection) (tap capture.Tap, err error) {
	for name, id := range map[string]*ebpf.MapID{"tap_frames": &tap.Frames, "tap_lost": &tap.Lost} {
		info, err := loaded.Maps[name].Info()
		if err != nil {
			return tap, err
		}
		*id, _ = info.ID()
	}
	tap.Program, err = idOf(loaded.Programs["steer"])
	return tap, err
}

// replaceOnLinks puts a program in the place of another, wherever that is attached.
func (d *Datapath) replaceOnLinks(old, next *ebpf.Program) error {
	oldID, err := idOf(old)
	if err != nil {
		return err
	}
	files, err := os.ReadDir(d.pinDir)
	for _, f := range files {
		if strings.HasPrefix(f.Name(), linkPrefix) {
			err = errors.Join(err, replaceOnLink(filepath.Join(d.pinDir, f.Name()), oldID, next))
		}
	}
	return err
}

func replaceOnLink(path string, old ebpf.ProgramID, next *ebpf.Program) error {
	l, err := link.LoadPinnedLink(path, nil)
	if err != nil {
		return err
	}
	defer l.Close()
	info, err := l.Info()
	// A link whose interface has gone has the index 0.
	if err != nil || info.Program != old || info.XDP() == nil || info.XDP().Ifindex == 0 {
		return err
	}
	if err := l.Update(next); err != nil {
		return fmt.Errorf("replace the program of %s: %w", filepath.Base(path), err)
	}
	return nil
}
