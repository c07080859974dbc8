//go:build linux

package xdp

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"huecache/bpf"
)

// Mode says where XDP runs: in the driver, or later, in the kernel's stack.
type Mode string

// The modes. Auto is Native if every interface can do it. One mode serves all,
// since a driver drops what it redirects to a device without native XDP.
const (
	Auto    Mode = "auto"
	Native  Mode = "native"
	Generic Mode = "generic"
)

const (
	linkPrefix = "link-"
	// runningProgram is pinned so that a restart which fails can put it back. Finding
	// a program by its ID takes CAP_SYS_ADMIN, which a switch need not have.
	runningProgram = "program"
)

var attachFlags = map[Mode]link.XDPAttachFlags{Native: link.XDPDriverMode, Generic: link.XDPGenericMode}

// Attached says how the pipeline runs.
type Attached struct {
	Mode Mode
	// NotNative is why Auto has chosen Generic.
	NotNative error
	// Unmerged is why, in generic mode, MergedProgram could not be attached.
	Unmerged error
}

// Attach runs the pipeline on the interfaces in `steered`, lets those in
// `receiving` take redirected frames, and detaches from any other. A program that an
// earlier run attached is replaced in place, so no packet is lost. After an error
// every interface is as it was.
func (d *Datapath) Attach(mode Mode, steered, receiving []netlink.Link) (result Attached, err error) {
	if _, ok := attachFlags[mode]; !ok && mode != Auto {
		return result, fmt.Errorf("mode %q is not auto, native or generic", mode)
	}
	if d.pinDir == "" {
		return result, errors.New("attaching needs a pin directory")
	}
	for _, iface := range steered {
		if err := Occupied(d.pinDir, iface); err != nil {
			return result, fmt.Errorf("%w; %s", err, OccupiedRemedy(iface))
		}
	}
	pass, err := LoadPass()
	if err != nil {
		return result, err
	}
	defer pass.Close()
	a := attachment{pinDir: d.pinDir, program: d.Program(), pass: pass, steered: steered, receiving: receiving}
	result.Mode = mode
	if mode == Auto {
		result.NotNative = a.preferNative()
		if result.NotNative == nil {
			result.NotNative = a.apply(Native)
		}
		result.Mode = Native
		if result.NotNative != nil {
			result.Mode, err = Generic, a.apply(Generic)
		}
	} else {
		err = a.apply(mode)
	}
	if err != nil && mode == Native {
		return result, fmt.Errorf("%w; use --mode generic", err)
	}
	if err != nil {
		return result, err
	}
	for _, iface := range steered {
		if result.Mode == Generic {
			result.Unmerged = errors.Join(result.Unmerged, attachFilter(d.MergedProgram(), iface))
		}
	}
	return result, a.finish(result.Mode)
}

// detach takes effect at once, whereas the kernel frees an unpinned link later.
func detach(path string) error {
	l, err := link.LoadPinnedLink(path, nil)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer l.Close()
	return errors.Join(l.Detach(), os.Remove(path))
}

func detachExcept(dir string, keep map[string]bool) error {
	files, err := os.ReadDir(dir)
	for _, f := range files {
		if path := filepath.Join(dir, f.Name()); strings.HasPrefix(f.Name(), linkPrefix) && !keep[path] {
			var index int
			if _, failed := fmt.Sscanf(f.Name(), linkPrefix+"%d-"+string(Generic), &index); failed == nil {
				err = errors.Join(err, detachFilter(index))
			}
			err = errors.Join(err, detach(path))
		}
	}
	return err
}

// LoadPass loads the program that passes every frame. The far end of a veth needs
// it in order to take redirected frames.
func LoadPass() (*ebpf.Program, error) {
	spec, err := bpf.Steer()
	if err != nil {
		return nil, err
	}
	var loaded struct {
		Pass *ebpf.Program `ebpf:"pass"`
	}
	if err := spec.LoadAndAssign(&loaded, nil); err != nil {
		return nil, fmt.Errorf("load an XDP program, which needs root and Linux 6.1 or later: %w", err)
	}
	return loaded.Pass, nil
}
